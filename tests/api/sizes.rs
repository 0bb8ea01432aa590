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
fn an_oversized_overwrite_removes_the_old_value_and_no_other() {
    type Insert = fn(&Cache, &[u8], &[u8]) -> Result<(), InsertError>;
    let inserts: [Insert; 5] = [
        |cache, key, value| cache.insert(key, value),
        |cache, key, value| cache.insert_with_ttl(key, value, ms(1)),
        |cache, key, value| cache.insert_buf(key, value),
        |cache, key, value| cache.insert_buf_with_ttl(key, value, ms(1)),
        |cache, key, value| cache.insert_many([(key, value)]),
    ];
    for builder in builders(64 * KIB) {
        let (cache, log) = Log::build(builder);
        insert_all(&cache, 0..2_000, 100);
        for insert in inserts {
            let (mut entries, before) = (cache.iter().collect::<Vec<_>>(), cache.stats());
            let (old, oversized) = (entries.remove(0), vec![1; cache.max_entry_size()]);
            log.take();

            assert!(insert(&cache, &old.key, &oversized).is_err());
            assert!(!cache.contains_key(&old.key) && cache.len() == entries.len());
            assert!(entries.iter().all(|it| cache.contains_key(&it.key)));
            let after = cache.stats();
            assert_eq!(after.rejections, before.rejections + 1);
            assert_eq!((after.removals, log.take().len()), (before.removals + 1, 1));
        }
    }
}

#[test]
fn a_batch_goes_on_after_a_refusal_and_gives_the_first() {
    for cache in caches(64 * KIB) {
        for refused in [0, 15, 16, 17, 40] {
            insert_all(&cache, 0..50, 5);
            let is_refused = |number| number == refused || number == 45;
            let len = |number| {
                if is_refused(number) {
                    64 * KIB + number
                } else {
                    1
                }
            };
            let entries = (0..50).map(|number| (key(number), vec![0; len(number)]));
            let (size, max) = (len(refused) + 8, cache.max_entry_size());
            let outcome = cache.insert_many(entries);
            assert_eq!(outcome, Err(InsertError::TooLarge { size, max }));
            for number in 0..50 {
                let stored = cache.view(key(number), <[u8]>::len);
                assert_eq!(stored, (!is_refused(number)).then_some(1));
            }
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
