//! Types of every shape that serde has, and random values of them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hash;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

pub trait Random {
    fn random(rng: &mut Rng) -> Self;
}

fn any<T: Random>(rng: &mut Rng) -> T {
    T::random(rng)
}

fn few<T: Random, C: FromIterator<T>>(rng: &mut Rng) -> C {
    (0..rng.u8(..4)).map(|_| any(rng)).collect()
}

/// Each type takes one of its forms at random.
macro_rules! random {
    ($rng:ident; $([$($generics:tt)*] $type:ty => $($form:expr),+;)*) => {$(
        impl<$($generics)*> Random for $type {
            #[allow(unused_variables)]
            fn random(rng: &mut Rng) -> Self {
                let forms: &[fn(&mut Rng) -> Self] = &[$(|$rng| $form),+];
                forms[rng.usize(..forms.len())](rng)
            }
        }
    )*};
}

// Small numbers are common, since they pass for lengths and tags once bytes have shifted.
random! { r;
    [] () => ();
    [] bool => r.bool();
    [] u8 => r.u8(..3), r.u8(..);
    [] u64 => r.u64(..3), r.u64(..);
    [] i64 => r.i64(-2..3), r.i64(..);
    [] u128 => r.u128(..3), r.u128(..);
    [] i128 => r.i128(-2..3), r.i128(..);
    [] f32 => 1.0, r.f32();
    [] f64 => 1.0, r.f64();
    [] char => 'a', r.char(..);
    [] String => few::<char, _>(r);
    [T: Random] Option<T> => None, Some(any(r));
    [T: Random] Box<T> => Box::new(any(r));
    [T: Random] Vec<T> => few(r);
    [T: Random + Hash + Eq] HashSet<T> => few(r);
    [T: Random] HashMap<String, T> => few::<(String, T), _>(r);
    [T: Random] BTreeMap<u8, T> => few::<(u8, T), _>(r);
    [A: Random, B: Random] (A, B) => (any(r), any(r));
    [] Unit => Unit;
    [T: Random] Newtype<T> => Newtype(any(r));
    [T: Random] Field<T> => Field { field: any(r) };
    [T: Random] Flat<T> => Flat { id: any(r), inner: any(r) };
    [] Sparse => Sparse { first: any(r), rest: any(r) };
    [] Odd => Odd { preset: any(r), text: any(r) };
    [] Leading => Leading(any(r), any(r));
    [] Trailing => Trailing(any(r), any(r));
    [] Pair => Pair(any(r), any(r));
    [] Wide => Wide::N(any(r)), Wide::S(any(r));
    [] Untagged => Untagged::Nothing, Untagged::Gaps(any(r), any(r)), Untagged::Named { id: any(r) };
    [A: Random, B: Random] Either<A, B> => Either::Left(any(r)), Either::Right(any(r));
    [T: Random] External<T> => External::Unit, External::Newtype(any(r)),
        External::Gaps(any(r), any(r)), External::Named { field: any(r) };
    [T: Random] Internal<T> => Internal::Unit, Internal::Named { field: any(r) };
    [T: Random] Adjacent<T> => Adjacent::Unit, Adjacent::Newtype(any(r)),
        Adjacent::Gaps(any(r), any(r));
}

macro_rules! shapes {
    ($($item:item)*) => {$(
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        $item
    )*};
}

shapes! {
    pub struct Unit;

    pub struct Newtype<T>(T);

    pub struct Field<T> {
        pub field: T,
    }

    pub struct Flat<T> {
        pub id: u8,
        #[serde(flatten)]
        pub inner: T,
    }

    pub struct Sparse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub first: Option<u8>,
        pub rest: Vec<u8>,
    }

    /// Its default is not the value that it skips.
    pub struct Odd {
        #[serde(default = "one", skip_serializing_if = "Option::is_none")]
        preset: Option<u8>,
        #[serde(with = "as_text", rename = "number")]
        text: u128,
    }

    pub struct Leading(
        #[serde(default, skip_serializing_if = "Option::is_none")] pub Option<u8>,
        #[serde(default)] pub Option<u8>,
    );

    pub struct Trailing(
        pub u8,
        #[serde(default, skip_serializing_if = "Option::is_none")] pub Option<u8>,
    );

    /// It makes the same serde calls whichever field is skipped.
    pub struct Pair(
        #[serde(default, skip_serializing_if = "Option::is_none")] pub Option<u8>,
        #[serde(default, skip_serializing_if = "Option::is_none")] pub Option<u8>,
    );

    #[serde(untagged)]
    pub enum Wide {
        N(u128),
        S(String),
    }

    #[serde(untagged)]
    pub enum Untagged {
        Nothing,
        Gaps(
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
        ),
        Named { id: u64 },
    }

    #[serde(untagged)]
    pub enum Either<A, B> {
        Left(A),
        Right(B),
    }

    pub enum External<T> {
        Unit,
        Newtype(T),
        Gaps(
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
        ),
        Named { field: T },
    }

    #[serde(tag = "kind")]
    pub enum Internal<T> {
        Unit,
        Named { field: T },
    }

    #[serde(tag = "kind", content = "content")]
    pub enum Adjacent<T> {
        Unit,
        Newtype(T),
        Gaps(
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
            #[serde(default, skip_serializing_if = "Option::is_none")] Option<u8>,
        ),
    }
}

fn one() -> Option<u8> {
    Some(1)
}

mod as_text {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(number: &u128, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(number)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u128, D::Error> {
        String::deserialize(from)?.parse().map_err(Error::custom)
    }
}
