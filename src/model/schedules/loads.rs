//! The hand-over between leaders, waiters and writers.

use std::collections::HashSet;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use shuttle::future::{block_on, yield_now};
use shuttle::sync::atomic::AtomicU8;
use shuttle::thread::JoinHandle;

use super::explore::{explore, explore_with, spawn};
use crate::{Builder, Cache, Update};

const KEY: &str = "key";

type Answer = Result<Option<Bytes>, ()>;

fn value(byte: u8) -> Answer {
    Ok(Some(vec![byte].into()))
}

/// One caller that blocks and one that is async.
fn callers(
    cache: &Cache,
    load: impl Fn() -> Answer + Clone + Send + 'static,
) -> [JoinHandle<Answer>; 2] {
    let twin = load.clone();
    [
        spawn(cache, |cache| cache.get_or_load(KEY, twin)),
        spawn(cache, |cache| {
            block_on(cache.get_or_load_async(KEY, async move { load() }))
        }),
    ]
}

fn assert_answered(callers: [JoinHandle<Answer>; 2], answer: Answer) {
    for caller in callers {
        assert_eq!(caller.join().unwrap(), answer);
    }
}

#[test]
fn callers_share_exactly_one_load() {
    explore(|cache| {
        let others = callers(cache, || value(1));
        assert_eq!(cache.get_or_load(KEY, || value(1)), value(1));
        assert_answered(others, value(1));
        let stats = cache.stats();
        assert_eq!((stats.loads, stats.hits + stats.misses), (1, 3));
    });
}

#[test]
fn a_failure_reaches_only_the_caller_that_ran_it() {
    explore(|cache| {
        let others = callers(cache, || value(1));
        let failed = cache.get_or_load(KEY, || Answer::Err(())).is_err();
        assert_answered(others, value(1));
        assert_eq!(cache.stats().loads, 1 + u64::from(failed));
    });
}

#[test]
fn a_dropped_leader_or_waiter_strands_nobody() {
    explore(|cache| {
        let others = callers(cache, || value(1));
        cancel_after(1, cache.get_or_load_async(KEY, pending::<Answer>()));
        assert_answered(others, value(1));
        assert_eq!(cache.peek(KEY), value(1).unwrap());
    });
}

#[test]
fn once_a_writer_is_done_nobody_gets_the_old_value() {
    let writers: [fn(&Cache); 5] = [
        |cache| cache.insert(KEY, [2]).unwrap(),
        |cache| _ = cache.remove(KEY),
        |cache| cache.update(KEY, |_| Update::Remove).unwrap(),
        |cache| cache.retain(|_, _| false),
        Cache::clear,
    ];
    for write in writers {
        explore(move |cache| {
            let source = Arc::new(AtomicU8::new(1));
            let read = Arc::clone(&source);
            let load = move || value(read.load(SeqCst));
            let others = callers(cache, load.clone());

            source.store(2, SeqCst);
            write(cache);
            assert_eq!(cache.get_or_load(KEY, load), value(2));
            for caller in others {
                assert!([value(1), value(2)].contains(&caller.join().unwrap()));
            }
            assert_eq!(cache.peek(KEY), value(2).unwrap());
        });
    }
}

#[test]
fn a_cancelled_leader_that_fails_leaves_its_successor_alone() {
    explore(|cache| {
        let failing = spawn(cache, |cache| cache.get_or_load(KEY, || Answer::Err(())));
        cache.remove(KEY);
        assert_answered(callers(cache, || value(1)), value(1));
        let failed = failing.join().unwrap().is_err();
        assert_eq!(cache.stats().loads, 1 + u64::from(failed));
    });
}

/// Polls a call so many times, and drops it.
fn cancel_after(polls: usize, call: impl Future) {
    let mut call = pin!(call);
    for _ in 0..polls {
        if block_on(poll_fn(|context| {
            Poll::Ready(call.as_mut().poll(context).is_ready())
        })) {
            return;
        }
    }
}

fn echo(keys: Vec<Bytes>) -> Result<Vec<(Bytes, Bytes)>, ()> {
    Ok(keys.into_iter().map(|key| (key.clone(), key)).collect())
}

fn assert_batch(cache: &Cache, keys: [&'static str; 2]) {
    let expected = keys.map(|key| Some(key.into())).into();
    assert_eq!(cache.get_or_load_many(&keys, echo), Ok(expected));
}

#[test]
fn batches_that_cross_load_each_key_once_even_if_one_fails() {
    explore(|cache| {
        let crossing = spawn(cache, |cache| assert_batch(cache, ["b", "a"]));
        let failing = spawn(cache, |cache| {
            _ = cache.get_or_load_many(&["a", "b"], |_| Err::<[(&str, &str); 0], _>(()));
        });
        assert_batch(cache, ["a", "b"]);
        crossing.join().unwrap();
        failing.join().unwrap();
        let stats = cache.stats();
        assert_eq!((stats.inserts, stats.replacements), (2, 0));
    });
}

#[test]
fn a_shared_failure_reaches_those_who_waited_and_nobody_else() {
    explore(|cache| {
        let fail = |cache: &Cache| cache.get_or_load_shared(KEY, || Answer::Err(()));
        let sharing = [spawn(cache, fail), spawn(cache, fail)];
        assert_eq!(cache.get_or_load(KEY, || value(1)), value(1));
        let answers = sharing.map(|caller| caller.join().unwrap());
        let errors = answers.iter().filter_map(|answer| answer.as_ref().err());
        let distinct: HashSet<_> = errors.map(Arc::as_ptr).collect();
        assert_eq!(cache.stats().load_failures, distinct.len() as u64);
        assert_eq!(cache.stats().loads, 1 + distinct.len() as u64);
    });
}

#[test]
fn a_call_that_is_dropped_at_any_await_strands_nobody() {
    // Its own request takes two polls, as does the next after it has waited and taken over.
    for polls in 1..=4 {
        explore(move |cache| {
            let slowly = async |keys| {
                yield_now().await;
                echo(keys)
            };
            let single = spawn(cache, move |cache| {
                let load =
                    async { Ok::<_, ()>(slowly(vec!["a".into()]).await?.pop().map(|it| it.1)) };
                cancel_after(polls.min(2), cache.get_or_load_shared_async("a", load));
            });
            let patient = spawn(cache, |cache| assert_batch(cache, ["b", "a"]));
            cancel_after(polls, cache.get_or_load_many_async(&["a", "b"], slowly));
            single.join().unwrap();
            patient.join().unwrap();
        });
    }
}

#[test]
fn a_write_wins_over_a_refresh_and_there_is_one_refresh() {
    const HOUR: Duration = Duration::from_secs(3_600);
    let options = |builder: Builder| builder.clock(|| HOUR).refresh_ahead(HOUR);
    let answers: [fn() -> Answer; 3] = [|| value(1), || Ok(None), || Err(())];
    for answer in answers {
        explore_with(options, move |cache| {
            cache.insert(KEY, [0]).unwrap();
            cache.set_ttl(KEY, Some(HOUR));
            let others = callers(cache, answer);
            cache.insert(KEY, [2]).unwrap();
            others
                .into_iter()
                .for_each(|caller| _ = caller.join().unwrap());
            assert_eq!(cache.peek(KEY), value(2).unwrap());
            assert!(cache.stats().refreshes <= 1);
        });
    }
}
