//! Why a typed entry was not stored.

use std::error::Error;
use std::fmt;

use crate::error::InsertError;

/// Why a [`Codec`](crate::Codec) failed. The `?` operator converts any error into this type.
pub type CodecError = Box<dyn Error + Send + Sync>;

/// Why a typed write was refused. The key's old value has been removed, since it is out of date.
///
/// ```
/// let cache = ringbin::Cache::new(1 << 20)?;
/// let refused = cache.typed("pages").insert(&1, &"x".repeat(1 << 20));
/// assert!(matches!(refused, Err(ringbin::TypedError::Insert(_))));
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum TypedError {
    /// The key's `Serialize` failed.
    Key(CodecError),
    /// The codec could not encode the value, or would not give the same value back.
    Value(CodecError),
    /// The cache refused the encoded entry.
    Insert(InsertError),
}

impl fmt::Display for TypedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(cause) => write!(
                f,
                "the key could not be encoded ({cause}); change its type, or use another key"
            ),
            Self::Value(cause) => write!(
                f,
                "the value could not be encoded ({cause}); change its type, or use another codec"
            ),
            Self::Insert(cause) => cause.fmt(f),
        }
    }
}

impl Error for TypedError {}

impl From<InsertError> for TypedError {
    fn from(cause: InsertError) -> Self {
        Self::Insert(cause)
    }
}
