//! Many keys in one request to the source.

use std::future::pending;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::thread;

use ringbin::{Bytes, Cache, Loaded};
use tokio::sync::oneshot;

use crate::support::*;

type Values = Result<Vec<Option<Bytes>>, &'static str>;
type Pairs = Result<Vec<(Bytes, Vec<u8>)>, &'static str>;

/// A source that has every key in capitals.
fn shout(keys: Vec<Bytes>) -> Pairs {
    Ok(keys
        .into_iter()
        .map(|key| (key.clone(), key.to_ascii_uppercase()))
        .collect())
}

/// `-` stands for an absent key.
fn values(expected: &[&'static str]) -> Values {
    Ok(expected
        .iter()
        .map(|&it| (it != "-").then(|| it.into()))
        .collect())
}

/// A batch whose first request waits to be told how to end, and the requests that it has made.
struct Held {
    call: Call<Values>,
    end: oneshot::Sender<Result<(), &'static str>>,
    requests: Arc<Mutex<Vec<Vec<Bytes>>>>,
}

fn held(cache: &Cache, keys: &'static [&str]) -> Held {
    let ((end, ended), requests) = (oneshot::channel(), Arc::<Mutex<Vec<_>>>::default());
    let (mut ended, log) = (Some(ended), Arc::clone(&requests));
    let load = move |keys: Vec<Bytes>| {
        log.lock().unwrap().push(keys.clone());
        let ended = ended.take();
        async move {
            if let Some(ended) = ended {
                ended.await.unwrap()?;
            }
            shout(keys)
        }
    };
    let call = Call::begin(cache, async move |it| {
        it.get_or_load_many_async(keys, load).await
    });
    Held {
        call,
        end,
        requests,
    }
}

#[test]
fn a_batch_asks_once_for_its_distinct_missing_keys_and_answers_in_order() {
    for cache in caches() {
        cache.insert("cached", "old").unwrap();
        let (keys, mut requests) = (["b", "cached", "a", "b", "gone", "", "gone"], Vec::new());
        let answers = cache.get_or_load_many(&keys, |missing| {
            requests.push(missing);
            Ok([
                ("", "e"),
                ("a", "A"),
                ("stray", "!"),
                ("cached", "!"),
                ("b", "B"),
            ])
        });
        assert_eq!(answers, values(&["B", "old", "A", "B", "-", "e", "-"]));
        assert_eq!(requests, [["b", "a", "gone", ""]]);
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.loads, stats.entries),
            (1, 6, 1, 4)
        );

        for keys in [&["a", "cached"][..], &[]] {
            let never = |_| -> Pairs { panic!("nothing is missing") };
            assert_eq!(
                cache.get_or_load_many(keys, never).unwrap().len(),
                keys.len()
            );
        }
    }
}

#[test]
fn a_batch_of_thousands_stores_them_all_each_with_its_own_lifetime_or_refusal() {
    let cache = Cache::builder(16 << 20)
        .clock(Default::default)
        .build()
        .unwrap();
    let keys: Vec<_> = (0..5_000_u64).map(u64::to_le_bytes).collect();
    let value = |n: u64| vec![n as u8; if n == 7 { 16 << 20 } else { n as usize % 50 }];
    let life = |n| std::time::Duration::from_secs(n + 1);
    let load = |missing: Vec<Bytes>| {
        let pair = |(key, n)| (key, Loaded::with_ttl(value(n), life(n)));
        Ok::<_, ()>(missing.into_iter().zip(0..).map(pair))
    };
    for (answer, n) in cache
        .get_or_load_many(&keys, load)
        .unwrap()
        .into_iter()
        .zip(0..)
    {
        assert_eq!(answer.unwrap(), value(n));
        assert_eq!(
            cache.ttl(n.to_le_bytes()),
            (n != 7).then_some(Some(life(n)))
        );
    }
    assert_eq!(cache.stats().rejections, 1);
}

#[test]
fn batches_and_single_calls_share_their_loads() {
    for cache in caches() {
        let finish = blocked_load(&cache);
        let mut first = held(&cache, &["a", KEY, "b"]);
        let mut second = held(&cache, &["b", "c", "a"]);
        let one = async |it: Cache| it.get_or_load_async("c", async { unused() }).await;
        let mut single = Call::begin(&cache, one);

        second.end.send(Ok(())).unwrap();
        first.end.send(Ok(())).unwrap();
        assert!(second.call.poll().is_pending() && first.call.poll().is_pending());
        assert_eq!(single.poll(), Poll::Ready(found("C")));
        assert_eq!(second.call.poll(), Poll::Ready(values(&["B", "C", "A"])));
        finish(Ok(None));
        assert_eq!(first.call.poll(), Poll::Ready(values(&["A", "-", "B"])));
        assert_eq!(*first.requests.lock().unwrap(), [["a", "b"]]);
        assert_eq!(*second.requests.lock().unwrap(), [["c"]]);
    }
}

#[test]
fn a_batch_asks_again_once_for_all_the_keys_whose_other_load_failed_or_was_dropped() {
    for (cache, is_dropped) in caches().flat_map(|it| [(it.clone(), true), (it, false)]) {
        cache.clear();
        let mut first = held(&cache, &["a", "b", "x"]);
        let mut second = held(&cache, &["a", "c", "b"]);
        second.end.send(Ok(())).unwrap();
        assert!(second.call.poll().is_pending());
        if !is_dropped {
            first.end.send(Err("down")).unwrap();
            assert_eq!(first.call.poll(), Poll::Ready(Err("down")));
        }
        drop(first.call);
        assert_eq!(second.call.poll(), Poll::Ready(values(&["A", "C", "B"])));
        assert_eq!(*second.requests.lock().unwrap(), [&["c"][..], &["a", "b"]]);
        assert!(!cache.contains_key("x"));
    }
}

#[test]
fn a_batch_asks_for_a_key_whose_other_load_shared_its_failure() {
    for cache in caches() {
        let (fail, failure) = oneshot::channel();
        let load = async { Answer::Err(failure.await.unwrap()) };
        let mut leader = Call::begin(&cache, async |it| {
            it.get_or_load_shared_async("a", load).await
        });
        let mut batch = held(&cache, &["a", "b"]);
        batch.end.send(Ok(())).unwrap();
        fail.send("down").unwrap();
        assert_eq!(leader.poll(), Poll::Ready(Err("down".into())));
        assert_eq!(batch.call.poll(), Poll::Ready(values(&["A", "B"])));
        assert_eq!(*batch.requests.lock().unwrap(), [["b"], ["a"]]);
    }
}

#[test]
fn a_batch_that_is_busy_with_its_own_request_does_not_hold_up_a_takeover() {
    for cache in caches() {
        let leader = Call::pending(&cache, pending());
        let mut waiter = Call::pending(&cache, async { found("mine") });
        let _busy = held(&cache, &[KEY, "slow"]);
        drop(leader);
        assert_eq!(waiter.poll(), Poll::Ready(found("mine")));
    }
}

#[test]
fn a_write_wins_over_its_own_key_of_a_batch() {
    for cache in caches() {
        let mut batch = held(&cache, &["a", "b", "c"]);
        cache.insert("a", "written").unwrap();
        cache.remove("b");
        batch.end.send(Ok(())).unwrap();
        assert_eq!(batch.call.poll(), Poll::Ready(values(&["A", "B", "C"])));
        let held = ["a", "b", "c"].map(|key| cache.peek(key));
        assert_eq!(Ok(held.into()), values(&["written", "-", "C"]));
    }
}

#[test]
fn batches_that_cross_load_each_key_once() {
    for cache in caches() {
        let asked = Mutex::new(Vec::new());
        let load = |keys: Vec<Bytes>| {
            asked.lock().unwrap().extend(keys.clone());
            thread::yield_now();
            shout(keys)
        };
        let client = |seed| {
            let mut keys: Vec<_> = (0..200).map(|n| format!("key {n}")).collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut keys);
            for keys in keys.chunks(40) {
                let expected = keys.iter().map(|key| Some(key.to_uppercase().into()));
                assert_eq!(cache.get_or_load_many(keys, load), Ok(expected.collect()));
            }
        };
        thread::scope(|scope| (0..WAITERS).for_each(|seed| _ = scope.spawn(move || client(seed))));
        assert_eq!(asked.lock().unwrap().len(), 200);
    }
}

#[test]
fn a_listener_may_load_any_key_of_the_batch_that_it_hears_from() {
    for builder in builders() {
        let handle = Arc::new(OnceLock::<Cache>::new());
        let seen = Arc::downgrade(&handle);
        let listener = move |key: &[u8], _: &[u8], _| {
            let handle = seen.upgrade().unwrap();
            if key == b"old" {
                assert_eq!(handle.wait().get_or_load("b", unused), found("B"));
            }
        };
        let cache = builder.max_entries(1).on_removal(listener).build().unwrap();
        handle
            .get_or_init(|| cache.clone())
            .insert("old", "")
            .unwrap();
        assert_eq!(
            cache.get_or_load_many(&["a", "b"], shout),
            values(&["A", "B"])
        );
        assert_eq!(cache.stats().hits, 1);
    }
}
