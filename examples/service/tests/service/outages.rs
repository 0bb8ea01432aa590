//! With a database that fails or stalls.

use crate::client::ok;
use crate::rig::{CHEAP_KETTLE, CROWD, KETTLE, QUERIES, Rig, TIME_LIMIT};

#[tokio::test]
async fn many_callers_of_a_failing_key_make_one_query() {
    let rig = Rig::start().await;
    // The lock holds the failure back until all have arrived.
    rig.sql("BEGIN EXCLUSIVE; ALTER TABLE products RENAME TO gone");
    let crowd = rig.crowd("/products/1");
    rig.until("ringbin_misses_total", CROWD).await;
    rig.sql("COMMIT");

    for caller in crowd {
        assert_eq!(caller.await.status, 503);
    }
    assert_eq!(rig.metric(QUERIES).await, 1);
    assert_eq!(rig.metric("ringbin_loads_total").await, 1);
    assert_eq!(rig.metric("ringbin_load_failures_total").await, 1);

    rig.sql("ALTER TABLE gone RENAME TO products");
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));
}

#[tokio::test]
async fn a_failing_batch_leaves_cached_prices_to_be_served() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/prices/1").await, ok("[2500]"));

    rig.sql("ALTER TABLE products RENAME TO gone");
    assert_eq!(rig.get("/prices/1,2").await.status, 503);
    assert_eq!(rig.get("/prices/1").await, ok("[2500]"));
    assert_eq!(rig.metric("ringbin_load_failures_total").await, 1);
}

#[tokio::test]
async fn callers_are_served_again_after_a_stall() {
    let rig = Rig::start().await;
    rig.sql("BEGIN EXCLUSIVE");
    let early = rig.crowd("/products/1");
    rig.until("ringbin_misses_total", CROWD).await;
    rig.skip(TIME_LIMIT / 2).await;
    let late = rig.crowd("/products/1");
    rig.until("ringbin_misses_total", 2 * CROWD).await;

    rig.skip(TIME_LIMIT / 2).await;
    for caller in early {
        assert_eq!(caller.await.status, 504);
    }

    rig.sql("COMMIT");
    for caller in late {
        assert_eq!(caller.await, ok(KETTLE));
    }
    // The query that was abandoned, and that of the caller who took over.
    assert_eq!(rig.metric(QUERIES).await, 2);
    // On a busy machine an early caller may take over first, and be dropped before its query.
    let loads = rig.metric("ringbin_loads_total").await;
    assert_eq!(rig.metric("ringbin_load_failures_total").await, loads - 1);
}

#[tokio::test]
async fn a_write_that_lands_after_its_time_limit_still_invalidates() {
    let rig = Rig::start().await;
    assert_eq!(rig.get("/products/1").await, ok(KETTLE));

    rig.sql("BEGIN EXCLUSIVE");
    let write = rig.put("/products/1", CHEAP_KETTLE);
    rig.until(QUERIES, 2).await;
    rig.skip(TIME_LIMIT).await;
    assert_eq!(write.await.status, 504);

    rig.sql("COMMIT");
    rig.until("ringbin_entries", 0).await;
    assert_eq!(rig.get("/products/1").await, ok(CHEAP_KETTLE));
}
