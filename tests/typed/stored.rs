//! Typed entries that releases have saved. The files are never written again.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ringbin::{Cache, Codec, Postcard, Typed};
use serde::{Deserialize, Serialize};

use crate::support::{cache, never};

const SNAPSHOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/typed.snapshot");
/// What `kinds_of_key` lists, as commit 55ddfb5 saved it.
const BARE_KEYS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/bare-keys.snapshot");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Shape {
    Point,
    Circle(f32),
    Line(i16, i16),
    Box { width: u64, height: u64 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Id(u128);

/// Something of every kind that serde has.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Everything {
    id: Id,
    text: String,
    bytes: CString,
    flags: (bool, bool, char, ()),
    options: [Option<i64>; 2],
    shapes: Vec<Shape>,
    hosts: BTreeMap<u16, IpAddr>,
}

impl Eq for Everything {}

impl Hash for Everything {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.id.0, &self.text, &self.bytes, &self.hosts).hash(state);
    }
}

fn everything() -> Everything {
    let (width, height) = (300, u64::MAX);
    Everything {
        id: Id(1 << 100),
        text: "naïve".into(),
        bytes: c"bytes".into(),
        flags: (true, false, '✓', ()),
        options: [None, Some(-70_000)],
        shapes: vec![
            Shape::Point,
            Shape::Circle(0.5),
            Shape::Line(-1, 1),
            Shape::Box { width, height },
        ],
        hosts: [(443, [192, 0, 2, 1].into())].into(),
    }
}

fn check<K: Serialize + Hash + Eq + ?Sized, T: PartialEq + Debug>(
    table: Typed<K, T, impl Codec<T>>,
    key: &K,
    value: T,
) {
    assert_eq!(table.get(key), Some(value));
}

fn check_all(cache: &Cache) {
    check(cache.typed("names"), &7_u64, String::from("Ada"));
    check(cache.typed(&"long ".repeat(40)), "key", vec![3_u32, 1, 4]);
    check(cache.typed("named"), &everything(), everything());
    check(
        cache.typed("compact").with_codec(Postcard),
        &-1_i8,
        everything(),
    );
}

#[test]
fn a_released_snapshot_of_typed_entries_restores_whole() {
    let cache = cache();
    assert_eq!(cache.restore(SNAPSHOT).unwrap().entries, 4);
    check_all(&cache);
}

#[derive(PartialEq, Eq, Hash, Serialize)]
enum Page {
    Home,
    User { id: u32, tabs: Vec<Option<String>> },
}

/// Calls `$each` with a typed view of `$cache`, a key and its value.
macro_rules! kinds_of_key {
    ($cache:expr, $each:expr) => {
        let (id, tabs) = (7, vec![None, Some("posts".into())]);
        let address: SocketAddr = "[2001:db8::1]:443".parse().unwrap();
        $each($cache.typed("unit"), &(), 1_u8);
        $each($cache.typed("number"), &u64::MAX, 2_u8);
        $each($cache.typed("text"), "naïve", 3_u8);
        $each($cache.typed("tuple"), &(-1_i32, "a", [1_u8, 13]), 4_u8);
        $each($cache.typed("page"), &Page::Home, 5_u8);
        $each($cache.typed("page"), &Page::User { id, tabs }, 6_u8);
        $each($cache.typed("address"), &address, 7_u8);
        $each($cache.typed("span"), &Duration::from_millis(1_500), 8_u8);
    };
}

fn restored() -> Cache {
    let cache = cache();
    assert_eq!(cache.restore(BARE_KEYS).unwrap().entries, 8);
    cache
}

#[test]
fn entries_saved_with_bare_keys_still_hit_and_do_so_after_another_restart() {
    let (first, second, folder) = (restored(), cache(), tempfile::tempdir().unwrap());
    kinds_of_key!(first, check);
    let loaded = first.typed::<str, u8>("text").get_or_load("naïve", never);
    assert_eq!(loaded, Ok(Some(3)));
    assert_eq!((first.stats().hits, first.stats().misses), (9, 0));

    first.save(folder.path().join("again")).unwrap();
    second.restore(folder.path().join("again")).unwrap();
    kinds_of_key!(second, check);
}

#[test]
fn no_change_leaves_an_entry_with_a_bare_key_to_come_back() {
    type Table = Typed<str, u8>;
    let changes: [fn(&Table); 5] = [
        |table| table.insert("naïve", &9).unwrap(),
        |table| assert!(table.remove("naïve")),
        |table| table.clear(),
        |table| {
            let large = table.cache().typed("text");
            large.insert("naïve", &"x".repeat(1 << 20)).unwrap_err();
        },
        |table| {
            let other = table.cache().typed::<str, bool>("text");
            other
                .get_or_load("naïve", || Ok::<_, ()>(Some(true)))
                .unwrap();
        },
    ];
    for change in changes {
        let (cache, released) = (restored(), restored().keys().collect::<Vec<_>>());
        let table = cache.typed("text");
        change(&table);
        // As an eviction of the new value would.
        cache.remove_keys(|key| !released.iter().any(|it| it == key));
        assert_eq!((table.get("naïve"), cache.len()), (None, 7));
    }
}

#[test]
fn a_key_that_is_present_keeps_out_its_bare_twin() {
    let cache = cache();
    let table = cache.typed::<str, u8>("text");
    table.insert("naïve", &9).unwrap();
    let restored = cache.restore(BARE_KEYS).unwrap();
    assert_eq!((restored.entries, restored.present), (7, 1));
    assert_eq!(table.get("naïve"), Some(9));
}
