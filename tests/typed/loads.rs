//! Typed reads through to a source.

use std::sync::Arc;
use std::time::Duration;

use ringbin::Cache;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

async fn slowly<T>(answer: Result<Option<T>, ()>) -> Result<Option<T>, ()> {
    sleep(SECOND).await;
    answer
}

#[tokio::test(start_paused = true)]
async fn callers_share_one_failure_one_absence_and_one_value() {
    let table = cache().typed::<str, String>("");
    for (answer, loads) in [Err(()), Ok(None), Ok(Some("Ada".into()))]
        .into_iter()
        .zip(1..)
    {
        let mut callers = JoinSet::new();
        for (table, answer) in vec![(table.clone(), answer.clone()); 20] {
            callers.spawn(async move { table.get_or_load_async("key", slowly(answer)).await });
        }
        assert_eq!(callers.join_all().await, vec![answer.map_err(Arc::new); 20]);
        assert_eq!(table.cache().stats().loads, loads);
    }
    assert_eq!(table.get_or_load("key", never), Ok(Some("Ada".into())));
}

#[tokio::test(start_paused = true)]
async fn one_loader_replaces_a_value_that_does_not_decode() {
    for answer in [Some(7), None] {
        let cache = cache();
        cache
            .typed::<u8, String>("")
            .insert(&1, &"text".into())
            .unwrap();
        let table = cache.typed::<u8, u32>("");
        let call = || table.get_or_load_async(&1, slowly(Ok(answer)));
        assert_eq!(tokio::join!(call(), call()), (Ok(answer), Ok(answer)));
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.undecodable, stats.loads),
            (0, 2, 2, 1)
        );
        assert_eq!((table.get(&1), cache.len()), (answer, answer.iter().len()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_cannot_use_the_answer_loads_its_own() {
    let cache = cache();
    let (evens, texts) = (cache.typed::<u8, Even>(""), cache.typed::<u8, String>(""));
    let even = |n| evens.get_or_load_async(&1, slowly(Ok(Some(Even(n)))));
    let text = texts.get_or_load_async(&1, slowly(Ok(Some("text".into()))));
    // The first cannot be encoded, and the others cannot decode each other's.
    let answers = tokio::join!(even(1), even(2), text);
    assert_eq!(
        answers,
        (
            Ok(Some(Even(1))),
            Ok(Some(Even(2))),
            Ok(Some("text".into()))
        )
    );
    let stats = cache.stats();
    assert_eq!(
        (stats.loads, stats.load_failures, stats.rejections),
        (3, 0, 1)
    );
}

#[test]
fn clearing_a_namespace_wins_over_its_own_loads_only() {
    let cache = cache();
    let [ours, theirs] = ["ours", "theirs"].map(|name| cache.typed::<u8, u8>(name));
    let inner = || {
        ours.clear();
        Ok::<_, ()>(Some(1))
    };
    assert_eq!(
        theirs.get_or_load(&1, || ours.get_or_load(&1, inner)),
        Ok(Some(1))
    );
    assert_eq!((ours.get(&1), theirs.get(&1)), (None, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn typed_entries_are_refreshed() {
    let start = Instant::now();
    let builder = Cache::builder(1 << 20).clock(move || start.elapsed());
    let cache = builder
        .time_to_live(60 * SECOND)
        .refresh_ahead(20 * SECOND)
        .build();
    let table = cache.unwrap().typed::<u8, u8>("");
    table.insert(&1, &1).unwrap();
    sleep(45 * SECOND).await;
    let call = |answer| table.get_or_load_async(&1, slowly(answer));
    assert_eq!(call(Err(())).await, Ok(Some(1)));
    sleep(2 * SECOND).await;
    assert_eq!(
        tokio::join!(call(Ok(Some(2))), call(Ok(Some(3)))),
        (Ok(Some(2)), Ok(Some(1)))
    );
    assert_eq!(table.get(&1), Some(2));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_takes_over_also_removes_a_value_that_does_not_decode() {
    let cache = cache();
    cache.typed::<u8, ()>("").insert(&1, &()).unwrap();
    let table = cache.typed::<u8, u32>("");
    let call = || table.get_or_load_async(&1, slowly(Ok(None)));
    let (dropped, answer) = tokio::join!(tokio::time::timeout(SECOND / 2, call()), call());
    assert!(dropped.is_err() && answer == Ok(None) && cache.is_empty());
}
