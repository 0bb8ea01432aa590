//! Reloading ahead of a deadline.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;
use std::time::Duration;

use ringbin::{Builder, Bytes, Cache, Loaded, Update};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::*;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const LIFE: u64 = 60_000;
const WINDOW: u64 = 10_000;
/// The first moment within the window of an entry that was written at zero.
const DUE: u64 = LIFE - WINDOW;

/// A cache in which `KEY` was written at zero, and the way to set its clock.
fn timed(builder: Builder) -> (Cache, impl Fn(u64)) {
    let now = Arc::new(AtomicU64::new(0));
    let read = Arc::clone(&now);
    let builder = builder.clock(move || ms(read.load(SeqCst)));
    let cache = builder.refresh_ahead(ms(WINDOW)).build().unwrap();
    cache.insert_with_ttl(KEY, "old", ms(LIFE)).unwrap();
    (cache, move |millis| now.store(millis, SeqCst))
}

fn ageing() -> impl Iterator<Item = (Cache, impl Fn(u64))> {
    // With no default lifetime, a call reads the clock only when it finds that it must.
    let with_default = builders().map(|builder| builder.time_to_live(ms(LIFE)));
    let caches = builders().chain(with_default).map(timed);
    caches.inspect(|(_, set_time)| set_time(DUE))
}

#[tokio::test(start_paused = true)]
async fn of_a_hot_keys_callers_one_waits_for_each_lifetime() {
    for builder in builders() {
        let start = Instant::now();
        let builder = builder
            .clock(move || start.elapsed())
            .time_to_live(ms(1_000));
        let cache = builder.refresh_ahead(ms(300)).build().unwrap();
        cache.insert(KEY, "value").unwrap();
        let mut callers = JoinSet::new();
        for cache in vec![cache.clone(); 390] {
            let query = async {
                sleep(ms(100)).await;
                found("value")
            };
            callers.spawn(async move {
                let asked = Instant::now();
                assert_eq!(cache.get_or_load_async(KEY, query).await, found("value"));
                asked.elapsed() > Duration::ZERO
            });
            sleep(ms(10)).await;
        }
        let waited = callers
            .join_all()
            .await
            .into_iter()
            .filter(|&waited| waited);
        let stats = cache.stats();
        assert_eq!((waited.count(), stats.refreshes, stats.misses), (4, 4, 0));
    }
}

#[test]
fn the_first_loading_hit_within_the_window_refreshes_and_others_get_the_old_value() {
    for (cache, set_time) in builders().map(|builder| timed(builder.time_to_live(ms(LIFE)))) {
        set_time(DUE - 1);
        assert_eq!(cache.get_or_load(KEY, unused), found("old"));
        set_time(DUE);
        assert_eq!(cache.get(KEY).unwrap(), "old");
        let finish = blocked_load(&cache);
        assert_eq!(cache.get_or_load(KEY, unused), found("old"));
        finish(found("new"));
        assert_eq!(cache.get_or_load(KEY, unused), found("new"));
        assert_eq!(cache.ttl(KEY), Some(Some(ms(LIFE))));
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.loads, stats.refreshes),
            (5, 0, 1, 1)
        );
    }
}

#[test]
fn every_loading_call_refreshes_entries_of_every_size() {
    let calls: [fn(&Cache) -> Option<Bytes>; 4] = [
        |cache| cache.get_or_load_shared(KEY, || found("new")).unwrap(),
        |cache| Some(cache.get_or_insert_with(KEY, || "new")),
        |cache| {
            cache
                .clone()
                .with_loader(|_: &[u8]| found("new"))
                .get(KEY)
                .unwrap()
        },
        |cache| {
            let values = cache.get_or_load_many(&[KEY, KEY], |_| Ok::<_, ()>([(KEY, "new")]));
            values.unwrap().remove(1)
        },
    ];
    for (call, len) in calls
        .iter()
        .flat_map(|call| [1, 10_000, 1 << 20].map(|len| (call, len)))
    {
        let (cache, set_time) = timed(Cache::builder(16 << 20));
        cache.insert_with_ttl(KEY, vec![0; len], ms(LIFE)).unwrap();
        set_time(DUE);
        assert_eq!(call(&cache).unwrap(), "new");
        assert_eq!(cache.peek(KEY).unwrap(), "new");
    }
}

#[test]
fn a_failed_refresh_gives_the_old_value_and_waits_a_tenth_of_the_window() {
    let failures: [fn(&Cache); 5] = [
        |cache| assert_eq!(cache.get_or_load(KEY, || Answer::Err("down")), found("old")),
        |cache| {
            assert!(
                cache
                    .get_or_load_shared(KEY, || Answer::Err("down"))
                    .is_ok()
            )
        },
        |cache| {
            assert!(
                cache
                    .get_or_load_many(&[KEY], |_| Err::<[(&str, &str); 0], _>(()))
                    .is_ok()
            )
        },
        |cache| _ = panic_message(|| _ = cache.get_or_load(KEY, unused)),
        |cache| drop(Call::pending(cache, pending())),
    ];
    for fail in failures {
        for (cache, set_time) in ageing() {
            fail(&cache);
            set_time(DUE + WINDOW / 10 - 1);
            assert_eq!(cache.get_or_load(KEY, unused), found("old"));
            set_time(DUE + WINDOW / 10);
            assert_eq!(cache.get_or_load(KEY, || found("new")), found("new"));
            let stats = cache.stats();
            assert_eq!((stats.refreshes, stats.load_failures), (2, 1));
        }
    }
}

#[test]
fn the_pause_runs_from_the_failure_and_holds_back_no_other_key() {
    for (cache, set_time) in builders().map(timed) {
        cache.insert_with_ttl("other", "old", ms(LIFE)).unwrap();
        set_time(DUE);
        let slow_failure = || {
            set_time(DUE + 5_000);
            Answer::Err("down")
        };
        assert_eq!(cache.get_or_load(KEY, slow_failure), found("old"));
        assert_eq!(cache.get_or_load(KEY, unused), found("old"));
        assert_eq!(cache.get_or_load("other", || found("new")), found("new"));
    }
}

#[test]
fn a_source_that_is_down_is_not_asked_for_every_key_that_is_due() {
    let (cache, set_time) = timed(Cache::builder(1 << 20).segments(1));
    let keys = || (0..5_000_u32).map(u32::to_le_bytes);
    keys().for_each(|key| cache.insert_with_ttl(key, "old", ms(LIFE)).unwrap());
    set_time(DUE);
    for key in keys() {
        assert_eq!(cache.get_or_load(key, || Answer::Err("down")), found("old"));
    }
    assert_eq!(cache.stats().refreshes, 256);
    set_time(DUE + WINDOW / 10);
    assert!(keys().all(|key| cache.get_or_load(key, || found("new")) == found("new")));
}

#[test]
fn a_refresh_that_finds_nothing_or_too_much_removes_the_entry() {
    for answer in [None, Some(Bytes::from(vec![0; 1 << 20]))] {
        for (cache, _) in ageing() {
            assert_eq!(
                cache.get_or_load(KEY, || Answer::Ok(answer.clone())),
                Ok(answer.clone())
            );
            assert_eq!((cache.len(), cache.stats().removals), (0, 1));
        }
    }
}

#[test]
fn a_write_or_removal_wins_over_a_refresh() {
    for answer in [found("stale"), Ok(None)] {
        for ((written, _), (removed, _)) in ageing().zip(ageing()) {
            let finishes = [&written, &removed].map(blocked_load);
            written.insert(KEY, "written").unwrap();
            removed.remove(KEY);
            finishes
                .into_iter()
                .for_each(|finish| finish(answer.clone()));
            assert_eq!(
                (written.peek(KEY), removed.peek(KEY)),
                (Some("written".into()), None)
            );
        }
    }
}

#[test]
fn callers_that_miss_during_a_refresh_wait_for_it() {
    for (cache, set_time) in ageing() {
        let finish = blocked_load(&cache);
        set_time(LIFE);
        let mut waiter = Call::pending(&cache, async { unused() });
        finish(found("new"));
        assert_eq!(waiter.poll(), Poll::Ready(found("new")));
    }
}

#[test]
fn idle_deadlines_and_entries_that_never_expire_cause_no_refresh() {
    for (cache, set_time) in builders().map(|builder| timed(builder.time_to_idle(ms(WINDOW * 2)))) {
        cache.insert(KEY, "old").unwrap();
        for turn in 1..10 {
            set_time(turn * (WINDOW * 2 - 1));
            assert_eq!(cache.get_or_load(KEY, unused), found("old"));
        }
    }
}

#[test]
fn an_idle_time_shorter_than_the_window_causes_no_refresh() {
    const IDLE: u64 = WINDOW / 2;
    for (cache, set_time) in builders().map(|builder| timed(builder.time_to_idle(ms(IDLE)))) {
        cache.insert("lasting", "old").unwrap();
        for now in (0..DUE).step_by(IDLE as usize - 1) {
            set_time(now);
            for key in [KEY, "lasting"] {
                assert_eq!(cache.get_or_load(key, unused), found("old"));
            }
        }
    }
}

#[test]
fn an_entry_that_lives_no_longer_than_the_window_is_not_refreshed() {
    for (cache, set_time) in builders().map(timed) {
        set_time(LIFE - 100);
        let brief = |life| move || Ok(Some(Loaded::with_ttl("brief", ms(life))));
        cache.insert_with_ttl("written", "brief", ms(1)).unwrap();
        assert_eq!(cache.get_or_load("loaded", brief(WINDOW)), found("brief"));
        // Theirs are no reason to pass this one over.
        assert_eq!(cache.get_or_load(KEY, brief(50)), found("brief"));
        for key in [KEY, "written", "loaded"] {
            assert_eq!(cache.get_or_load(key, unused), found("brief"));
        }
    }
}

#[test]
fn any_window_will_do() {
    for window in [Duration::ZERO, Duration::from_nanos(1), Duration::MAX] {
        for life in [ms(LIFE), Duration::MAX] {
            let builder = Cache::builder(1 << 20).time_to_live(life);
            let cache = builder.refresh_ahead(window).build().unwrap();
            assert_eq!(cache.get_or_load(KEY, || found("value")), found("value"));
            assert_eq!(cache.get_or_load(KEY, unused), found("value"));
        }
    }
}

#[test]
fn each_entry_goes_by_its_own_life_however_many_are_short() {
    let (cache, set_time) = timed(Cache::builder(4 << 20));
    let keys = || (0..20_000_u32).map(u32::to_le_bytes);
    set_time(DUE);
    keys().for_each(|key| cache.insert_with_ttl(key, "brief", ms(WINDOW)).unwrap());
    // Neither makes a life longer or shorter.
    let [first, second] = [0, 1].map(u32::to_le_bytes);
    for key in [KEY.as_bytes(), &first] {
        cache.update(key, |_| Update::Set("brief".into())).unwrap();
    }
    assert!(keys().all(|key| cache.get_or_load(key, unused) == found("brief")));
    assert_eq!(cache.get_or_load(KEY, || found("new")), found("new"));

    cache.set_ttl(second, Some(ms(LIFE)));
    set_time(DUE + DUE);
    assert_eq!(cache.get_or_load(second, || found("new")), found("new"));
}

#[test]
fn a_new_deadline_wins_over_a_refresh() {
    for (cache, _) in ageing() {
        let finish = blocked_load(&cache);
        cache.set_ttl(KEY, Some(ms(5)));
        finish(found("new"));
        assert_eq!(cache.ttl(KEY), Some(Some(ms(5))));
    }
}

#[test]
fn every_key_of_a_large_batch_rests_from_when_it_panicked() {
    let (cache, set_time) = timed(Cache::builder(1 << 20).segments(1));
    let keys: Vec<_> = (0..1_000_u32).map(u32::to_le_bytes).collect();
    keys.iter()
        .for_each(|key| cache.insert_with_ttl(key, "old", ms(LIFE)).unwrap());
    set_time(DUE);
    let load = |_| -> Result<[(&str, &str); 0], ()> {
        set_time(DUE + WINDOW / 2);
        panic!("loader")
    };
    panic_message(|| _ = cache.get_or_load_many(&keys, load));
    assert!(
        keys.iter()
            .all(|key| cache.get_or_load(key, unused) == found("old"))
    );
}
