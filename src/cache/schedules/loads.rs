//! The hand-over between leaders, waiters and writers.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use bytes::Bytes;
use shuttle::future::block_on;
use shuttle::sync::atomic::AtomicU8;
use shuttle::thread::JoinHandle;

use super::explore::{explore, spawn};
use crate::{Cache, Update};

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
        block_on(async {
            let mut call = pin!(cache.get_or_load_async(KEY, pending::<Answer>()));
            poll_fn(|context| Poll::Ready(_ = call.as_mut().poll(context))).await;
        });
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
