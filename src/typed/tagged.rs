//! Serialising with a tag before every part, so that values which differ never look the same.
//!
//! Lengths and integers are LEB128. Keys are stored in this form, so it cannot change.

use serde::de::value::Error;
use serde::ser::{self, Serialize};

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Tag {
    Unit = 0,
    False = 1,
    True = 2,
    /// Of any width, so that a key's type can be widened.
    Natural = 3,
    /// With its bits inverted.
    Negative = 4,
    /// The bits of an `f64`.
    Float = 5,
    Text = 6,
    Bytes = 7,
    None = 8,
    Some = 9,
    /// Its name, then what it holds.
    Variant = 10,
    /// Items, up to an `End`.
    List = 11,
    /// Keys or the names of fields, each with its value, up to an `End`.
    Map = 12,
    End = 13,
}

pub trait Sink {
    fn put_tag(&mut self, tag: Tag);
    fn put_number(&mut self, number: u128);
    fn put_bytes(&mut self, bytes: &[u8]);

    #[inline]
    fn put_natural(&mut self, number: u128) {
        self.put_tag(Tag::Natural);
        self.put_number(number);
    }

    #[inline]
    fn put_integer(&mut self, number: i128) {
        let is_negative = number < 0;
        self.put_tag(if is_negative {
            Tag::Negative
        } else {
            Tag::Natural
        });
        self.put_number(if is_negative { !number } else { number } as u128);
    }

    #[inline]
    fn put_string(&mut self, tag: Tag, bytes: &[u8]) {
        self.put_tag(tag);
        self.put_number(bytes.len() as u128);
        self.put_bytes(bytes);
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn put_tag(&mut self, tag: Tag) {
        self.push(tag as u8);
    }

    #[inline]
    fn put_number(&mut self, mut number: u128) {
        while number >= 0x80 {
            self.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.push(number as u8);
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// What follows the number at the start of `bytes`, and that number's lowest bits.
fn split_number(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (digits, rest) = bytes.split_at(bytes.iter().position(|&byte| byte < 0x80)? + 1);
    let add = |number: usize, digit: &u8| number << 7 | usize::from(digit & 0x7f);
    Some((digits.iter().rev().fold(0, add), rest))
}

/// What follows the length, and so many bytes, at the start of `bytes`.
pub fn skip_string(bytes: &[u8]) -> Option<&[u8]> {
    split_number(bytes).and_then(|(len, rest)| rest.get(len..))
}

/// What follows the value at the start of `bytes`, if there is one.
pub fn skip_value(mut bytes: &[u8]) -> Option<&[u8]> {
    let mut depth = 0_usize;
    loop {
        let (&tag, rest) = bytes.split_first()?;
        let is = |tags: &[Tag]| tags.iter().any(|&it| it as u8 == tag);
        bytes = match () {
            () if is(&[Tag::Natural, Tag::Negative, Tag::Float]) => split_number(rest)?.1,
            () if is(&[Tag::Text, Tag::Bytes, Tag::Variant]) => skip_string(rest)?,
            () => (tag <= Tag::End as u8).then_some(rest)?,
        };
        depth += usize::from(is(&[Tag::List, Tag::Map]));
        depth = depth.checked_sub(is(&[Tag::End]).into())?;
        if depth == 0 && !is(&[Tag::Some, Tag::Variant]) {
            return Some(bytes);
        }
    }
}

pub fn encode(value: &(impl Serialize + ?Sized), sink: &mut impl Sink) -> Result<(), Error> {
    value.serialize(&mut Encoder(sink))
}

struct Encoder<'a, S>(&'a mut S);

impl<S: Sink> Encoder<'_, S> {
    fn tag(&mut self, tag: Tag) -> &mut Self {
        self.0.put_tag(tag);
        self
    }

    fn number(&mut self, number: u128) -> &mut Self {
        self.0.put_number(number);
        self
    }

    fn bytes(&mut self, tag: Tag, bytes: &[u8]) -> &mut Self {
        self.0.put_string(tag, bytes);
        self
    }

    fn variant(&mut self, name: &str) -> &mut Self {
        self.bytes(Tag::Variant, name.as_bytes())
    }

    fn done(&mut self) -> Done {
        Ok(())
    }
}

type Done = Result<(), Error>;
type Name = &'static str;

/// Methods that pass their value on to a wider one.
macro_rules! widen {
    ($wide:ident: $($method:ident($narrow:ty)),*) => {$(
        #[inline]
        fn $method(self, value: $narrow) -> Done {
            self.$wide(value.into())
        }
    )*};
}

impl<S: Sink> ser::Serializer for &mut Encoder<'_, S> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    widen!(serialize_u128: serialize_u8(u8), serialize_u16(u16), serialize_u32(u32), serialize_u64(u64));
    widen!(serialize_i128: serialize_i8(i8), serialize_i16(i16), serialize_i32(i32), serialize_i64(i64));
    widen!(serialize_f64: serialize_f32(f32));

    fn is_human_readable(&self) -> bool {
        false
    }

    #[inline]
    fn serialize_u128(self, value: u128) -> Done {
        self.0.put_natural(value);
        Ok(())
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Done {
        self.0.put_integer(value);
        Ok(())
    }

    fn serialize_f64(self, value: f64) -> Done {
        self.tag(Tag::Float).number(value.to_bits().into()).done()
    }

    fn serialize_bool(self, value: bool) -> Done {
        self.tag(if value { Tag::True } else { Tag::False }).done()
    }

    fn serialize_char(self, value: char) -> Done {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Done {
        self.bytes(Tag::Text, value.as_bytes()).done()
    }

    fn serialize_bytes(self, value: &[u8]) -> Done {
        self.bytes(Tag::Bytes, value).done()
    }

    fn serialize_none(self) -> Done {
        self.tag(Tag::None).done()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self.tag(Tag::Some))
    }

    fn serialize_unit(self) -> Done {
        self.tag(Tag::Unit).done()
    }

    fn serialize_unit_struct(self, _: Name) -> Done {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: Name, _: u32, variant: Name) -> Done {
        self.variant(variant).serialize_unit()
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T>(self, _: Name, _: u32, variant: Name, value: &T) -> Done
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.variant(variant))
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self.tag(Tag::List))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        Ok(self.tag(Tag::List))
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Self, Error> {
        Ok(self.tag(Tag::List))
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, name: Name, _: usize) -> Result<Self, Error> {
        Ok(self.variant(name).tag(Tag::List))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self.tag(Tag::Map))
    }

    fn serialize_struct(self, _: Name, _: usize) -> Result<Self, Error> {
        Ok(self.tag(Tag::Map))
    }

    fn serialize_struct_variant(
        self,
        _: Name,
        _: u32,
        name: Name,
        _: usize,
    ) -> Result<Self, Error> {
        Ok(self.variant(name).tag(Tag::Map))
    }
}

/// Serde has a trait for each kind of collection. All write what they are given, and then an end.
macro_rules! collection {
    ($($kind:ident: $($method:ident($($name:ident)?)),+;)*) => {$(
        impl<S: Sink> ser::$kind for &mut Encoder<'_, S> {
            type Ok = ();
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Done {
                $($name.serialize(&mut **self)?;)?
                value.serialize(&mut **self)
            })+

            fn end(self) -> Done {
                self.tag(Tag::End).done()
            }
        }
    )*};
}

collection! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(name);
    SerializeStructVariant: serialize_field(name);
}
