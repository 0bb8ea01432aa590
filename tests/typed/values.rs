//! Values that come back as they went in, or not at all.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use ringbin::{Cache, Postcard, Typed, TypedError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::support::*;

/// What a program with the type `B` reads of a value that was written as an `A`.
fn reread<A: Serialize + DeserializeOwned, B: Serialize + DeserializeOwned>(
    value: &A,
) -> Option<B> {
    let cache = cache();
    cache.typed("").insert(&(), value).unwrap();
    cache.typed("").get(&())
}

fn assert_survives<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(reread(&value), Some(value));
}

#[test]
fn the_default_codec_takes_the_types_that_compact_formats_do_not() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Loose {
        Host { address: IpAddr },
        Tagged(Tagged),
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Empty,
        Full { plain: Plain },
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Plain {
        Unit,
        Tuple(u8, i8),
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Outer {
        #[serde(flatten)]
        inner: Loose,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<String>,
    }

    let address = IpAddr::from([192, 0, 2, 1]);
    let tagged = [Plain::Unit, Plain::Tuple(1, -1)].map(|plain| Tagged::Full { plain });
    let inners = tagged.into_iter().chain([Tagged::Empty]).map(Loose::Tagged);
    for inner in inners.chain([Loose::Host { address }]) {
        assert_survives(Outer { inner, note: None });
    }
    assert_survives(serde_json::json!({"a": [1, -2.5, null, {"b": "c"}]}));
    assert_survives((u128::MAX, i128::MIN, 'é', Duration::MAX, ()));
    assert_survives(BTreeMap::from([((1, 2), Some(vec![0_u8; 100_000]))]));
    assert_survives(None::<String>);
}

#[test]
fn a_changed_type_reads_rightly_or_misses() {
    #[derive(Serialize, Deserialize)]
    struct Old {
        width: u32,
        height: u32,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Reordered {
        depth: Option<u32>,
        height: u32,
        width: u64,
    }

    #[derive(Serialize, Deserialize)]
    struct Renamed {
        x: u32,
        y: u32,
    }

    let (width, height, depth) = (1, 2, None);
    let old = Old { width, height };
    assert_eq!(
        reread(&old),
        Some(Reordered {
            depth,
            height,
            width: 1
        })
    );
    assert!(reread::<_, Renamed>(&old).is_none());
    assert_eq!(reread::<_, u8>(&300), None);
}

#[test]
fn neither_codec_reads_the_others_values() {
    let named = cache().typed::<(), i32>("");
    let compact = named.clone().with_codec(Postcard);
    for n in -300..300 {
        named.insert(&(), &n).unwrap();
        assert_eq!((named.get(&()), compact.get(&())), (Some(n), None));
        compact.insert(&(), &n).unwrap();
        assert_eq!((named.get(&()), compact.get(&())), (None, Some(n)));
    }
    let stats = named.cache().stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.undecodable),
        (1_200, 1_200, 1_200)
    );
}

#[test]
fn a_refused_write_says_why_and_removes_the_old_value_and_its_load() {
    let table = cache().typed::<u8, (Even, String)>("");
    let old = || (Even(2), "old".into());
    for (new, cause) in [
        ((Even(3), String::new()), "it is odd"),
        ((Even(4), "x".repeat(1 << 20)), "max_entry_size"),
    ] {
        table.insert(&1, &old()).unwrap();
        let error = table.insert(&1, &new).unwrap_err();
        assert_eq!(matches!(error, TypedError::Value(_)), new.0 == Even(3));
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(table.get(&1), None);

        let load = || table.insert(&1, &new).err().map(|_| Some(old())).ok_or(());
        assert_eq!(table.get_or_load(&1, load), Ok(Some(old())));
        assert_eq!(table.get(&1), None);
    }
}

#[test]
fn a_typed_entry_has_its_own_lifetime_or_the_default() {
    let builder = Cache::builder(1 << 20).clock(|| Duration::ZERO);
    let cache = builder
        .time_to_live(Duration::from_secs(60))
        .build()
        .unwrap();
    let table = cache.typed::<u8, u8>("");
    table.insert(&1, &1).unwrap();
    table
        .insert_with_ttl(&2, &2, Duration::from_secs(5))
        .unwrap();
    let mut lives: Vec<_> = cache.iter().map(|it| it.ttl.unwrap().as_secs()).collect();
    lives.sort();
    assert_eq!(lives, [5, 60]);
}

#[test]
fn the_handle_is_shared_whatever_its_types_and_the_statistics_serialise() {
    fn is_shared<T: Clone + Send + Sync + Debug>() {}
    is_shared::<Typed<Rc<str>, Rc<u8>>>();
    let cache = cache();
    cache.get("absent");
    assert_eq!(serde_json::to_value(cache.stats()).unwrap()["misses"], 1);
}

#[test]
fn a_value_that_would_come_back_as_another_is_refused() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Marker;

    let table = cache().typed::<(), Vec<Option<Option<u8>>>>("");
    let error = table.insert(&(), &vec![None, Some(None)]).unwrap_err();
    assert!(error.to_string().contains("come back as None"), "{error}");
    assert!(cache().typed("").insert(&(), &Some(())).is_err());
    assert_survives(vec![None, Some(Some(0xc0_u8))]);
    assert_survives((Some(Marker), None::<u8>));
}
