//! A key may be as large as a value.

use ringbin::RemovalCause::{Evicted, Removed, Replaced};
use ringbin::{InsertError, Update};

use crate::common::*;

const KEY_LENS: [usize; 4] = [2_040, 5_000, 70_000, 600_000];
const VALUE_LENS: [usize; 4] = [0, 10, 4_000, 300_000];

/// Keys of one length differ only at their ends.
fn long_key(number: usize, len: usize) -> Vec<u8> {
    [&vec![b'k'; len - 8][..], &key(number)].concat()
}

#[test]
fn every_call_finds_a_long_key_with_a_short_value_or_a_long_one() {
    for builder in builders(16 * MIB) {
        let (cache, log) = Log::build(builder.clock(Clock::default().source()));
        for key_len in KEY_LENS {
            let (key, other) = (long_key(0, key_len), long_key(1, key_len));
            let mut old = sealed(0, 0, 1);
            cache.insert(&key, &old).unwrap();
            for len in VALUE_LENS.into_iter().chain([0]) {
                let value = sealed(0, 1, len);
                cache.insert(&key, &value).unwrap();
                assert!(log.take() == [notice(&key, &old, Replaced)]);
                assert!(cache.set_ttl(&key, Some(ms(5))));
                assert!(cache.get(&key).unwrap() == value);
                assert!(!cache.contains_key(&other) && !cache.contains_key(&key[..key_len - 1]));
                let entry = cache.iter().next().unwrap();
                assert!(entry.key == key && entry.value == value && entry.ttl == Some(ms(5)));
                let keep = |seen: Option<&[u8]>| {
                    assert!(seen == Some(&value));
                    Update::Keep
                };
                cache.update(&key, keep).unwrap();
                cache.retain(|seen_key, seen| seen_key == key && seen == value);
                assert_eq!(cache.stats().payload_bytes, (key_len + len) as u64);
                old = value;
            }
            assert!(cache.remove(&key));
            assert!(log.take() == [notice(&key, &old, Removed)]);
        }
        assert_adds_up(&cache);
    }
}

#[test]
fn the_large_value_of_a_long_key_is_shared_and_both_outlive_the_entry() {
    for cache in caches(16 * MIB) {
        for key_len in KEY_LENS {
            let (key, value) = (long_key(0, key_len), sealed(0, 1, 4_000));
            cache.insert(&key, &value).unwrap();
            let (held, entry) = (cache.get(&key).unwrap(), cache.iter().next().unwrap());
            assert_eq!(held.as_ptr_range(), entry.value.as_ptr_range());
            cache.clear();
            cache.insert(vec![0; key_len], vec![0; 4_000]).unwrap();
            assert!(held == value && entry.key == key);
            cache.clear();
        }
    }
}

#[test]
fn a_key_alone_may_be_of_the_largest_size() {
    for cache in caches(4 * MIB) {
        let max = cache.max_entry_size();
        let key = long_key(0, max);
        cache.insert(&key, "").unwrap();
        assert_eq!(cache.get(&key).unwrap(), "");
        assert_eq!(
            cache.insert(&key, "x"),
            Err(InsertError::TooLarge { size: max + 1, max })
        );
    }
}

#[test]
fn long_keys_count_against_the_capacity_and_are_evicted_and_saved_whole() {
    const CAPACITY: usize = 8 * MIB;
    const WRITES: usize = 96;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("snapshot");
    let entry = |n: usize| {
        (
            long_key(n, KEY_LENS[n % 4]),
            sealed(n, 0, VALUE_LENS[n / 4 % 4]),
        )
    };
    let number_of = |key: &[u8], value: &[u8]| {
        let number = number(&key[key.len() - 8..]);
        let written = entry(number);
        assert!(key == written.0 && value == written.1, "entry {number}");
        number
    };
    for policy in policies() {
        let (cache, log) = Log::build(builder(policy, CAPACITY));
        cache.insert_many((0..WRITES).map(entry)).unwrap();
        assert!(cache.stats().payload_bytes <= CAPACITY as u64);
        assert_adds_up(&cache);

        let copy = builder(policy, 2 * CAPACITY).hash_seed(2).build().unwrap();
        cache.save(&path).unwrap();
        copy.restore(&path).unwrap();
        let mut numbers: Vec<_> = copy.iter().map(|e| number_of(&e.key, &e.value)).collect();
        for (key, value, cause) in log.take() {
            assert_eq!(cause, Evicted);
            numbers.push(number_of(&key, &value));
        }
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(0..WRITES));
    }
}
