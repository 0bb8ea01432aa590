//! A hash of the serde calls that a value makes, to compare values that have no `PartialEq`.
//!
//! The items of a sequence or a map are added up, because a `HashSet` looks like a `Vec` to serde
//! and comes back in another order. Nothing here is stored.

use std::any::type_name;

use serde::de::value::Error;
use serde::ser::{self, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::extent::Extent;

pub struct Fingerprint {
    pub calls: u64,
    pub seen: Seen,
}

impl Fingerprint {
    pub fn of<T: Serialize>(value: &T, human_readable: bool) -> Result<Self, Error> {
        let (seen, parent) = (Seen::default(), Extent::of(value));
        let mut walk = Walk {
            seen,
            parent,
            human_readable,
        };
        let calls = walk.hash(value)?;
        let seen = walk.seen;
        Ok(Self { calls, seen })
    }

    pub fn matches(&self, other: &Self) -> bool {
        // A `Cow` comes back owned, so that more of its fields can be placed.
        let comparable = self.seen.unplaced == other.seen.unplaced;
        self.calls == other.calls && !(comparable && self.seen.places != other.seen.places)
    }
}

/// What a value holds of the things that codecs get wrong.
#[derive(Default)]
pub struct Seen {
    /// Each `Some(None)` and `Some(())`.
    pub wrapped_nulls: usize,
    pub skipped_fields: usize,
    pub wide_integers: usize,
    pub unit_structs: usize,
    pub tuple_fields: usize,
    /// A hash of the offsets of tuples' fields. Serde does not say which field a tuple skipped.
    pub places: u64,
    /// The fields of tuples that are behind a pointer, so that their offsets are not known.
    pub unplaced: usize,
}

enum Kind {
    Bool,
    U8,
    U16,
    U32,
    U64,
    U128,
    I8,
    I16,
    I32,
    I64,
    I128,
    F32,
    F64,
    Char,
    Text,
    Bytes,
    None,
    Some,
    Unit,
    UnitStruct,
    Newtype,
    Variant,
    Seq,
    Tuple,
    Map,
    Struct,
    Skipped,
}

impl Kind {
    #[inline]
    fn with(self, content: u64) -> u64 {
        mix(mix(0, self as u64), content)
    }

    #[inline]
    fn named(self, name: &str) -> u64 {
        self.with(xxh3_64(name.as_bytes()))
    }
}

/// One-to-one in each argument, so that a single difference always shows.
#[inline]
fn mix(hash: u64, word: u64) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let sum = (hash ^ ODD).wrapping_mul(ODD).rotate_left(29) ^ word;
    let product = (sum ^ (sum >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    product ^ (product >> 32)
}

#[inline]
fn variant(name: Name, index: u32, variant: Name) -> u64 {
    let of_type = mix(Kind::Variant.named(name), index.into());
    mix(of_type, xxh3_64(variant.as_bytes()))
}

type Hashed = Result<u64, Error>;
type Done = Result<(), Error>;
type Name = &'static str;

struct Walk {
    seen: Seen,
    /// The value whose `Serialize` was called last.
    parent: Extent,
    human_readable: bool,
}

impl Walk {
    #[inline]
    fn hash<T: Serialize + ?Sized>(&mut self, value: &T) -> Hashed {
        self.parent = Extent::of(value);
        value.serialize(self)
    }

    #[inline]
    fn open(&mut self, hash: u64) -> Result<Parts<'_>, Error> {
        Ok(Parts {
            whole: self.parent,
            walk: self,
            hash,
            key: 0,
        })
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) $kind:ident),*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Hashed {
            Ok(Kind::$kind.with(value as u64))
        }
    )*};
}

impl<'a> ser::Serializer for &'a mut Walk {
    type Ok = u64;
    type Error = Error;
    type SerializeSeq = Parts<'a>;
    type SerializeTuple = Parts<'a>;
    type SerializeTupleStruct = Parts<'a>;
    type SerializeTupleVariant = Parts<'a>;
    type SerializeMap = Parts<'a>;
    type SerializeStruct = Parts<'a>;
    type SerializeStructVariant = Parts<'a>;

    scalars! {
        serialize_bool(bool) Bool, serialize_char(char) Char,
        serialize_u8(u8) U8, serialize_u16(u16) U16, serialize_u32(u32) U32, serialize_u64(u64) U64,
        serialize_i8(i8) I8, serialize_i16(i16) I16, serialize_i32(i32) I32, serialize_i64(i64) I64
    }

    #[inline]
    fn is_human_readable(&self) -> bool {
        self.human_readable
    }

    fn serialize_u128(self, value: u128) -> Hashed {
        self.seen.wide_integers += 1;
        Ok(mix(Kind::U128.with(value as u64), (value >> 64) as u64))
    }

    fn serialize_i128(self, value: i128) -> Hashed {
        self.seen.wide_integers += 1;
        Ok(mix(Kind::I128.with(value as u64), (value >> 64) as u64))
    }

    #[inline]
    fn serialize_f32(self, value: f32) -> Hashed {
        Ok(Kind::F32.with(value.to_bits().into()))
    }

    #[inline]
    fn serialize_f64(self, value: f64) -> Hashed {
        Ok(Kind::F64.with(value.to_bits()))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Hashed {
        Ok(Kind::Text.named(value))
    }

    fn serialize_bytes(self, value: &[u8]) -> Hashed {
        Ok(Kind::Bytes.with(xxh3_64(value)))
    }

    #[inline]
    fn serialize_none(self) -> Hashed {
        Ok(Kind::None.with(0))
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Hashed {
        let inner = self.hash(value)?;
        let is_null = inner == Kind::None.with(0) || inner == Kind::Unit.with(0);
        self.seen.wrapped_nulls += usize::from(is_null);
        Ok(Kind::Some.with(inner))
    }

    #[inline]
    fn serialize_unit(self) -> Hashed {
        Ok(Kind::Unit.with(0))
    }

    fn serialize_unit_struct(self, name: Name) -> Hashed {
        self.seen.unit_structs += 1;
        Ok(Kind::UnitStruct.named(name))
    }

    #[inline]
    fn serialize_unit_variant(self, name: Name, index: u32, which: Name) -> Hashed {
        Ok(variant(name, index, which))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: Name, value: &T) -> Hashed {
        Ok(mix(Kind::Newtype.named(name), self.hash(value)?))
    }

    fn serialize_newtype_variant<T>(self, name: Name, index: u32, which: Name, value: &T) -> Hashed
    where
        T: Serialize + ?Sized,
    {
        Ok(mix(variant(name, index, which), self.hash(value)?))
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Result<Parts<'a>, Error> {
        self.open(Kind::Seq.with(0))
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Result<Parts<'a>, Error> {
        self.open(Kind::Tuple.with(0))
    }

    #[inline]
    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<Parts<'a>, Error> {
        self.open(Kind::Tuple.named(name))
    }

    #[inline]
    fn serialize_tuple_variant(
        self,
        name: Name,
        index: u32,
        which: Name,
        _: usize,
    ) -> Result<Parts<'a>, Error> {
        self.open(variant(name, index, which))
    }

    #[inline]
    fn serialize_map(self, _: Option<usize>) -> Result<Parts<'a>, Error> {
        self.open(Kind::Map.with(0))
    }

    #[inline]
    fn serialize_struct(self, name: Name, _: usize) -> Result<Parts<'a>, Error> {
        self.open(Kind::Struct.named(name))
    }

    #[inline]
    fn serialize_struct_variant(
        self,
        name: Name,
        index: u32,
        which: Name,
        _: usize,
    ) -> Result<Parts<'a>, Error> {
        self.open(variant(name, index, which))
    }
}

/// A collection of any kind, while it is hashed.
struct Parts<'a> {
    walk: &'a mut Walk,
    whole: Extent,
    hash: u64,
    /// Of the map's entry whose value comes next.
    key: u64,
}

impl Parts<'_> {
    #[inline]
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        let item = mix(self.key, self.walk.hash(value)?);
        self.hash = self.hash.wrapping_add(item);
        Ok(())
    }

    #[inline]
    fn positional<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.named(type_name::<T>(), value)?;
        let seen = &mut self.walk.seen;
        seen.tuple_fields += 1;
        match self.whole.offset_of(Extent::of(value)) {
            Some(offset) => seen.places = seen.places.wrapping_add(mix(self.hash, offset as u64)),
            None => seen.unplaced += 1,
        }
        Ok(())
    }

    #[inline]
    fn named<T: Serialize + ?Sized>(&mut self, name: Name, value: &T) -> Done {
        let field = mix(xxh3_64(name.as_bytes()), self.walk.hash(value)?);
        self.hash = mix(self.hash, field);
        Ok(())
    }
}

macro_rules! collections {
    ($($kind:ident: $method:ident($($name:ident)?) => $add:ident $({ $($more:item)* })?;)*) => {$(
        impl ser::$kind for Parts<'_> {
            type Ok = u64;
            type Error = Error;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Done {
                self.$add($($name,)? value)
            }

            $(fn skip_field(&mut self, $name: Name) -> Done {
                self.walk.seen.skipped_fields += 1;
                self.hash = mix(self.hash, Kind::Skipped.named($name));
                Ok(())
            })?

            $($($more)*)?

            #[inline]
            fn end(self) -> Hashed {
                Ok(self.hash)
            }
        }
    )*};
}

collections! {
    SerializeSeq: serialize_element() => item;
    SerializeTuple: serialize_element() => positional;
    SerializeTupleStruct: serialize_field() => positional;
    SerializeTupleVariant: serialize_field() => positional;
    SerializeStruct: serialize_field(name) => named;
    SerializeStructVariant: serialize_field(name) => named;
    SerializeMap: serialize_value() => item {
        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
            self.key = self.walk.hash(key)?;
            Ok(())
        }
    };
}
