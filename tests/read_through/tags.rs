//! Entries with tags.

use std::collections::HashMap;

use ringbin::{Cache, InsertError, Loaded, Lookup, TagGuard, Tagged};

use crate::guards::*;
use crate::support::*;

const NONE: &[&str] = &[];

fn pages() -> Tagged {
    Cache::new(16 << 20).unwrap().tagged("pages")
}

fn waiter(pages: &Tagged) -> Call<Lookup<TagGuard>> {
    Call::begin(pages.cache(), |cache| async move {
        cache.tagged("pages").lookup_async(KEY).await
    })
}

#[test]
fn a_tag_ends_its_own_entries_in_its_own_namespace_and_each_read_counts_once() {
    let pages = pages();
    let other = pages.cache().tagged("page");
    pages.insert("both", "1", &["a", "b", "a"]).unwrap();
    pages.insert("b", "2", &["b"]).unwrap();
    pages.insert("", "", NONE).unwrap();
    other.insert("both", "4", &["a"]).unwrap();
    assert_eq!(hit(pages.lookup("both")).key, "both");

    pages.cache().tagged("pages").invalidate("a");
    assert_eq!(
        ["both", "b", ""].map(|key| pages.get(key)),
        [None, Some("2".into()), Some("".into())]
    );
    assert_eq!(other.get("both").unwrap(), "4");
    assert_eq!(miss(pages.lookup("both")).insert("5", &["a"]), "5");
    assert_eq!(pages.get("both").unwrap(), "5");
    assert_eq!(
        (pages.cache().stats().hits, pages.cache().stats().misses),
        (5, 2)
    );

    pages.invalidate("b");
    assert_eq!(
        ["both", "both", "b"].map(|key| pages.remove(key)),
        [true, false, false]
    );
}

#[test]
fn a_load_that_began_before_an_invalidation_is_neither_stored_nor_shared() {
    for (has_had_it, loses_token) in [(false, false), (true, false), (false, true), (true, true)] {
        let pages = pages();
        if has_had_it {
            pages.insert("other", "", &["tag"]).unwrap();
        }
        let (guard, mut early) = (miss(pages.lookup(KEY)), waiter(&pages));
        pages.invalidate("tag");
        if loses_token {
            pages
                .cache()
                .remove_keys(|key| !key.ends_with(KEY.as_bytes()));
        }
        let mut late = waiter(&pages);
        assert_eq!(guard.insert("old", &["unrelated", "tag"]), "old");
        assert_eq!(pages.get(KEY), None);

        let guard = miss(ready(&mut late));
        assert!(early.poll().is_pending());
        guard.insert("new", &["tag"]);
        assert_eq!(hit(ready(&mut early)).value, "new");
    }
}

#[test]
fn other_tags_cost_no_entry_and_no_load() {
    let pages = pages();
    let name = |number: u32| [number.to_le_bytes()];
    (0..500).for_each(|it| pages.insert(name(it)[0], "entry", &name(it)).unwrap());
    let guards: Vec<_> = (500..1_000)
        .map(|it| (it, miss(pages.lookup(name(it)[0]))))
        .collect();
    (1_000..11_000).for_each(|it| pages.invalidate(name(it)[0]));
    pages.cache().tagged("other").invalidate(name(500)[0]);
    for (number, guard) in guards {
        guard.insert("load", &name(number));
    }
    assert!((0..1_000).all(|it| pages.get(name(it)[0]).is_some()));
}

#[test]
fn a_load_that_outlasts_the_journal_is_not_stored() {
    let pages = Cache::new(1 << 20).unwrap().tagged("pages");
    let guard = miss(pages.lookup(KEY));
    pages.invalidate("tag");
    (0..5_000_u32).for_each(|other| pages.invalidate(other.to_le_bytes()));
    guard.insert("old", &["tag"]);
    assert_eq!(pages.get(KEY), None);
}

#[test]
fn a_tag_outlasts_the_default_time_to_live_and_an_entry_can_be_revalidated() {
    let (cache, set_time) = timed(Cache::builder(1 << 20).time_to_live(SECOND));
    let pages = cache.tagged("pages");
    let page = Loaded::with_ttl("old", 100 * SECOND).refresh_after(50 * SECOND);
    pages.insert(KEY, page, &["tag"]).unwrap();
    set_time(50);
    let (old, guard) = stale(pages.lookup(KEY));
    assert_eq!((&old.value[..], old.ttl), (&b"old"[..], Some(50 * SECOND)));
    guard.insert("new", &["tag"]);
    assert_eq!(pages.get(KEY).unwrap(), "new");
}

#[test]
fn a_large_value_is_shared_and_one_too_large_removes_the_old() {
    let (pages, long) = (pages(), [b'k'; 1_000]);
    let given = miss(pages.lookup(long)).insert(vec![1; 50_000], &[long]);
    assert_eq!(
        (given.len(), given.as_ptr()),
        (50_000, pages.get(long).unwrap().as_ptr())
    );
    let refused = pages.insert(long, vec![2; 16 << 20], NONE);
    assert!(matches!(refused, Err(InsertError::TooLarge { .. })));
    assert_eq!(pages.get(long), None);

    let nowhere = Cache::disabled().tagged("pages");
    assert_eq!(miss(nowhere.lookup(KEY)).insert("value", &["tag"]), "value");
    assert_eq!(nowhere.get(KEY), None);
}

/// The model knows which value each key may give. A small cache loses entries and tokens all the time.
#[test]
fn no_mix_of_calls_gives_a_value_that_an_invalidation_has_ended() {
    for (seed, builder) in builders().enumerate() {
        let (pages, mut rng) = (
            builder.build().unwrap().tagged("pages"),
            fastrand::Rng::with_seed(seed as u64),
        );
        let (mut valid, mut loading, mut hits) = (HashMap::new(), HashMap::new(), 0);
        for turn in 0..20_000_u32 {
            let (key, tags) = ([rng.u8(..)], [[rng.u8(..60)], [rng.u8(..60)]]);
            let value = turn.to_le_bytes().repeat(rng.usize(1..20).pow(3));
            match rng.u8(..40) {
                0 => {
                    pages.invalidate(tags[0]);
                    valid.retain(|_, (_, own): &mut (_, [_; 2])| !own.contains(&tags[0]));
                    (loading.values_mut())
                        .for_each(|(_, ended): &mut (_, Vec<_>)| ended.push(tags[0]));
                }
                1..8 if !loading.contains_key(&key) => {
                    pages.insert(key, value.clone(), &tags).unwrap();
                    valid.insert(key, (value, tags));
                }
                8..24 => match loading.remove(&key) {
                    Some((guard, ended)) => {
                        TagGuard::insert(guard, value.clone(), &tags);
                        if !tags.iter().any(|tag| ended.contains(tag)) {
                            valid.insert(key, (value, tags));
                        }
                    }
                    None => {
                        if let Lookup::Miss(guard) = pages.lookup(key) {
                            loading.insert(key, (guard, Vec::new()));
                        }
                    }
                },
                _ => {
                    let Some(found) = pages.get(key) else {
                        continue;
                    };
                    assert!(
                        valid.get(&key).is_some_and(|it| it.0 == found),
                        "turn {turn}"
                    );
                    hits += 1;
                }
            }
        }
        assert!(hits > 500 && pages.cache().stats().evictions > 0, "{hits}");
    }
}

#[test]
fn to_invalidate_tags_that_nothing_has_evicts_nothing_and_a_few_tags_cost_no_load_however_often() {
    let builder = Cache::builder(1 << 20)
        .max_entries(1_000)
        .policy(ringbin::Policy::Lru);
    let pages = builder.build().unwrap().tagged("pages");
    (0..400_u32).for_each(|key| pages.insert(key.to_le_bytes(), "", &["tag"]).unwrap());
    let guard = miss(pages.lookup(KEY));
    (0..50_000_u32).for_each(|turn| pages.invalidate((turn % 1_000).to_le_bytes()));
    guard.insert("loaded", &["tag"]);
    assert_eq!(
        (pages.cache().stats().evictions, pages.get(KEY).is_some()),
        (0, true)
    );
}

#[test]
fn a_disabled_cache_shares_a_load_unless_its_tag_is_invalidated() {
    let pages = Cache::disabled().tagged("pages");
    let (guard, mut early, mut late) = (miss(pages.lookup(KEY)), waiter(&pages), waiter(&pages));
    guard.insert("value", &["tag"]);
    assert_eq!(hit(ready(&mut early)).value, "value");
    pages.invalidate("tag");
    miss(ready(&mut late)).pass();
}

/// The clock is read between the check of an entry's tags and the beginning of its refresh.
#[test]
fn an_entry_that_is_invalidated_during_its_lookup_is_not_offered_for_revalidation() {
    use std::sync::{Arc, Mutex};
    let (meddler, now) = (
        Arc::new(Mutex::new(None::<Tagged>)),
        Arc::new(Mutex::new(SECOND)),
    );
    let (inside, time) = (Arc::clone(&meddler), Arc::clone(&now));
    let cache = Cache::builder(1 << 20).clock(move || {
        let pages = inside.lock().unwrap().take();
        pages.inspect(|pages| pages.invalidate("tag"));
        *time.lock().unwrap()
    });
    let pages = cache.build().unwrap().tagged("pages");
    (pages.insert(KEY, Loaded::from("old").refresh_after(SECOND), &["tag"])).unwrap();
    *now.lock().unwrap() *= 5;
    *meddler.lock().unwrap() = Some(pages.clone());
    match pages.lookup(KEY) {
        Lookup::Stale(old, guard) => _ = guard.insert(old.value, &["tag"]),
        other => miss(other).pass(),
    }
    assert_eq!(pages.get(KEY), None);
}
