//! Values in pieces, dropping keys, a disabled cache, and listeners that write.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread;
use std::time::Duration;

use ringbin::bytes::Buf;
use ringbin::{Builder, Cache, InsertError, RemovalCause, Update};

use crate::common::*;

/// Gives its bytes a few at a time, says that it has `claimed`, and runs `hook` at each step.
struct Odd<'a> {
    bytes: &'a [u8],
    claimed: usize,
    hook: &'a dyn Fn(),
}

impl Buf for Odd<'_> {
    fn remaining(&self) -> usize {
        self.claimed
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes[..self.bytes.len().min(700)]
    }

    fn advance(&mut self, count: usize) {
        (self.hook)();
        self.bytes = &self.bytes[count..];
    }
}

#[test]
fn a_value_in_pieces_is_stored_whole_at_every_size() {
    for cache in caches(8 * MIB) {
        for len in [0, 10, 2 * KIB, 3 * KIB, MIB - 8] {
            let value = sealed(len, 1, len);
            let (header, body) = value.split_at(len / 5);
            cache
                .insert_buf(key(len), header.chain(&[][..]).chain(body))
                .unwrap();
            assert!(cache.take(key(len)).unwrap() == value);
            let (bytes, hook) = (&value[..], &|| ());
            cache
                .insert_buf(
                    key(len),
                    Odd {
                        bytes,
                        claimed: len,
                        hook,
                    },
                )
                .unwrap();
            assert!(cache.get_entry(key(len)).unwrap().value == value);
        }
        assert_adds_up(&cache);
    }
}

#[test]
fn a_buf_that_panics_lies_or_calls_the_cache_does_no_harm() {
    let (cache, bytes) = (Cache::new(8 * MIB).unwrap(), &[7; 9_000][..]);
    let insert = |claimed, hook: &dyn Fn()| {
        cache.insert_buf(
            "key",
            Odd {
                bytes,
                claimed,
                hook,
            },
        )
    };
    cache.insert("key", "old").unwrap();
    assert_eq!(panic_of(|| insert(9_000, &|| panic!("torn"))), "torn");
    assert_eq!(cache.get("key").unwrap(), "old");
    assert!(matches!(
        insert(usize::MAX, &|| ()),
        Err(InsertError::TooLarge { .. })
    ));
    assert!(cache.get("key").is_none() && cache.stats().rejections == 1);
    for (claimed, stored) in [(20_000, 9_000), (5_000, 5_000)] {
        insert(claimed, &|| cache.insert_buf("other", bytes).unwrap()).unwrap();
        assert_eq!(cache.get("key").unwrap(), bytes[..stored]);
    }
    assert_adds_up(&cache);
}

#[test]
fn removing_one_files_keys_again_and_again_cancels_no_other_load() {
    for cache in caches(MIB) {
        let drop_a_file = || cache.remove_keys(|key| key.starts_with(b"gone"));
        for _ in 0..2 {
            for number in 0..500 {
                cache.get_or_insert_with(key(number), || [drop_a_file() as u8]);
            }
        }
        assert_eq!((cache.stats().loads, cache.len()), (500, 500));
        cache.get_or_insert_with("gone:0", || [drop_a_file() as u8]);
        assert!(!cache.contains_key("gone:0"));
        assert_eq!(cache.remove_keys(|key| number(key) < 100), 100);
        assert_eq!(cache.keys().map(|key| number(&key)).min(), Some(100));
        assert!(
            panic_of(|| cache.remove_keys(|key| cache.contains_key(key))).contains("re-entrant")
        );
    }
}

#[test]
fn every_call_works_on_a_disabled_cache() {
    let (cache, minute) = (Cache::disabled(), Duration::from_secs(60));
    let writes = [
        cache.insert("", ""),
        cache.insert_with_ttl("", "", minute),
        cache.insert_buf("", &b""[..]),
        cache.insert_buf_with_ttl("", &b""[..], minute),
        cache.insert_many([("", "")]),
        cache.update("", |_| Update::Set("".into())),
    ];
    assert_eq!(writes, [Err(InsertError::TooLarge { size: 0, max: 0 }); 6]);
    assert!(
        cache
            .insert("key", [0; 5_000])
            .unwrap_err()
            .to_string()
            .contains("disabled")
    );
    assert_eq!(
        [cache.get(""), cache.peek(""), cache.take("")],
        [None, None, None]
    );
    assert_eq!(
        [cache.get_entry(""), cache.evict_one(), cache.iter().next()],
        [None, None, None]
    );
    assert!(!(cache.remove("") || cache.set_ttl("", Some(minute)) || cache.contains_key("")));
    cache.get_many(&["a", "b"], |_, value| assert_eq!(value, None));
    cache.retain(|_, _| false);
    cache.clear();
    assert_eq!(
        cache.remove_keys(|_| true) + cache.purge_expired() + cache.keys().count(),
        0
    );
    assert!(
        cache
            .resize(MIB)
            .unwrap_err()
            .to_string()
            .contains("Cache::new")
    );
    assert_eq!(
        (
            cache.capacity(),
            cache.max_entry_size(),
            cache.stats().index_bytes
        ),
        (0, 0, 0)
    );

    let (folder, other) = (tempfile::tempdir().unwrap(), Cache::new(MIB).unwrap());
    let path = folder.path().join("snapshot");
    assert_eq!(cache.save(&path).unwrap(), 0);
    other.insert("", "").unwrap();
    other.save(&path).unwrap();
    assert_eq!(cache.restore(&path).unwrap().too_large, 1);
    assert!(
        Cache::new(0)
            .unwrap_err()
            .to_string()
            .contains("Cache::disabled()")
    );
}

#[test]
fn callers_of_a_disabled_cache_share_a_load() {
    use std::pin::pin;
    use std::task::{Context, Poll, Waker};

    let (cache, gate) = (Cache::disabled(), Barrier::new(2));
    let context = &mut Context::from_waker(Waker::noop());
    let mut waiter = pin!(cache.get_or_insert_with_async("key", async { "second" }));
    thread::scope(|scope| {
        scope.spawn(|| cache.get_or_insert_with("key", || (gate.wait(), gate.wait(), "first").2));
        gate.wait();
        assert!(waiter.as_mut().poll(context).is_pending());
        gate.wait();
    });
    assert_eq!(waiter.poll(context), Poll::Ready("first".into()));
    assert_eq!((cache.stats().loads, cache.len()), (1, 0));
}

/// The cache is never freed, since its listener holds it.
fn listened(
    builder: Builder,
    listener: impl Fn(&Cache, &[u8], RemovalCause) + Send + Sync + 'static,
) -> Cache {
    let own = Arc::new(OnceLock::<Cache>::new());
    let known = own.clone();
    let builder =
        builder.on_removal(move |key, _, cause| listener(known.get().unwrap(), key, cause));
    own.get_or_init(|| builder.build().unwrap()).clone()
}

#[test]
fn a_listener_that_renews_what_expires_renews_all_in_bounded_steps() {
    const COUNT: u64 = 50_000;
    for builder in builders(8 * MIB) {
        let seconds = Arc::new(AtomicU64::new(0));
        let reading = seconds.clone();
        let builder = builder.clock(move || Duration::from_secs(reading.load(Relaxed)));
        let cache = listened(
            builder.time_to_live(Duration::from_secs(10)),
            |cache, key, cause| {
                if cause == RemovalCause::Expired {
                    cache.insert(key, "renewed").unwrap();
                }
            },
        );
        insert_all(&cache, 0..COUNT as usize, 7);
        seconds.store(11, Relaxed);
        let mut expired = 0;
        for turn in 0..1_000 {
            cache.insert([turn as u8], "").unwrap();
            let before = std::mem::replace(&mut expired, cache.stats().expirations);
            assert!(
                expired - before < COUNT / 25,
                "{} in one insert",
                expired - before
            );
        }
        cache.purge_expired();
        assert_eq!(
            cache.iter().filter(|it| it.value == "renewed").count() as u64,
            COUNT
        );
        assert_adds_up(&cache);
    }
}

#[test]
fn a_listener_that_inserts_on_each_eviction_overflows_no_stack_and_hears_all_before_the_call_returns()
 {
    const CHAIN: usize = 100_000;
    for builder in builders(MIB) {
        let heard = Arc::new(AtomicUsize::new(0));
        let count = heard.clone();
        let cache = listened(builder.max_entries(10), move |cache, _, _| {
            let heard = count.fetch_add(1, Relaxed) + 1;
            if heard < CHAIN {
                cache.insert(key(100 + heard), "").unwrap();
            }
            assert!(heard != CHAIN / 2, "midway");
        });
        insert_all(&cache, 0..10, 0);
        assert_eq!(panic_of(|| cache.insert("one more", "")), "midway");
        assert_eq!(
            (heard.load(Relaxed), cache.stats().evictions),
            (CHAIN, CHAIN as u64)
        );
    }
}
