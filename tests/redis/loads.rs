//! Reading many keys, and reading through the server to a source.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{FutureExt, join_all};
use ringbin::Loaded;
use ringbin::redis::{ErrorKind, LoadError, NearCache};
use tokio::sync::oneshot;

use crate::redis_server::{Server, wait_until};
use crate::support::*;

type Source = Result<Option<&'static str>, &'static str>;

async fn unused() -> Source {
    panic!("this loader should not run")
}

/// Begins a load of `key`, and once its loader is running gives the way to end it.
fn blocked_load(near: &NearCache) -> impl FnOnce(Source) -> Option<Bytes> + use<> {
    let ((running, started), (end, ended)) = (oneshot::channel(), oneshot::channel::<Source>());
    let load = async {
        running.send(()).unwrap();
        ended.await.unwrap()
    };
    let near = near.clone();
    let call = RUNTIME.spawn(async move { near.get_or_load("key", load).await });
    block(started).unwrap();
    |answer| {
        end.send(answer).unwrap();
        block(call).unwrap().unwrap()
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_batch_asks_once_for_each_missing_key_and_keeps_what_it_finds() {
    let server = Server::start("");
    let near = connect(&server);
    server.run("MSET a 1 b 2");
    server.run("SET c 3 EX 3600");
    warm(&near, "b", "2");
    let expected = ["3", "2", "", "1", "3"].map(|it| (!it.is_empty()).then(|| it.into()));
    for reads in [4, 5] {
        assert_eq!(
            block(near.get_many(&["c", "b", "absent", "a", "c"])).unwrap(),
            expected
        );
        assert_eq!((server.gets(), near.stats().server_reads), (reads, reads));
    }
    assert!(near.local().ttl("c").unwrap().unwrap() <= HOUR);
    assert_eq!(block(near.get_many::<&str>(&[])).unwrap(), []);

    server.run("MSET a 4 c 4");
    wait_until(|| near.local().len() == 1);
    assert_eq!((near.stats().invalidations, near.stats().flushes), (2, 0));
    server.run("LPUSH list item");
    assert_fails(
        block(near.get_many(&["a", "list"])),
        ErrorKind::WrongType,
        "GET",
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_loaded_value_is_stored_on_the_server_with_its_lifetime() {
    let server = Server::start("");
    let (near, other) = (connect(&server), connect(&server));
    let load = |ttl| async move { Ok::<_, ()>(Some(Loaded::with_ttl("loaded", ttl))) };
    assert_eq!(
        block(near.get_or_load("key", load(Duration::ZERO)))
            .unwrap()
            .unwrap(),
        "loaded"
    );
    assert!(!server.ask::<bool>("EXISTS key"));
    assert_eq!(
        block(near.get_or_load("key", load(HOUR))).unwrap().unwrap(),
        "loaded"
    );
    assert!((3_000..=3_600).contains(&server.ask::<u64>("TTL key")));
    for _ in 0..3 {
        assert_eq!(
            block(other.get_or_load("key", unused())).unwrap().unwrap(),
            "loaded"
        );
    }
    assert_eq!(other.stats().server_reads, 1);
}

#[test]
#[ignore = "needs redis-server"]
fn callers_share_a_load_and_a_plain_read_does_not_wait_for_it() {
    let server = Server::start("");
    let near = connect(&server);
    let finish = blocked_load(&near);
    let call =
        |near: NearCache| RUNTIME.spawn(async move { near.get_or_load("key", unused()).await });
    let waiters: Vec<_> = (0..20).map(|_| call(near.clone())).collect();
    wait_until(|| near.local().stats().misses == 21);
    assert_eq!(get(&near, "key"), None);
    assert_eq!(finish(Ok(Some("loaded"))).unwrap(), "loaded");
    for waiter in waiters {
        assert_eq!(block(waiter).unwrap().unwrap().unwrap(), "loaded");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn anyones_write_and_our_own_removal_win_over_a_load() {
    let server = Server::start("");
    let near = connect(&server);
    for answer in [Some("stale"), None] {
        let finish = blocked_load(&near);
        server.run("SET key theirs");
        assert_eq!(finish(Ok(answer)).unwrap(), "theirs");
        assert_eq!(server.ask::<String>("GET key"), "theirs");
        block(near.remove("key")).unwrap();
    }

    let finish_old = blocked_load(&near);
    block(near.clone().remove("key")).unwrap();
    let finish_new = blocked_load(&near);
    assert_eq!(finish_old(Ok(Some("stale"))).unwrap(), "stale");
    assert!(!server.ask::<bool>("EXISTS key"));
    assert_eq!(finish_new(Ok(Some("fresh"))).unwrap(), "fresh");
    assert_eq!(server.ask::<String>("GET key"), "fresh");
}

#[test]
#[ignore = "needs redis-server"]
fn a_failure_says_whether_it_is_the_servers_or_the_sources() {
    let mut server = Server::start("");
    let near = connect(&server);
    let call = |answer: Source| block(near.get_or_load("key", async move { answer }));
    assert!(matches!(call(Err("down")), Err(LoadError::Source("down"))));
    assert_eq!(call(Ok(None)).unwrap(), None);
    server.run("CONFIG SET maxmemory 1");
    let kind = |outcome| match outcome {
        Err(LoadError::Server(error)) => error.kind(),
        other => panic!("{other:?}"),
    };
    assert_eq!(kind(call(Ok(Some("value")))), ErrorKind::Refused);
    server.stop();
    assert_eq!(
        kind(block(near.get_or_load("key", unused()))),
        ErrorKind::Unavailable
    );
}

#[test]
#[ignore = "needs redis-server"]
fn callers_that_share_a_load_share_the_servers_failure() {
    let server = Server::start("maxmemory 1");
    let near = connect(&server);
    server.pause();
    let load = || async { Source::Ok(Some("value")) };
    let mut calls: Vec<_> = (0..20)
        .map(|_| Box::pin(near.get_or_load("key", load())))
        .collect();
    block(async {
        calls
            .iter_mut()
            .for_each(|call| assert!(call.now_or_never().is_none()))
    });
    server.resume();
    let outcomes = block(join_all(calls));
    assert!(
        outcomes
            .iter()
            .all(|it| matches!(it, Err(LoadError::Server(_))))
    );
    assert_eq!(server.gets(), 1);
}
