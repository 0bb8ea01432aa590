//! Random values of many shapes: each comes back the same, or is refused.

use std::any::type_name;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use ringbin::{Codec, MessagePack, Postcard};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::shapes::*;

trait Shape: Random + Serialize + DeserializeOwned + PartialEq + Debug {}
impl<T: Random + Serialize + DeserializeOwned + PartialEq + Debug> Shape for T {}

/// `plain` is what the codec's library writes with no check.
fn check_codec<T: Shape>(codec: impl Codec<T>, value: &T, plain: Option<Vec<u8>>) {
    let (mut bytes, name) = (Vec::new(), type_name::<T>());
    match codec.encode(value, &mut bytes) {
        Ok(()) => {
            assert_eq!(codec.decode(&bytes).ok().as_ref(), Some(value), "{name}");
            assert_eq!(Some(bytes), plain, "{name}");
        }
        Err(error) => {
            let works = plain.is_some_and(|it| codec.decode(&it).is_ok_and(|it| it == *value));
            // The one refusal that is a precaution.
            let unsure = error.to_string().contains("cannot be told which");
            assert!(!works || unsure, "{name}: {value:?}: {error}");
        }
    }
}

fn check<T: Shape>() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let (value, mut named) = (T::random(&mut rng), Vec::new());
        let encoder = rmp_serde::Serializer::new(&mut named).with_struct_map();
        let written = value.serialize(&mut encoder.with_human_readable());
        check_codec(MessagePack, &value, written.ok().map(|()| named));
        let compact = postcard::to_io(&value, vec![0xc1]);
        check_codec(Postcard, &value, compact.ok());
    }
}

fn check_in_every_container<T: Shape>() {
    check::<T>();
    check::<(Option<T>, Vec<u8>)>();
    check::<Vec<T>>();
    check::<External<T>>();
    check::<Internal<T>>();
    check::<Adjacent<T>>();
    check::<Flat<Field<T>>>();
}

#[test]
fn plain_data_comes_back_the_same_or_is_refused() {
    check_in_every_container::<((bool, char), (f32, (i64, String)))>();
    check_in_every_container::<Option<(u128, i128)>>();
    check_in_every_container::<HashMap<String, HashSet<u64>>>();
    check::<Flat<BTreeMap<u8, f64>>>();
    check::<Flat<HashMap<String, u8>>>();
}

#[test]
fn nulls_and_units_come_back_the_same_or_are_refused() {
    check_in_every_container::<Option<Newtype<Option<()>>>>();
    check_in_every_container::<Unit>();
    check::<Flat<Option<Field<Option<u8>>>>>();
}

#[test]
fn skipped_fields_come_back_the_same_or_are_refused() {
    check_in_every_container::<Sparse>();
    check_in_every_container::<Pair>();
    check::<Vec<Leading>>();
    check::<Vec<Trailing>>();
    check::<Box<External<Odd>>>();
    check::<Vec<Adjacent<Odd>>>();
}

#[test]
fn untagged_enums_come_back_the_same_or_are_refused() {
    check_in_every_container::<Wide>();
    check::<Field<Untagged>>();
    check::<Either<u8, Either<i64, u64>>>();
    check::<Either<f64, Either<f32, u8>>>();
    check::<Either<String, char>>();
    check::<Either<Option<u8>, Either<(), Unit>>>();
    check::<Either<Vec<u8>, (u8, u8)>>();
    check::<Either<Field<u8>, Internal<u8>>>();
}
