//! How values become bytes. What the two built-in codecs write is stored data, and cannot change.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::check::{Format, POSTCARD_NEEDS_NAMES, round_trip};
use super::error::CodecError;
use super::strict::Strict;

/// A way to turn values of `T` into bytes and back, for [`Typed::with_codec`](crate::Typed::with_codec).
///
/// Both methods run with no lock held. The cache does not check what a codec of your own writes.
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
/// A value that was stored before named fields were reordered, added or removed either has each field
/// matched by its name or does not decode at all. A renamed field counts as one removed and one added.
///
/// Tuples, tuple structs and untagged enums store no names, so they are read by position. If you reorder
/// their fields or variants, or add a field with a default anywhere but at the end, old values may decode
/// as wrong ones. So change the namespace with such a change, if the cache is restored from snapshots.
///
/// # What is refused
///
/// `encode` decodes what it has written, and fails unless that copy serialises just as the value
/// does. So it runs `Serialize` three times, and `Deserialize` and `Drop` once. It refuses:
///
/// - a `Some(None)` or a `Some(())`, since MessagePack has only one null;
/// - a 128-bit integer or a unit struct that serde cannot read back from a flattened field or from a
///   tagged or untagged enum;
/// - a variant of an untagged enum that would be read as an earlier one;
/// - a tuple struct or variant that skips a field, if the later fields would move up or if that
///   cannot be ruled out;
/// - a value whose `Deserialize` does not restore what its `Serialize` writes, or whose `Serialize`
///   writes something else each time.
///
/// # What cannot be checked
///
/// The check sees only what `Serialize` shows, so these can come back changed:
///
/// - What is never written, such as a `#[serde(skip)]` field, comes back as its default. So does a
///   field for which `skip_serializing_if` is true of both its value and its default.
/// - A flattened `Option` writes nothing for `None`, which comes back as `Some` if the type inside it can
///   do without all its fields.
/// - Variants of an untagged enum that serialise alike, such as `A(u8)` and `B(u8)`, come back as
///   the first if the enum is inside another value.
/// - A tuple that may skip either of two fields of one type can have them confused. This needs it to
///   be both in a flattened field or an internally tagged or untagged enum, and directly in a
///   collection or behind a pointer or `serialize_with`.
/// - The order of a sequence or a map is not compared, so a `Deserialize` may sort it.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

// Types such as addresses take their text form. Serde reads no other inside a flattened struct or an
// untagged enum.
impl<T: Serialize + DeserializeOwned> Codec<T> for MessagePack {
    fn encode(&self, value: &T, out: &mut Vec<u8>) -> Result<(), CodecError> {
        let start = out.len();
        let encoder = rmp_serde::Serializer::new(&mut *out).with_struct_map();
        value.serialize(&mut encoder.with_human_readable())?;
        round_trip(Format::MessagePack, value, |seen| {
            // Offsets tell exactly which fields were skipped, so caution is needed only without them.
            if seen.unplaced == 0 {
                return self.decode(&out[start..]);
            }
            let decoder = rmp_serde::Deserializer::from_read_ref(&out[start..]);
            Ok(T::deserialize(Strict(&mut decoder.with_human_readable()))?)
        })
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, CodecError> {
        let decoder = rmp_serde::Deserializer::from_read_ref(bytes);
        Ok(T::deserialize(&mut decoder.with_human_readable())?)
    }
}

/// The compact codec: [postcard](https://docs.rs/postcard), which stores no names.
///
/// - A value stored before its type changed **may decode as a wrong one**. If the cache is restored
///   from snapshots, change the namespace whenever the type changes.
/// - It refuses values that need a self-describing format: `serde_json::Value`, flattened fields, a
///   field that `skip_serializing_if` leaves out, and enums with serde's `tag` or `untagged`
///   attribute. It finds them as [`MessagePack`] does, by decoding what it has written, and it too
///   cannot see what `Serialize` leaves out.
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
        let start = out.len();
        out.push(POSTCARD);
        postcard::to_io(value, &mut *out).map_err(|cause| match cause {
            postcard::Error::SerializeSeqLengthUnknown => {
                format!("{cause}; {POSTCARD_NEEDS_NAMES}").into()
            }
            _ => CodecError::from(cause),
        })?;
        round_trip(Format::Postcard, value, |_| self.decode(&out[start..]))
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, CodecError> {
        let body = bytes.strip_prefix(&[POSTCARD]).ok_or("not postcard")?;
        match postcard::take_from_bytes(body)? {
            (value, []) => Ok(value),
            _ => Err("bytes are left over".into()),
        }
    }
}
