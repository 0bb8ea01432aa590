//! Who loads when a load is abandoned.

use std::future::pending;
use std::task::Poll;
use std::time::Duration;

use ringbin::Cache;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn callers_with_a_timeout_are_served_within_one_of_a_stalled_source_recovering() {
    let ms = Duration::from_millis;
    let (patience, query_time, gap) = (ms(200), ms(50), ms(10));
    for cache in caches() {
        let (recovery, mut callers) = (Instant::now() + ms(1_000), JoinSet::new());
        for cache in vec![cache; 300] {
            let query = async move {
                if Instant::now() < recovery {
                    pending::<()>().await;
                }
                sleep(query_time).await;
                found("value")
            };
            callers.spawn(async move {
                let answer = timeout(patience, cache.get_or_load_async(KEY, query)).await;
                (answer.is_ok(), Instant::now())
            });
            sleep(gap).await;
        }
        let ends = callers.join_all().await;
        let last_timeout = ends.iter().filter(|end| !end.0).map(|end| end.1).max();
        assert!(last_timeout.unwrap() <= recovery + patience + query_time);
    }
}

#[test]
fn the_last_waiter_takes_over_though_earlier_ones_are_polled_first() {
    for cache in caches() {
        let leader = Call::pending(&cache, pending());
        let mut first = Call::pending(&cache, async { unused() });
        let mut second = Call::pending(&cache, async { found("second") });
        let [mut third, gone] = [(); 2].map(|()| Call::pending(&cache, pending()));
        drop((leader, gone));
        assert!(first.poll().is_pending() && second.poll().is_pending());
        assert!(third.poll().is_pending());
        assert_eq!(cache.stats().loads, 2);

        drop(third);
        assert!(first.poll().is_pending());
        assert_eq!(second.poll(), Poll::Ready(found("second")));
        assert_eq!(first.poll(), Poll::Ready(found("second")));
    }
}

#[test]
fn a_caller_that_comes_while_nobody_leads_takes_over_and_serves_the_waiters() {
    for cache in caches() {
        let leader = Call::pending(&cache, pending());
        let mut waiter = Call::pending(&cache, async { unused() });
        drop(leader);
        assert_eq!(cache.get_or_load(KEY, || found("new")), found("new"));
        assert_eq!(waiter.poll(), Poll::Ready(found("new")));
    }
}

#[tokio::test]
async fn a_last_waiter_that_nobody_polls_is_passed_over() {
    let cache = Cache::new(1 << 20).unwrap();
    let leader = Call::pending(&cache, pending());
    let waiter = Call::pending(&cache, async { found("earlier") });
    let mut idle = Call::pending(&cache, async { unused() });
    drop(leader);
    assert_eq!(waiter.0.await, found("earlier"));
    assert_eq!(idle.poll(), Poll::Ready(found("earlier")));
}

#[test]
fn a_write_wins_over_a_load_that_is_between_leaders() {
    for cache in caches() {
        let leader = Call::pending(&cache, pending());
        let mut waiters = [(); 2].map(|()| Call::pending(&cache, async { unused() }));
        drop(leader);
        cache.insert(KEY, "written").unwrap();
        for waiter in waiters.iter_mut().rev() {
            assert_eq!(waiter.poll(), Poll::Ready(found("written")));
        }
    }
}
