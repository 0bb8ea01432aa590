//! What guards and tags leave in a snapshot.

use std::time::Duration;

use ringbin::{Cache, Loaded, Lookup};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3_600);

fn version(file: &[u8]) -> u8 {
    file[8]
}

#[test]
fn a_time_to_refresh_survives_and_only_then_is_the_file_of_version_2() {
    let cache = Cache::new(1 << 20).unwrap();
    cache.insert("plain", "value").unwrap();
    assert_eq!(version(&Scratch::with(&cache).bytes()), 1);

    cache.get_or_insert_with("small", || Loaded::from("value").refresh_after(HOUR));
    cache.get_or_insert_with("large", || {
        Loaded::with_ttl(vec![0; 90_000], 9 * HOUR).refresh_after(HOUR)
    });
    let scratch = Scratch::with(&cache);
    assert_eq!(version(&scratch.bytes()), 2);

    let clock = Clock::default();
    let restored = clock.builder().build().unwrap();
    restored.restore(&scratch.path).unwrap();
    assert_eq!(contents(&restored), contents(&cache));
    let stale =
        || ["plain", "small", "large"].map(|key| matches!(restored.lookup(key), Lookup::Stale(..)));
    clock.advance(HOUR * 9 / 10);
    assert_eq!(stale(), [false; 3]);
    clock.advance(HOUR / 10);
    assert_eq!(stale(), [false, true, true]);
}

#[test]
fn tags_survive_and_a_restore_does_not_undo_an_invalidation() {
    let pages = Cache::new(1 << 20).unwrap().tagged("pages");
    for tag in ["before", "after", "never"] {
        pages.insert(tag, "page", &[tag]).unwrap();
    }
    pages.invalidate("before");
    let scratch = Scratch::with(pages.cache());

    let next = Cache::new(1 << 20).unwrap().tagged("pages");
    next.cache().restore(&scratch.path).unwrap();
    next.invalidate("after");
    next.cache().restore(&scratch.path).unwrap();
    assert_eq!(
        ["before", "after", "never"].map(|key| next.get(key).is_some()),
        [false, false, true]
    );
    next.invalidate("never");
    assert_eq!(next.get("never"), None);
}

#[test]
fn the_bytes_of_tagged_entries_stay_as_they_are() {
    let (cache, prefix) = (Cache::new(1 << 20).unwrap(), b"\xfe\x01\0\0\0\0\0\0\0p");
    // The XXH3 of no bytes.
    let tag = 0x2d06_8005_38d3_94c2_u64.to_le_bytes();
    cache
        .insert([&prefix[..], b"\x01", &tag].concat(), "8 bytes.")
        .unwrap();
    let value = [&b"value"[..], &tag, b"8 bytes.", b"\x01\0\0\0"].concat();
    cache
        .insert([&prefix[..], b"\0key"].concat(), value)
        .unwrap();
    assert_eq!(cache.tagged("p").get("key").unwrap(), "value");
    cache.tagged("p").invalidate("");
    assert_eq!(cache.tagged("p").get("key"), None);
}
