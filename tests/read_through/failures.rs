//! One failure for many callers, and calls that cannot fail.

use std::future::pending;
use std::sync::Arc;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use ringbin::{Bytes, Cache};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::*;

type Shared<E> = Call<Result<Option<Bytes>, Arc<E>>>;

fn shared<E: Send + Sync + 'static>(
    cache: &Cache,
    load: impl Future<Output = Result<Option<Bytes>, E>> + Send + 'static,
) -> Shared<E> {
    Call::begin(cache, async |it| {
        it.get_or_load_shared_async(KEY, load).await
    })
}

#[tokio::test(start_paused = true)]
async fn a_hundred_callers_of_a_failing_source_make_one_query_and_wait_for_one() {
    const DELAY: Duration = Duration::from_millis(50);
    for cache in caches() {
        let (start, mut callers) = (Instant::now(), JoinSet::new());
        for cache in vec![cache.clone(); 100] {
            let query = async {
                sleep(DELAY).await;
                Answer::Err("down")
            };
            callers.spawn(async move { cache.get_or_load_shared_async(KEY, query).await });
        }
        let answers = callers.join_all().await.into_iter();
        let errors: Vec<_> = answers.map(Result::unwrap_err).collect();
        assert!(errors.iter().all(|error| Arc::ptr_eq(error, &errors[0])));
        let stats = cache.stats();
        assert_eq!(
            (stats.misses, stats.loads, stats.load_failures),
            (100, 1, 1)
        );
        assert_eq!(start.elapsed(), DELAY);
        let next = cache.get_or_load_shared(KEY, || found("up"));
        assert_eq!(next, Ok(Some("up".into())), "the error was cached");
    }
}

#[test]
fn blocking_callers_share_a_failure_even_if_a_write_has_cancelled_the_load() {
    for cache in caches() {
        let (fail, failure) = oneshot::channel();
        let mut leader = shared(&cache, async { Err(failure.await.unwrap()) });
        let mut waiter = shared(&cache, async { unused() });
        thread::scope(|scope| {
            let call = || cache.get_or_load_shared(KEY, || Answer::Err("down"));
            for _ in 0..WAITERS {
                scope.spawn(move || assert_eq!(call(), Err("down".into())));
            }
            await_misses(&cache, WAITERS + 2);
            cache.remove(KEY);
            fail.send("down").unwrap();
            assert_eq!(leader.poll(), Poll::Ready(Err("down".into())));
        });
        assert_eq!(waiter.poll(), Poll::Ready(Err("down".into())));
    }
}

#[test]
fn an_error_reaches_only_the_same_call_with_the_same_type() {
    for cache in caches() {
        let (fail, failure) = oneshot::channel();
        let mut leader = shared(&cache, async { Err::<_, &str>(failure.await.unwrap()) });
        let mut other_type = shared(&cache, async { Err(7) });
        let mut other_call = Call::pending(&cache, async { Err("own") });
        fail.send("down").unwrap();
        assert_eq!(leader.poll(), Poll::Ready(Err("down".into())));
        assert_eq!(other_type.poll(), Poll::Ready(Err(7.into())));
        assert_eq!(other_call.poll(), Poll::Ready(Err("own")));

        let finish = blocked_load(&cache);
        let mut waiter = shared(&cache, async { found("mine") });
        finish(Err("not for sharing"));
        assert_eq!(waiter.poll(), Poll::Ready(Ok(Some("mine".into()))));
    }
}

#[test]
fn errors_panics_and_dropped_loads_are_counted_as_failures() {
    for cache in caches() {
        assert_eq!(cache.get_or_load(KEY, || Answer::Ok(None)), Ok(None));
        assert_eq!(cache.stats().load_failures, 0);
        cache.get_or_load(KEY, || Answer::Err("down")).unwrap_err();
        panic_message(|| _ = cache.get_or_load(KEY, unused));
        let leader = Call::pending(&cache, pending());
        drop((Call::pending(&cache, pending()), leader));
        let stats = cache.stats();
        assert_eq!((stats.loads, stats.load_failures), (4, 3));
    }
}

#[test]
fn get_or_insert_with_shares_a_value_but_makes_its_own_after_none_or_an_error() {
    for (answer, expected) in [
        (found("theirs"), "theirs"),
        (Ok(None), "own"),
        (Err(""), "own"),
    ] {
        for cache in caches() {
            let finish = blocked_load(&cache);
            let call = async |it: Cache| it.get_or_insert_with_async(KEY, async { *b"own" }).await;
            let mut waiter = Call::begin(&cache, call);
            finish(answer.clone());
            assert_eq!(waiter.poll(), Poll::Ready(expected.into()));
            assert_eq!(cache.get_or_insert_with(KEY, || b"later"), expected);
            let stats = cache.stats();
            assert_eq!((stats.hits, stats.misses), (1, 2));
        }
    }
}
