//! When a segment's index changes its size, and when it is left alone.

use std::ops::Range;

use ringbin::Cache;

use crate::common::*;

const CAPACITY: usize = 256 * KIB;

/// Writes `tenths` of the capacity in new entries, and gives each size that the index moves to.
fn moves(cache: &Cache, tenths: usize, lens: Range<usize>) -> Vec<u64> {
    let stats = cache.stats();
    let (mut rng, mut sizes) = (fastrand::Rng::with_seed(1), vec![stats.index_bytes]);
    let count = CAPACITY * tenths / 10 / (key(0).len() + lens.start.midpoint(lens.end));
    for number in (stats.inserts as usize..).take(count) {
        insert_all(cache, [number], rng.usize(lens.clone()));
        sizes.push(cache.stats().index_bytes);
    }
    sizes.dedup();
    sizes.split_off(1)
}

/// Empty caches, each with the index that suits values of `len`.
fn suited_to(len: usize) -> impl Iterator<Item = Cache> {
    caches(CAPACITY).inspect(move |cache| {
        moves(cache, 30, len..len + 1);
        cache.clear();
    })
}

#[test]
fn an_index_a_little_too_large_is_left_alone() {
    for cache in suited_to(200) {
        assert_eq!(moves(&cache, 50, 210..211), []);
    }
}

#[test]
fn an_index_a_third_too_large_shrinks_once_after_a_lap() {
    for cache in suited_to(300) {
        let before = cache.stats().index_bytes;
        assert_eq!(moves(&cache, 14, 480..481), []);
        let sizes = moves(&cache, 50, 480..481);
        assert!(matches!(sizes[..], [size] if size < before), "{sizes:?}");
    }
}

#[test]
fn an_index_far_too_large_shrinks_when_the_rings_are_filling_and_not_before() {
    for cache in suited_to(10) {
        let before = cache.stats().index_bytes;
        assert_eq!(moves(&cache, 1, 500..501), []);
        let sizes = moves(&cache, 7, 500..501);
        assert!(
            matches!(sizes[..], [.., size] if size < before / 4),
            "{sizes:?}"
        );
    }
}

#[test]
fn a_few_large_entries_of_all_sizes_leave_the_index_still() {
    for cache in caches(CAPACITY) {
        moves(&cache, 100, 0..8_000);
        let (before, sizes) = (cache.len(), moves(&cache, 500, 0..8_000));
        // The default policy collects the smallest entries, and may come to need a larger index.
        let has_outgrown = cache.len() > before / 2 * 3;
        assert!(sizes.len() <= usize::from(has_outgrown), "{sizes:?}");
    }
}

#[test]
fn a_limit_keeps_the_index_to_the_entries_that_it_allows() {
    const ENTRIES: usize = 1_000;
    for policy in policies() {
        let roomy = || builder(policy, MIB).segments(1);
        let limited = [
            roomy().max_entries(ENTRIES),
            roomy().max_payload(ENTRIES * 28),
        ];
        let [counted, weighed] = limited.map(|builder| {
            let cache = builder.build().unwrap();
            insert_all(&cache, 0..3 * ENTRIES, 20);
            assert_eq!(cache.len(), ENTRIES);
            cache.stats().index_bytes
        });
        assert!(weighed < counted * 3 / 2, "{weighed} and {counted}");
    }
}

#[test]
fn an_index_that_shrinks_in_steps_leaves_room_for_the_inserts_that_take_them() {
    let cache = Cache::builder(32 * MIB).segments(1).build().unwrap();
    insert_all(&cache, 0..1_300_000, 0);
    cache.clear();
    let before = cache.stats().evictions;
    cache.insert("large", [1; 4_000]).unwrap();
    insert_all(&cache, 0..2_000, 0);
    assert_eq!(cache.stats().evictions, before);
}
