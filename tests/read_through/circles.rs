//! Blocking loads that wait for each other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::thread;

use ringbin::Cache;

use crate::support::*;

/// Each thread loads its key, and once all are loading, needs the next thread's. Gives the panics.
fn circle(links: &[(&Cache, &'static str)]) -> Vec<String> {
    let all_loading = Barrier::new(links.len());
    let run = |at: usize| {
        let [(cache, key), (next_cache, next)] = [at, at + 1].map(|at| links[at % links.len()]);
        let load = || {
            all_loading.wait();
            next_cache.get_or_load(next, || found("taken over"))
        };
        let payload = catch_unwind(AssertUnwindSafe(|| cache.get_or_load(key, load))).err()?;
        Some(*payload.downcast::<String>().unwrap())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..links.len())
            .map(|at| scope.spawn(move || run(at)))
            .collect();
        threads
            .into_iter()
            .filter_map(|it| it.join().unwrap())
            .collect()
    })
}

#[test]
fn one_thread_of_a_circle_panics_and_names_it_and_the_others_finish() {
    for (cache, other) in caches().zip(caches()) {
        let two = [(&cache, "a"), (&cache, "b")];
        let through_two_caches = [(&cache, "x"), (&other, "y"), (&cache, "z")];
        for links in [&two[..], &through_two_caches] {
            let [message] = &circle(links)[..] else {
                panic!("not exactly one panic")
            };
            assert!(message.starts_with("recursive load") && message.contains("circle"));
            for (&(cache, key), next) in links.iter().zip(links.iter().cycle().skip(1)) {
                let link = format!("{key:?} needs {:?}", next.1);
                assert!(message.contains(&link), "{message}");
                assert_eq!(cache.peek(key).unwrap(), "taken over");
            }
        }
    }
}

#[test]
fn loads_that_wait_in_a_chain_are_left_alone() {
    fn chain(cache: &Cache, n: u8) -> Answer {
        cache.get_or_load([n], || {
            thread::yield_now();
            n.checked_sub(1).map_or(found("end"), |n| chain(cache, n))
        })
    }
    let cache = &Cache::new(1 << 20).unwrap();
    thread::scope(|scope| {
        for n in 0..8 {
            scope.spawn(move || {
                for _ in 0..300 {
                    assert_eq!(chain(cache, n), found("end"));
                    (0..=n).for_each(|n| _ = cache.remove([n]));
                }
            });
        }
    });
}

#[test]
fn a_batch_that_needs_one_of_its_own_keys_panics() {
    for cache in caches() {
        let load = |_| Ok::<_, &str>([("a", cache.get_or_load("b", unused)?.unwrap())]);
        let message = panic_message(|| _ = cache.get_or_load_many(&["a", "b"], load));
        assert!(message.contains(r#""b" needs "b""#), "{message}");
        assert_eq!(cache.get_or_load("b", || found("fine")), found("fine"));
    }
}
