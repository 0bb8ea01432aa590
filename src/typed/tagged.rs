//! Serialising with a tag before every part, so that values which differ never look the same.
//!
//! Lengths and integers are LEB128. Keys are stored in this form, so it cannot change.

use std::any::type_name;

use serde::de::value::Error;
use serde::ser::{self, Serialize};

use super::extent::Extent;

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

pub fn encode(value: &(impl Serialize + ?Sized), sink: &mut impl Sink) -> Result<(), Error> {
    Encoder(sink, Default::default()).nested(value)
}

/// With the place and the type of the value whose `Serialize` was called last.
struct Encoder<'a, S>(&'a mut S, (Extent, Name));

impl<S: Sink> Encoder<'_, S> {
    #[inline]
    fn nested<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.1 = (Extent::of(value), type_name::<T>());
        value.serialize(self)
    }

    fn tag(&mut self, tag: Tag) -> &mut Self {
        self.0.put_tag(tag);
        self
    }

    fn number(&mut self, number: u128) -> &mut Self {
        self.0.put_number(number);
        self
    }

    fn bytes(&mut self, tag: Tag, bytes: &[u8]) -> &mut Self {
        self.tag(tag).number(bytes.len() as u128).0.put_bytes(bytes);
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

impl<'e, 'a, S: Sink> ser::Serializer for &'e mut Encoder<'a, S> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = TupleStruct<'e, 'a, S>;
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
        self.tag(Tag::Natural).number(value).done()
    }

    #[inline]
    fn serialize_i128(self, value: i128) -> Done {
        match u128::try_from(value) {
            Ok(natural) => self.serialize_u128(natural),
            Err(_) => self.tag(Tag::Negative).number(!value as u128).done(),
        }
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
        self.tag(Tag::Some).nested(value)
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
        self.nested(value)
    }

    fn serialize_newtype_variant<T>(self, _: Name, _: u32, variant: Name, value: &T) -> Done
    where
        T: Serialize + ?Sized,
    {
        self.variant(variant).nested(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Self, Error> {
        Ok(self.tag(Tag::List))
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        Ok(self.tag(Tag::List))
    }

    #[inline]
    fn serialize_tuple_struct(self, name: Name, _: usize) -> Result<TupleStruct<'e, 'a, S>, Error> {
        Ok(TupleStruct {
            name,
            parent: self.1,
            encoder: self.tag(Tag::List),
            fields: Default::default(),
            len: 0,
        })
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
                self.nested(value)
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
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(name);
    SerializeStructVariant: serialize_field(name);
}

/// Its fields have no names, so two keys that skip different ones would be written alike.
struct TupleStruct<'e, 'a, S> {
    encoder: &'e mut Encoder<'a, S>,
    name: Name,
    parent: (Extent, Name),
    fields: [Extent; 12],
    len: usize,
}

impl<S: Sink> ser::SerializeTupleStruct for TupleStruct<'_, '_, S> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        if let Some(field) = self.fields.get_mut(self.len) {
            *field = Extent::of(value);
        }
        self.len += 1;
        self.encoder.nested(value)
    }

    #[inline]
    fn end(self) -> Done {
        let (whole, path) = self.parent;
        // In any other type that holds the struct, a gap may be an enum's tag or another field.
        let is_the_struct = || {
            let path = path.split('<').next().unwrap_or(path);
            path.rsplit("::").next() == Some(self.name)
        };
        let fields = self.fields.get(..self.len);
        if fields.is_some_and(|fields| whole.has_gap(fields)) && is_the_struct() {
            return Err(ser::Error::custom(format_args!(
                "the tuple struct {} skips a field and could pass for another key, so name its fields",
                self.name
            )));
        }
        self.encoder.tag(Tag::End).done()
    }
}
