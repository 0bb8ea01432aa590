//! How values become bytes. What the two built-in codecs write is stored data, and cannot change.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::CodecError;
use super::tagged::{self, Sink, Tag};

/// A way to turn values of `T` into bytes and back, for [`Typed::with_codec`](crate::Typed::with_codec).
///
/// Both methods run with no lock held.
///
/// ```
/// use ringbin::{Cache, Codec, CodecError};
/// use serde::{Serialize, de::DeserializeOwned};
///
/// struct Json;
///
/// impl<T: Serialize + DeserializeOwned> Codec<T> for Json {
///     fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
///         Ok(serde_json::to_writer(out, value)?)
///     }
///
///     fn decode(&self, bytes: &[u8]) -> Result<T, CodecError> {
///         Ok(serde_json::from_slice(bytes)?)
///     }
/// }
///
/// let scores = Cache::new(1 << 20)?.typed::<str, Vec<u32>>("scores").with_codec(Json);
/// scores.insert("Ada", &vec![3, 1, 4])?;
/// assert_eq!(scores.get("Ada").unwrap(), [3, 1, 4]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Codec<T> {
    /// Writes `value` to `out`, which is empty.
    ///
    /// # Errors
    ///
    /// If the value cannot be encoded. It is then not stored.
    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<(), CodecError>;

    /// The value that `bytes` stand for. They may be from a snapshot of an older program.
    ///
    /// # Errors
    ///
    /// If they are not a `T`. The read is then a miss.
    fn decode(&self, bytes: &[u8]) -> Result<T, CodecError>;
}

/// The default codec: MessagePack, with the names of fields and variants.
///
/// It accepts every serde type. A value that was stored before its type's fields were reordered,
/// added or removed either decodes correctly or does not decode at all.
///
/// MessagePack has only one null, so a value that holds a `Some(None)` or a `Some(())` is refused
/// if that part would be read back as `None`. An untagged enum is read back as the first variant
/// that fits, as is usual with serde.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

// Types such as addresses take their text form. Serde reads no other inside a flattened struct or an
// untagged enum.
impl<T: Serialize + DeserializeOwned> Codec<T> for MessagePack {
    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        let encoder = rmp_serde::Serializer::new(&mut *out).with_struct_map();
        value.serialize(&mut encoder.with_human_readable())?;
        let nulls = if out.contains(&NIL) {
            WrappedNulls::of(value)?
        } else {
            0
        };
        if nulls > 0 && nulls != WrappedNulls::of::<T>(&self.decode(out)?)? {
            return Err("a Some that holds a null would come back as None; use an enum".into());
        }
        Ok(())
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, CodecError> {
        let decoder = rmp_serde::Deserializer::from_read_ref(bytes);
        Ok(T::deserialize(&mut decoder.with_human_readable())?)
    }
}

/// MessagePack's `None`, and its `()`.
const NIL: u8 = 0xc0;

/// Counts each `Some` that holds nothing but a `None` or a `()`.
struct WrappedNulls {
    last: Tag,
    count: usize,
}

impl WrappedNulls {
    fn of<T: Serialize>(value: &T) -> Result<usize, CodecError> {
        let (last, count) = (Tag::End, 0);
        let mut nulls = Self { last, count };
        tagged::encode(value, &mut nulls)?;
        Ok(nulls.count)
    }
}

impl Sink for WrappedNulls {
    #[inline]
    fn put_tag(&mut self, tag: Tag) {
        self.count += usize::from(self.last == Tag::Some && matches!(tag, Tag::None | Tag::Unit));
        self.last = tag;
    }
}

/// The compact codec: [postcard](https://docs.rs/postcard), which stores no names.
///
/// - A value stored before its type changed **may decode as a wrong one**. If the cache is restored
///   from snapshots, change the namespace whenever the type changes.
/// - It does not support types that need a self-describing format: `serde_json::Value`, flattened
///   fields, `skip_serializing_if`, and enums that are untagged or internally tagged.
///
/// ```
/// let cache = ringbin::Cache::new(1 << 20)?;
/// let points = cache.typed::<u32, (f32, f32)>("points.v1").with_codec(ringbin::Postcard);
/// points.insert(&7, &(0.5, 2.0))?;
/// assert_eq!(points.get(&7), Some((0.5, 2.0)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Postcard;

/// Comes first. It is the one byte that MessagePack never uses, so that after a change of codec
/// neither reads the other's values.
const POSTCARD: u8 = 0xc1;

impl<T: Serialize + DeserializeOwned> Codec<T> for Postcard {
    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        out.push(POSTCARD);
        postcard::to_io(value, out)?;
        Ok(())
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, CodecError> {
        let body = bytes.strip_prefix(&[POSTCARD]).ok_or("not postcard")?;
        match postcard::take_from_bytes(body)? {
            (value, []) => Ok(value),
            _ => Err("bytes are left over".into()),
        }
    }
}
