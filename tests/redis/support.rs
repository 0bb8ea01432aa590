//! A runtime, near caches to run on it, and ways to wait for them.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use ringbin::Cache;
use ringbin::redis::{Builder, Error, ErrorKind, NearCache};
use tokio::runtime::{self, Runtime};

use crate::redis_server::{Cluster, PATIENCE, Server, wait_until};

pub const HOUR: Duration = Duration::from_secs(3600);
pub const HEARTBEAT: Duration = Duration::from_millis(100);
pub const PASSWORD: &str = "hunter2-open-sesame";

/// A key for each of a cluster's three nodes, in order.
pub const SPREAD: [&str; 3] = ["b", "c", "a"];

/// All that a user needs. The last three are for a cluster.
pub const NEEDED: [&str; 8] = [
    "+get",
    "+pttl",
    "+set",
    "+del",
    "+client|tracking",
    "+asking",
    "+cluster|slots",
    "+cluster|info",
];

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(runtime);

pub fn runtime() -> Runtime {
    let mut builder = runtime::Builder::new_multi_thread();
    builder.worker_threads(2).enable_all().build().unwrap()
}

pub fn block<T>(future: impl Future<Output = T> + Send) -> T {
    RUNTIME.block_on(future)
}

pub fn local() -> Cache {
    Cache::new(1 << 20).unwrap()
}

/// Never times out by accident. It has no heartbeat to speak of, which could hide a lost message.
pub fn patient(local: Cache) -> Builder {
    let builder = NearCache::builder(local).connect_timeout(PATIENCE);
    builder.response_timeout(PATIENCE).heartbeat(HOUR)
}

/// For tests that wait for a timeout. They try again after one that a busy machine causes.
pub fn hasty() -> Builder {
    let builder = NearCache::builder(local()).heartbeat(HEARTBEAT);
    builder
        .connect_timeout(5 * HEARTBEAT)
        .response_timeout(5 * HEARTBEAT)
}

#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T, Error>) -> T {
    let mut outcome = None;
    wait_until(|| {
        outcome = attempt().ok();
        outcome.is_some()
    });
    outcome.unwrap()
}

pub fn connect(server: &Server) -> NearCache {
    block(patient(local()).connect(&server.url())).unwrap()
}

pub fn connect_cluster(cluster: &Cluster, builder: Builder) -> Result<NearCache, Error> {
    block(builder.connect_cluster(&[&cluster.nodes[0].url()]))
}

pub fn user(name: &str, permissions: &[&str]) -> String {
    format!("user {name} on >{PASSWORD} ~* {}\n", permissions.join(" "))
}

pub fn url_as(name: &str, server: &Server) -> String {
    server.url_as(&format!("{name}:{PASSWORD}@"))
}

pub fn take_every_slot(node: &Server) {
    let slots: Vec<_> = (0..16_384).map(|slot| slot.to_string()).collect();
    node.run(&format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
    wait_until(|| {
        node.ask::<String>("CLUSTER INFO")
            .contains("cluster_state:ok")
    });
}

#[track_caller]
pub fn get(near: &NearCache, key: &str) -> Option<Bytes> {
    block(near.get(key)).unwrap()
}

/// Reads until `near` holds `value` locally.
#[track_caller]
pub fn warm(near: &NearCache, key: &str, value: &str) {
    wait_until(|| {
        block(near.get(key)).is_ok() && near.local().peek(key).is_some_and(|v| v == value)
    });
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(outcome: Result<T, Error>, kind: ErrorKind, remedy: &str) {
    let error = outcome.unwrap_err();
    let shown = format!("{error} {error:?}");
    assert!(error.kind() == kind && shown.contains(remedy), "{shown}");
    assert!(!shown.contains("hunter2"), "{shown}");
}
