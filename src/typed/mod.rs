//! Keys and values of serde types, over the cache's bytes.
//!
//! No lock is held while a value is encoded, decoded or dropped, since all three are the user's code.

mod bare;
mod check;
mod codec;
mod error;
mod extent;
mod fingerprint;
mod key;
mod load;
mod scratch;
mod strict;
mod table;
mod tagged;

pub use self::bare::BareKeys;
pub use self::codec::{Codec, MessagePack, Postcard};
pub use self::error::{CodecError, TypedError};
pub use self::table::Typed;
