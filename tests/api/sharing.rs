//! A call that gives a large value gives the stored bytes, and no copy.

use std::convert::Infallible;
use std::future::ready;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use ringbin::{Bytes, Cache, Policy, Update};

use crate::common::*;

/// The shortest value that is sure to be shared.
const SHARED: usize = 4_000;

type Answer = Result<Option<Bytes>, Infallible>;
type Answers = Result<Vec<(Bytes, Bytes)>, Infallible>;

/// Runs `test` with values of many lengths under key 0, in caches of many shapes.
fn with_each_stored_value(test: impl Fn(&Cache, &Bytes)) {
    for policy in policies() {
        for capacity in [MIB, 3 * MIB + 1, 64 * MIB] {
            let builder = || builder(policy, capacity);
            for cache in [builder(), builder().segments(1)].map(|it| it.build().unwrap()) {
                insert_all(&cache, 1..100, 100);
                for len in [SHARED, 4 * KIB, 50_000, (capacity / 8).min(MIB) - 8] {
                    let value = sealed(0, 1, len);
                    cache.insert(key(0), &value).unwrap();
                    let first = cache.get(key(0)).unwrap();
                    assert!(first == value);
                    test(&cache, &first);
                }
            }
        }
    }
}

/// Both are alive, so equal addresses cannot be an allocation that was used again.
#[track_caller]
fn assert_shared(first: &Bytes, second: Option<Bytes>) {
    let (second, len) = (second.expect("a hit"), first.len());
    assert!(
        first.as_ptr_range() == second.as_ptr_range(),
        "{len} bytes were copied"
    );
}

/// The output of a call that has nothing to wait for.
fn at_once<T>(call: impl Future<Output = T>) -> T {
    match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("a hit waited"),
    }
}

#[test]
fn get_peek_and_iter_give_the_bytes_that_view_shows() {
    with_each_stored_value(|cache, first| {
        assert_shared(first, cache.get(key(0)));
        assert_shared(first, cache.peek(key(0)));
        let entry = cache.iter().find(|entry| number(&entry.key) == 0);
        assert_shared(first, entry.map(|entry| entry.value));
        assert_eq!(cache.view(key(0), <[u8]>::as_ptr), Some(first.as_ptr()));
    });
}

#[test]
fn a_hit_of_a_loading_call_is_shared() {
    with_each_stored_value(|cache, first| {
        let absent = || Answer::Ok(None);
        assert_shared(first, cache.get_or_load(key(0), absent).unwrap());
        assert_shared(first, cache.get_or_load_shared(key(0), absent).unwrap());
        assert_shared(first, Some(cache.get_or_insert_with(key(0), Bytes::new)));
        let read_through = cache.clone().with_loader(|_: &[u8]| Answer::Ok(None));
        assert_shared(first, read_through.get(key(0)).unwrap());
    });
}

#[test]
fn a_hit_of_an_async_loading_call_is_shared() {
    with_each_stored_value(|cache, first| {
        let absent = || ready(Answer::Ok(None));
        assert_shared(
            first,
            at_once(cache.get_or_load_async(key(0), absent())).unwrap(),
        );
        assert_shared(
            first,
            at_once(cache.get_or_load_shared_async(key(0), absent())).unwrap(),
        );
        let made = at_once(cache.get_or_insert_with_async(key(0), ready(Bytes::new())));
        assert_shared(first, Some(made));
    });
}

#[test]
fn the_hits_of_a_batch_are_shared() {
    with_each_stored_value(|cache, first| {
        // The large value twice, around a small one and a miss.
        let (keys, absent) = ([0, 1, 100, 0].map(key), || Answers::Ok(Vec::new()));
        let blocking = cache.get_or_load_many(&keys, |_| absent());
        let awaited = at_once(cache.get_or_load_many_async(&keys, |_| ready(absent())));
        for values in [blocking.unwrap(), awaited.unwrap()] {
            assert_shared(first, values[0].clone());
            assert_shared(first, values[3].clone());
        }
    });
}

#[test]
fn a_value_is_shared_however_it_was_written() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("snapshot");
    let value = |number| sealed(number, 0, SHARED);
    for policy in policies() {
        let build = || {
            builder(policy, MIB)
                .clock(Clock::default().source())
                .build()
                .unwrap()
        };
        let (cache, restored) = (build(), build());
        // A snapshot ages by the wall clock.
        cache
            .insert_with_ttl(key(0), value(0), ms(3_600_000))
            .unwrap();
        cache.insert_many([(key(1), value(1))]).unwrap();
        cache
            .update(key(2), |_| Update::Set(value(2).into()))
            .unwrap();
        cache.get_or_insert_with(key(3), || value(3));
        cache.insert(key(4), "short").unwrap();
        cache.insert(key(4), value(4)).unwrap();
        cache.save(&path).unwrap();
        restored.restore(&path).unwrap();
        for cache in [cache, restored] {
            for number in 0..5 {
                let first = cache.get(key(number)).unwrap();
                assert!(first == value(number));
                assert_shared(&first, cache.get(key(number)));
            }
        }
    }
}

#[test]
fn a_value_stays_where_it_is_through_new_deadlines_traffic_and_resizes() {
    for builder in builders(16 * MIB) {
        let cache = builder.clock(Clock::default().source()).build().unwrap();
        cache.insert(key(0), sealed(0, 0, 100_000)).unwrap();
        let first = cache.get(key(0)).unwrap();
        let changes: [&dyn Fn(); 6] = [
            &|| assert!(cache.set_ttl(key(0), Some(ms(10)))),
            &|| assert!(cache.set_ttl(key(0), None)),
            &|| cache.update(key(0), |_| Update::Keep).unwrap(),
            &|| insert_all(&cache, (0..40_000).map(|turn| 1 + turn % 2_000), 500),
            &|| cache.resize(32 * MIB).unwrap(),
            &|| cache.resize(8 * MIB).unwrap(),
        ];
        for change in changes {
            change();
            assert_shared(&first, cache.get(key(0)));
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn no_large_value_moves_when_small_ones_take_over_its_cache() {
    const CAPACITY: usize = 1024 * MIB;
    const SHORTEST: usize = 32 * MIB;
    let value = vec![0; 3 * SHORTEST];
    for policy in [Policy::default(), Policy::Lru] {
        let cache = builder(policy, CAPACITY).build().unwrap();
        let (mut rng, mut large) = (fastrand::Rng::with_seed(1), 0);
        while cache.stats().evictions == 0 {
            let len = rng.usize(SHORTEST..=value.len());
            cache.insert(key(large), &value[..len]).unwrap();
            large += 1;
        }
        // Only the addresses are kept, so that nothing pins the values.
        let addresses = || {
            (0..large)
                .map(|n| cache.view(key(n), <[u8]>::as_ptr))
                .collect()
        };
        let before: Vec<_> = addresses();

        for first in (large..large + 128 * MIB / 500).step_by(1_000) {
            let relocated = cache.stats().relocated_bytes;
            insert_all(&cache, first..first + 1_000, 500);
            let moved = cache.stats().relocated_bytes - relocated;
            assert!(moved < SHORTEST as u64, "{moved} bytes were moved");
        }
        let after: Vec<_> = addresses();
        assert!(after.iter().flatten().count() >= large * 3 / 4);
        assert!((after.iter().zip(&before)).all(|(now, then)| now.is_none() || now == then));
    }
}
