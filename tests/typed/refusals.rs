//! What a codec cannot carry is refused, with the cause and a remedy.

use std::borrow::Cow;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::fmt::Debug;

use ringbin::{Codec, MessagePack, Postcard, TypedError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::shapes::*;
use crate::support::cache;

#[track_caller]
fn assert_refused<T>(codec: impl Codec<T>, value: T, words: &[&str])
where
    T: Serialize + DeserializeOwned + PartialEq + Debug + Clone,
{
    let table = cache().typed::<(), T>("").with_codec(codec);
    let error = table.insert(&(), &value).unwrap_err();
    assert!(matches!(error, TypedError::Value(_)));
    for word in words {
        assert!(error.to_string().contains(word), "{error}");
    }
    let loaded = table.get_or_load(&(), || Ok::<_, ()>(Some(value.clone())));
    assert_eq!(loaded, Ok(Some(value)));
    let stats = table.cache().stats();
    assert_eq!((stats.entries, stats.rejections), (0, 1));
}

#[track_caller]
fn assert_kept<T>(codec: impl Codec<T>, value: T)
where
    T: Serialize + DeserializeOwned + PartialEq + Debug,
{
    let table = cache().typed::<(), T>("").with_codec(codec);
    table.insert(&(), &value).unwrap();
    assert_eq!(table.get(&()), Some(value));
}

#[test]
fn postcard_refuses_a_skipped_field_that_would_shift_the_others() {
    let sparse = |first| Sparse {
        first,
        rest: vec![1, 0],
    };
    let words = ["skip_serializing_if", "use MessagePack"];
    assert_refused(Postcard, sparse(None), &words);
    let shifted = Sparse {
        first: None,
        rest: vec![0],
    };
    assert_refused(Postcard, (shifted, vec![0_u8]), &words);
    assert_kept(Postcard, sparse(Some(1)));
    assert_kept(MessagePack, sparse(None));
}

#[test]
fn a_wide_integer_that_would_come_back_as_another_variant_is_refused() {
    assert_refused(MessagePack, Wide::N(5), &["128-bit", "string"]);
    assert_kept(MessagePack, Wide::S("5".into()));
}

#[test]
fn a_tuple_whose_fields_would_move_up_is_refused() {
    let words = ["tuple", "name"];
    assert_refused(MessagePack, Leading(None, Some(1)), &words);
    assert_refused(MessagePack, Pair(None, Some(1)), &words);
    assert_refused(MessagePack, vec![Pair(None, Some(1))], &words);
    assert_refused(MessagePack, Box::new(Pair(None, Some(1))), &words);
    assert_refused(MessagePack, Untagged::Gaps(None, Some(1)), &words);
}

#[test]
fn a_tuple_that_only_skips_its_last_field_is_kept() {
    assert_kept(MessagePack, Pair(Some(1), None));
    assert_kept(MessagePack, vec![Trailing(1, None), Trailing(2, Some(3))]);
}

#[test]
fn a_value_that_would_never_decode_is_refused() {
    let flat = Flat {
        id: 1,
        inner: Field { field: 5_u128 },
    };
    assert_refused(MessagePack, flat.clone(), &["128-bit"]);
    assert_refused(MessagePack, Internal::Named { field: 5_u128 }, &["128-bit"]);
    assert_refused(MessagePack, Either::<_, u8>::Left(Unit), &["unit struct"]);
    let words = ["use MessagePack"];
    assert_refused(Postcard, flat, &words);
    assert_refused(Postcard, Internal::Named { field: 5_u8 }, &words);
    assert_refused(Postcard, Either::<u8, bool>::Left(1), &words);
}

#[test]
fn a_variant_that_would_be_read_as_an_earlier_one_is_refused() {
    assert_refused(MessagePack, Either::<u8, u64>::Right(5), &["untagged"]);
    assert_kept(MessagePack, Either::<u8, u64>::Right(500));
    assert_refused(MessagePack, Either::<u8, u8>::Right(5), &["untagged"]);
}

#[test]
fn a_field_that_is_written_but_not_read_is_refused_unless_it_has_its_default() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Lossy {
        #[serde(skip_deserializing)]
        count: u8,
    }

    assert_refused(MessagePack, Lossy { count: 1 }, &["another value"]);
    assert_kept(MessagePack, Lossy { count: 0 });
}

#[test]
fn order_and_ownership_that_change_in_decoding_are_no_reason_to_refuse() {
    let set = |n| (0..n).collect::<HashSet<u32>>();
    let map: HashMap<_, _> = (0..50).map(|n| (n, set(n))).collect();
    assert_kept(MessagePack, map.clone());
    assert_kept(Postcard, map);
    assert_kept(MessagePack, Cow::<str>::Borrowed("text"));
    assert_kept(MessagePack, Cow::Borrowed(&Pair(Some(1), Some(2))));
    let heap: BinaryHeap<u8> = (0..50).collect();
    cache().typed("").insert(&(), &(heap, f64::NAN)).unwrap();
}

#[test]
fn a_codec_of_ours_can_write_after_another_codecs_header() {
    let mut out = vec![7];
    MessagePack.encode(&1_u8, &mut out).unwrap();
    Postcard.encode(&2_u8, &mut out).unwrap();
    assert_eq!(out, [7, 1, 0xc1, 2]);
}
