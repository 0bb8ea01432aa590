//! Reads, writes and invalidations while the server is well.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use ringbin::redis::NearCache;
use ringbin::{Cache, Policy};
use tokio::runtime;

use crate::example;
use crate::redis_server::{PATIENCE, Server, wait_until};
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn the_example_checks_out() {
    let server = Server::start("");
    RUNTIME.block_on(example::run(&server.url())).unwrap();
}

#[test]
#[ignore = "needs redis-server"]
fn hits_stay_local_until_anyone_changes_the_key() {
    let server = Server::start("");
    for &policy in Policy::ALL {
        let local = Cache::builder(1 << 20).policy(policy).build().unwrap();
        local.insert("key", "from before connecting").unwrap();
        let reader = block(patient(local).connect(&server.url())).unwrap();
        let writer = connect(&server);
        server.run("SET key first");
        let before = server.gets();
        (0..100).for_each(|_| assert_eq!(get(&reader, "key").unwrap(), "first"));
        assert_eq!(server.gets(), before + 1);

        block(writer.insert("key", "second")).unwrap();
        assert_eq!(server.ask::<String>("GET key"), "second");
        warm(&reader, "key", "second");
        warm(&writer, "key", "second");
        server.run("SET key third");
        warm(&reader, "key", "third");
        warm(&writer, "key", "third");
        assert!(block(writer.remove("key")).unwrap());
        wait_until(|| get(&reader, "key").is_none());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_caller_reads_its_own_writes_at_once() {
    let server = Server::start("");
    let near = connect(&server);
    for value in (0..200).map(|n| n.to_string()) {
        block(near.insert("key", &value)).unwrap();
        assert!(!near.local().contains_key("key"), "it is not tracked");
        assert_eq!(get(&near, "key").unwrap(), value);
    }
    assert!(block(near.remove("key")).unwrap());
    assert_eq!(get(&near, "key"), None);
    assert!(!block(near.remove("key")).unwrap());
}

#[test]
#[ignore = "needs redis-server"]
fn every_kind_of_change_drops_the_keys_that_it_touches() {
    let server = Server::start("");
    let near = connect(&server);
    for (change, left) in [
        ("MSET a 2 b 2", &["c"][..]),
        ("DEL a c", &["b"]),
        ("APPEND b 0", &["a", "c"]),
        ("RENAME a b", &["c"]),
        ("EXPIRE c 3600", &["a", "b"]),
        ("FLUSHDB", &[]),
        ("FLUSHALL ASYNC", &[]),
    ] {
        server.run("MSET a 1 b 1 c 1");
        // The reply comes after the invalidations for that.
        get(&near, "absent");
        SPREAD.iter().for_each(|key| warm(&near, key, "1"));
        server.run(change);
        wait_until(|| near.local().len() == left.len());
        assert!(
            left.iter().all(|key| near.local().contains_key(key)),
            "{change}"
        );
    }
}

#[test]
#[ignore = "needs redis-server"]
fn keys_that_the_server_stops_tracking_are_dropped() {
    let server = Server::start("tracking-table-max-keys 5");
    let near = connect(&server);
    for key in (0..50).map(|n| n.to_string()) {
        server.run(&format!("SET {key} value"));
        get(&near, &key).unwrap();
    }
    wait_until(|| near.local().len() <= 5);
}

#[test]
#[ignore = "needs redis-server"]
fn a_copy_expires_by_the_servers_deadline_counted_from_the_request() {
    let server = Server::start("");
    let minutes = Arc::new(AtomicU64::new(0));
    let clock = Arc::clone(&minutes);
    let local = Cache::builder(1 << 20).clock(move || HOUR / 60 * clock.load(SeqCst) as u32);
    let near = block(patient(local.build().unwrap()).connect(&server.url())).unwrap();
    server.run("SET key value EX 3600");

    let slow_read = |delay| {
        server.pause();
        let mut read = Box::pin(near.get("key"));
        assert!(block(async { (&mut read).now_or_never() }).is_none());
        minutes.fetch_add(delay, SeqCst);
        server.resume();
        assert_eq!(block(read).unwrap().unwrap(), "value");
    };
    slow_read(45);
    let left = near.local().ttl("key").unwrap().unwrap();
    assert!(HOUR / 8 < left && left <= HOUR / 4, "{left:?}");

    minutes.fetch_add(15, SeqCst);
    slow_read(60);
    assert!(!near.local().contains_key("key"));
}

#[test]
#[ignore = "needs redis-server"]
fn any_lifetime_is_accepted_and_the_local_default_caps_it() {
    let server = Server::start("");
    // This clock stands still, so only the server can expire a copy.
    let local = Cache::builder(1 << 20)
        .clock(|| Duration::ZERO)
        .time_to_live(HOUR);
    let near = block(patient(local.build().unwrap()).connect(&server.url())).unwrap();
    for ttl in [2 * HOUR, Duration::MAX] {
        block(near.insert_with_ttl("key", "value", ttl)).unwrap();
        warm(&near, "key", "value");
        assert!(server.ask::<u64>("TTL key") > HOUR.as_secs());
        assert_eq!(near.local().ttl("key"), Some(Some(HOUR)));
    }
    block(near.insert_with_ttl("key", "value", Duration::ZERO)).unwrap();
    assert!(!server.ask::<bool>("EXISTS key"));
    for ttl in [Duration::from_nanos(1), HEARTBEAT] {
        block(near.insert_with_ttl("key", "value", ttl)).unwrap();
        wait_until(|| get(&near, "key").is_none());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn concurrent_misses_share_one_request() {
    let server = Server::start("");
    let near = connect(&server);
    server.run("SET key value");
    server.pause();
    let read = |near: NearCache| RUNTIME.spawn(async move { near.get("key").await });
    let reads: Vec<_> = (0..50).map(|_| read(near.clone())).collect();
    wait_until(|| near.local().stats().misses == 50);
    server.resume();
    for read in reads {
        assert_eq!(block(read).unwrap().unwrap().unwrap(), "value");
    }
    assert_eq!(server.gets(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn keys_and_values_are_any_bytes_of_any_size() {
    let server = Server::start("");
    let (near, other) = (connect(&server), connect(&server));
    let every_byte: Vec<u8> = (0..=255).collect();
    for key in [&b""[..], b"\r\n \0", &every_byte] {
        for value in [&b""[..], &every_byte] {
            block(other.insert(key, value)).unwrap();
            wait_until(|| block(near.get(key)).unwrap().unwrap() == value);
        }
    }
    let large = vec![7; 2 << 20];
    block(near.insert("large", &large)).unwrap();
    assert!(get(&near, "large").unwrap() == large && !near.local().contains_key("large"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_write_that_its_caller_gave_up_on_still_drops_the_copy() {
    let server = Server::start("");
    let near = connect(&server);
    server.run("SET key old");
    warm(&near, "key", "old");
    server.run("CLIENT PAUSE 600000 WRITE");
    let writer = near.clone();
    let write = RUNTIME.spawn(async move { writer.insert("key", "new").await });
    wait_until(|| server.info("blocked_clients:").unwrap() == "1");
    write.abort();
    assert!(block(write).is_err());
    server.run("CLIENT UNPAUSE");
    warm(&near, "key", "new");
}

#[test]
#[ignore = "needs redis-server"]
fn a_loop_of_hits_on_one_thread_still_sees_a_change() {
    let server = Server::start("");
    let runtime = runtime::Builder::new_current_thread().enable_all().build();
    runtime.unwrap().block_on(async {
        let near = patient(local()).connect(&server.url()).await.unwrap();
        server.run("SET key old");
        near.get("key").await.unwrap();
        server.run("SET key new");
        let start = Instant::now();
        while near.get("key").await.unwrap().unwrap() == "old" {
            assert!(start.elapsed() < PATIENCE);
        }
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_panicking_listener_stops_no_invalidation() {
    let server = Server::start("");
    let local = Cache::builder(1 << 20).on_removal(|_, _, _| panic!("listener"));
    let near = block(patient(local.build().unwrap()).connect(&server.url())).unwrap();
    for change in ["MSET a 2 b 2 c 2", "FLUSHALL", "CLIENT KILL TYPE normal"] {
        server.run("MSET a 1 b 1 c 1");
        SPREAD.iter().for_each(|key| warm(&near, key, "1"));
        server.run(change);
        wait_until(|| near.local().is_empty());
    }
}
