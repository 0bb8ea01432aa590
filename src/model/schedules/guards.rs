//! Guards that are dropped, passed and moved, and tags that are invalidated meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use shuttle::future::block_on;
use shuttle::sync::Barrier;
use shuttle::sync::atomic::AtomicU8;

use super::explore::{explore, spawn};
use crate::{Cache, Guard, Lookup, Tagged};

const KEY: &str = "key";

fn guard(cache: &Cache) -> Guard {
    match cache.lookup(KEY) {
        Lookup::Miss(guard) => guard,
        other => panic!("{other:?}"),
    }
}

fn fetch(lookup: Lookup, load: impl FnOnce() -> u8) -> Bytes {
    match lookup {
        Lookup::Hit(entry) => entry.value,
        Lookup::Stale(_, guard) | Lookup::Miss(guard) => guard.insert([load()]),
    }
}

#[test]
fn a_guard_that_is_moved_and_then_used_or_dropped_strands_nobody() {
    for drops in [false, true] {
        explore(move |cache| {
            let first = guard(cache);
            let others = [
                spawn(cache, |cache| fetch(cache.lookup(KEY), || 2)),
                spawn(cache, |cache| {
                    fetch(block_on(cache.lookup_async(KEY)), || 2)
                }),
            ];
            let holder = spawn(cache, move |_| (!drops).then(|| first.insert([1])));
            holder.join().unwrap();
            let served = others.map(|it| it.join().unwrap()[0]);
            assert_eq!(served, [1 + u8::from(drops); 2]);
            let stats = cache.stats();
            assert_eq!(
                (stats.loads, stats.load_failures),
                (1 + u64::from(drops), drops.into())
            );
        });
    }
}

#[test]
fn after_a_pass_the_waiters_hold_their_guards_at_once_and_leave_nothing_behind() {
    use std::task::{Context, Waker};
    explore(|cache| {
        let (first, both) = (guard(cache), Arc::new(Barrier::new(2)));
        let waiters = [(); 2].map(|()| {
            let (own, both) = (cache.clone(), Arc::clone(&both));
            let mut lookup = Box::pin(async move { own.lookup_async(KEY).await });
            assert!(
                (lookup
                    .as_mut()
                    .poll(&mut Context::from_waker(Waker::noop())))
                .is_pending()
            );
            spawn(cache, move |_| {
                let Lookup::Miss(guard) = block_on(lookup) else {
                    panic!("a shared answer")
                };
                both.wait();
                guard.pass();
            })
        });
        first.pass();
        waiters.into_iter().for_each(|it| it.join().unwrap());
        assert_eq!((cache.len(), cache.room_for_flights()), (0, 0));
    });
}

#[test]
fn a_write_wins_over_every_guard_that_came_before_it() {
    let writers: [fn(&Cache); 3] = [
        |it| it.insert(KEY, [2]).unwrap(),
        |it| _ = it.remove(KEY),
        Cache::clear,
    ];
    for write in writers {
        explore(move |cache| {
            let (first, source) = (guard(cache), Arc::new(AtomicU8::new(1)));
            let others = [(); 2].map(|()| {
                let source = Arc::clone(&source);
                spawn(cache, move |cache| {
                    fetch(cache.lookup(KEY), || source.load(SeqCst))
                })
            });
            let passer = spawn(cache, |_| first.pass());
            source.store(2, SeqCst);
            write(cache);
            assert_eq!(fetch(cache.lookup(KEY), || 2)[0], 2);
            passer.join().unwrap();
            others.into_iter().for_each(|it| _ = it.join().unwrap());
            assert!(cache.peek(KEY).is_none_or(|it| it[0] == 2));
        });
    }
}

#[test]
fn once_a_tag_is_invalidated_nobody_gets_a_value_that_was_read_before() {
    fn fetch(pages: &Tagged, source: &AtomicU8) -> u8 {
        match pages.lookup(KEY) {
            Lookup::Hit(entry) => entry.value[0],
            Lookup::Stale(_, guard) | Lookup::Miss(guard) => {
                guard.insert([source.load(SeqCst)], &["tag"])[0]
            }
        }
    }
    // The token may be lost at any time, as by eviction.
    for is_lost in [false, true] {
        explore(move |cache| {
            let (pages, source) = (cache.tagged("pages"), Arc::new(AtomicU8::new(1)));
            let others = [(); 2].map(|()| {
                let source = Arc::clone(&source);
                spawn(cache, move |cache| fetch(&cache.tagged("pages"), &source))
            });
            source.store(2, SeqCst);
            pages.invalidate("tag");
            if is_lost {
                cache.remove_keys(|key| !key.ends_with(KEY.as_bytes()));
            }
            assert_eq!(fetch(&pages, &source), 2);
            others.into_iter().for_each(|it| _ = it.join().unwrap());
            assert!(pages.get(KEY).is_none_or(|it| it[0] == 2));
        });
    }
}
