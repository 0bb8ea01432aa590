//! The bytes of a typed key. They are stored data, and cannot change.
//!
//! ```text
//! │ 0xff │ length │ namespace │ key │
//! ```
//!
//! No text starts with `0xff`. The key is [tagged](super::tagged). The codecs would not do:
//! MessagePack gives `None` and `Some(None)` the same bytes, and postcard two structs that skip
//! different fields, so one key would get another's value.

use super::tagged::Sink;

const TYPED: u8 = 0xff;

/// What every key of a namespace starts with, and no key of another.
pub fn prefix(namespace: &str) -> Vec<u8> {
    let mut prefix = vec![TYPED];
    prefix.put_number(namespace.len() as u128);
    prefix.put_bytes(namespace.as_bytes());
    prefix
}
