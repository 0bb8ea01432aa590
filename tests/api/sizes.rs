//! Entries at the edges of size: empty, as large as can be, and too large.

use ringbin::{Cache, InsertError};

use crate::common::*;

#[test]
fn keys_and_values_may_be_empty_and_keys_may_be_long() {
    for cache in caches(MIB) {
        let long = vec![7; cache.max_entry_size()];
        for (key, value) in [(&b""[..], &b""[..]), (b"", b"v"), (b"k", b""), (&long, b"")] {
            cache.insert(key, value).unwrap();
            assert_eq!(cache.get(key).unwrap(), value);
        }
        assert_eq!(cache.get(&long[1..]), None);
    }
}

#[test]
fn max_entry_size_is_exact_in_an_empty_cache_and_in_one_full_of_tiny_entries() {
    for tiny_entries in [0, 30_000] {
        for builder in builders(128 * KIB) {
            let cache = builder.time_to_idle(ms(1)).clock(|| ms(0)).build().unwrap();
            insert_all(&cache, 0..tiny_entries, 0);
            let max = cache.max_entry_size();
            assert!(max > cache.capacity() * 2 / 5);

            let value = sealed(0, 0, max - 1);
            for key in ["a", "b", "a"] {
                cache.insert_with_ttl(key, &value, ms(1)).unwrap();
                assert_eq!(cache.get(key).unwrap(), value);
            }
            let size = max + 1;
            let refusal = cache.insert("ab", &value);
            assert_eq!(refusal, Err(InsertError::TooLarge { size, max }));
        }
    }
}

#[test]
fn a_refusal_names_the_option_that_lets_the_entry_in() {
    let value = vec![1; MIB];
    let refusal = Cache::new(4 * MIB).unwrap().insert(key(0), &value);
    let (message, size) = (refusal.unwrap_err().to_string(), MIB + 8);
    assert!(message.contains(&format!("max_entry_size({size})")));

    for builder in builders(4 * MIB) {
        let cache = builder.max_entry_size(size).build().unwrap();
        for number in 0..200 {
            cache.insert(key(number), &value).unwrap();
            assert_eq!(cache.view(key(number), <[u8]>::len), Some(MIB));
        }
    }
}

#[test]
fn an_oversized_overwrite_leaves_a_full_cache_as_it_was() {
    for builder in builders(64 * KIB) {
        let (cache, log) = Log::build(builder);
        insert_all(&cache, 0..2_000, 100);
        let (entries, mut stats) = (cache.iter().collect::<Vec<_>>(), cache.stats());
        log.take();

        let oversized = vec![1; cache.max_entry_size()];
        assert!(cache.insert(&entries[0].key, oversized).is_err());
        stats.rejections += 1;
        assert!(cache.iter().eq(entries));
        assert_eq!((cache.stats(), log.take()), (stats, vec![]));
    }
}

#[test]
fn a_batch_stops_at_its_first_refusal_and_takes_nothing_after_it() {
    for cache in caches(64 * KIB) {
        for refused in [0, 15, 16, 17, 40] {
            cache.clear();
            let len = |number| if number == refused { 64 * KIB } else { 1 };
            let mut entries = (0..50).map(|number| (key(number), vec![0; len(number)]));
            assert!(cache.insert_many(&mut entries).is_err());
            assert_eq!((cache.len(), entries.len()), (refused, 49 - refused));
        }
    }
}

#[test]
fn a_payload_limit_bounds_the_entry_too() {
    for builder in builders(MIB) {
        let cache = builder.max_payload(100).build().unwrap();
        assert_eq!(cache.max_entry_size(), 100);
        cache
            .insert_many([("", &[0; 100][..]), ("k", &[0; 99])])
            .unwrap();
        assert!(cache.insert("", [0; 101]).is_err());
        assert_eq!((cache.len(), cache.contains_key("k")), (1, true));
    }
}
