//! Refusing a value that would not come back as it is, and saying why.

use std::any::type_name;
use std::mem::discriminant;

use serde::Serialize;

use super::error::CodecError;
use super::fingerprint::{Fingerprint, Seen};

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    MessagePack,
    Postcard,
}

/// Compares `value` with what `decode` makes of its encoding.
pub fn round_trip<T: Serialize>(
    format: Format,
    value: &T,
    decode: impl FnOnce(&Seen) -> Result<T, CodecError>,
) -> Result<(), CodecError> {
    let human_readable = format == Format::MessagePack;
    let before = Fingerprint::of(value, human_readable)?;
    let copy = decode(&before.seen).map_err(|cause| unreadable(format, &before.seen, &cause))?;
    let after = Fingerprint::of(&copy, human_readable)?;
    // Untagged variants may serialise alike. Only the outermost value's type is at hand to tell them
    // apart, and a `Cow` rightly comes back owned.
    let is_same_variant = discriminant(value) == discriminant(&copy)
        || type_name::<T>().starts_with("alloc::borrow::Cow<");
    if before.matches(&after) && is_same_variant {
        Ok(())
    } else {
        Err(changed(format, &before, &after))
    }
}

pub const POSTCARD_NEEDS_NAMES: &str = "Postcard cannot carry flattened or skipped fields, or enums \
    with serde's tag or untagged attribute, so use MessagePack for those";
const POSTCARD_SKIPS: &str = "Postcard cannot mark a field that skip_serializing_if leaves out, so \
    remove that attribute or use MessagePack";
const WIDE: &str = "MessagePack cannot carry a 128-bit integer in a flattened field or a tagged or \
    untagged enum, so write it there as a string";
const UNIT: &str = "MessagePack cannot carry a unit struct in a flattened field or a tagged or \
    untagged enum, so use a unit variant there";
const NULL: &str = "a Some that holds a null would come back as None, so use an enum";
const MOVED: &str = "if a tuple skips a field the later ones move up, so name its fields, and if an \
    enum is untagged an earlier variant may fit, so tag it";
const ASYMMETRIC: &str = "an untagged enum is read as the first variant that fits, so tag it, and \
    Deserialize must restore all that Serialize writes";

#[cold]
fn unreadable(format: Format, seen: &Seen, cause: &CodecError) -> CodecError {
    let advice = match format {
        Format::Postcard if seen.skipped_fields > 0 => POSTCARD_SKIPS,
        Format::Postcard => POSTCARD_NEEDS_NAMES,
        Format::MessagePack if seen.wide_integers > 0 => WIDE,
        Format::MessagePack if seen.unit_structs > 0 => UNIT,
        Format::MessagePack => "Deserialize must accept what Serialize writes",
    };
    format!("it could not be read back: {cause}; {advice}").into()
}

#[cold]
fn changed(format: Format, before: &Fingerprint, after: &Fingerprint) -> CodecError {
    let (was, is) = (&before.seen, &after.seen);
    let advice = match format {
        Format::Postcard if was.skipped_fields > 0 => POSTCARD_SKIPS,
        Format::Postcard => POSTCARD_NEEDS_NAMES,
        Format::MessagePack if was.wrapped_nulls > is.wrapped_nulls => NULL,
        Format::MessagePack if was.wide_integers > is.wide_integers => WIDE,
        Format::MessagePack if was.tuple_fields != is.tuple_fields => MOVED,
        Format::MessagePack if before.calls == after.calls => MOVED,
        Format::MessagePack => ASYMMETRIC,
    };
    format!("it would come back as another value: {advice}").into()
}
