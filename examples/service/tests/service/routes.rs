//! With a healthy database.

use crate::client::ok;
use crate::rig::{CHEAP_KETTLE, KETTLE, QUERIES, Rig};

#[tokio::test]
async fn a_second_read_makes_no_query() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));

    assert_eq!(rig.metric(QUERIES).await, 1);
    assert_eq!(rig.metric("ringbin_hits_total").await, 1);
    assert_eq!(rig.metric("ringbin_loads_total").await, 1);
    assert_eq!(rig.metric("ringbin_entries").await, 1);
    assert_eq!(rig.metric("ringbin_capacity_bytes").await, 16 << 20);
}

#[tokio::test]
async fn a_batch_makes_one_query_for_the_missing_keys_alone() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/prices/1,2").await, ok("[2500,1800]"));

    // Any key that is asked for from now on shows the new price.
    rig.sql("UPDATE products SET cents = 7");
    assert_eq!(
        rig.get("/prices/3,1,9,4,2,3").await,
        ok("[7,2500,null,7,1800,7]")
    );
    assert_eq!(rig.metric(QUERIES).await, 2);

    assert_eq!(rig.get("/prices/1,2,3,4").await, ok("[2500,1800,7,7]"));
    assert_eq!(rig.metric(QUERIES).await, 2);
}

#[tokio::test]
async fn a_write_shows_at_once_on_both_routes() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    assert_eq!(rig.get("/prices/1,2").await, ok("[2500,1800]"));

    assert_eq!(rig.put("/products/1", CHEAP_KETTLE).await.status, 204);
    assert_eq!(rig.get("/products/1").await, ok(CHEAP_KETTLE));
    assert_eq!(rig.get("/prices/1,2").await, ok("[1999,1800]"));
}

#[tokio::test]
async fn a_product_is_absent_until_it_is_put() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/9").await.status, 404);
    assert_eq!(rig.put("/products/9", KETTLE).await.status, 204);
    assert_eq!(rig.get("/products/9").await, ok(KETTLE));
}

#[tokio::test]
async fn a_bad_request_makes_no_query() {
    let rig = Rig::start().await;
    let too_many = format!("/prices/1{}", ",1".repeat(100));
    for path in ["/products/kettle", "/prices/1,,2", &too_many] {
        assert_eq!(rig.get(path).await.status, 400, "{path}");
    }
    assert_eq!(rig.put("/products/1", "{}").await.status, 422);
    assert_eq!(rig.metric(QUERIES).await, 0);
}

#[tokio::test]
async fn the_metrics_say_what_other_capacities_would_have_hit() {
    let rig = Rig::start().await;
    for _ in 0..3 {
        assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    }
    let metrics = rig.get("/metrics").await.body;
    for scale in ["0.25", "0.5", "1", "2", "4"] {
        for (name, count) in [("hits", 2), ("misses", 1)] {
            let start = format!("ringbin_curve_{name}_total{{");
            let end = format!("scale=\"{scale}\"}} {count}");
            let is_there = |line: &str| line.starts_with(&start) && line.ends_with(&end);
            assert!(
                metrics.lines().any(is_there),
                "no {start}{end} in {metrics}"
            );
        }
    }
}
