//! Typed entries that a release has saved. The file is never written again.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fmt::Debug;
use std::net::IpAddr;

use ringbin::{Cache, Codec, Postcard, Typed};
use serde::{Deserialize, Serialize};

use crate::support::cache;

const SNAPSHOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/typed.snapshot");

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

fn check<K: Serialize + ?Sized, T: PartialEq + Debug>(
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
