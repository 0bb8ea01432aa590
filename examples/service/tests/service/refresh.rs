//! A hot key near its deadline.

use ringbin_service::{LIFETIME, REFRESH_WINDOW};

use crate::client::ok;
use crate::rig::{CHEAP_KETTLE, KETTLE, QUERIES, Rig};

/// The kettle is cached and due for a refresh, and its price has changed meanwhile.
async fn ageing() -> Rig {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    rig.sql("UPDATE products SET cents = 1999");
    rig.age(LIFETIME - REFRESH_WINDOW / 2);
    rig
}

#[tokio::test]
async fn one_caller_refreshes_while_the_others_get_the_old_value() {
    let rig = ageing().await;
    rig.sql("BEGIN EXCLUSIVE");
    let refresher = rig.get("/products/1");
    rig.until(QUERIES, 2).await;
    for caller in rig.crowd("/products/1") {
        assert_eq!(caller.await, ok(KETTLE));
    }

    rig.sql("COMMIT");
    assert_eq!(refresher.await, ok(CHEAP_KETTLE));

    // Past the first deadline.
    rig.age(REFRESH_WINDOW);
    assert_eq!(rig.get("/products/1").await, ok(CHEAP_KETTLE));
    assert_eq!(rig.metric(QUERIES).await, 2);
    assert_eq!(rig.metric("ringbin_refreshes_total").await, 1);
    assert_eq!(rig.metric("ringbin_misses_total").await, 1);
}

#[tokio::test]
async fn a_failed_refresh_serves_the_old_value_and_is_tried_again_later() {
    let rig = ageing().await;
    rig.sql("ALTER TABLE products RENAME TO gone");
    for _ in 0..3 {
        assert_eq!(rig.get("/products/1").await, ok(KETTLE));
    }
    assert_eq!(rig.metric(QUERIES).await, 2);
    assert_eq!(rig.metric("ringbin_load_failures_total").await, 1);

    rig.sql("ALTER TABLE gone RENAME TO products");
    rig.age(REFRESH_WINDOW / 10);
    assert_eq!(rig.get("/products/1").await, ok(CHEAP_KETTLE));
}

#[tokio::test]
async fn the_old_value_is_not_served_past_its_deadline() {
    let rig = ageing().await;
    rig.sql("ALTER TABLE products RENAME TO gone");
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));

    rig.age(REFRESH_WINDOW / 2);
    assert_eq!(rig.get("/products/1").await.status, 503);
}
