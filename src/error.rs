//! Why a cache could not be built, or an entry stored.

use std::error::Error;
use std::{fmt, io};

use crate::store::Layout;

/// Half of the largest segment. No options let a cache take a larger entry.
pub const LARGEST_ENTRY: usize = Layout::MAX_LEN / 2;

/// Why an entry was not stored. A refused insert removes the key's old value, and a refused
/// [`update`](crate::Cache::update) keeps it.
///
/// ```
/// use ringbin::{Cache, InsertError};
///
/// let cache = Cache::new(1 << 20)?;
/// let max = cache.max_entry_size();
/// let refused = cache.insert("k", vec![0; max]);
/// assert_eq!(refused, Err(InsertError::TooLarge { size: max + 1, max }));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InsertError {
    /// The entry is larger than [`Cache::max_entry_size`](crate::Cache::max_entry_size).
    TooLarge {
        /// The length of its key and value together.
        size: usize,
        /// The largest size that the cache takes.
        max: usize,
    },
    /// The system will not map memory for the entry, though the cache has evicted all that it could.
    NoAddressSpace {
        /// The length of its key and value together.
        size: usize,
    },
}

impl fmt::Display for InsertError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, max) = match self {
            Self::TooLarge { size, max } => (size, max),
            Self::NoAddressSpace { size } => {
                return write!(
                    f,
                    "the system would not map memory for an entry of {size} bytes; raise the process's \
                     limit on address space to three times the capacity, or lower the capacity"
                );
            }
        };
        if *max == 0 {
            return write!(
                f,
                "a disabled cache takes no entry, not even one of {size} bytes; use Cache::new"
            );
        }
        write!(
            f,
            "an entry of {size} bytes is larger than the {max} that this cache takes; "
        )?;
        if *size <= LARGEST_ENTRY {
            write!(
                f,
                "give it a larger capacity, or max_entry_size({size}), which may be 40% of the capacity, or "
            )?;
        }
        write!(f, "store the value in pieces")
    }
}

impl Error for InsertError {}

/// Why a cache could not be built or resized. The message gives the figures and the remedy.
///
/// ```
/// let error = ringbin::Cache::builder(1 << 20).segments(3).build().unwrap_err();
/// assert!(error.to_string().contains("power of two"));
/// ```
#[derive(Debug)]
pub struct BuildError(Cause);

#[derive(Debug)]
enum Cause {
    /// The options cannot work, for this reason.
    Options(String),
    /// It holds no text, since there may be no memory for any.
    System { capacity: usize, error: io::Error },
}

impl BuildError {
    /// `message` gives the figures and the remedy.
    pub(crate) fn refuse<T>(message: String) -> Result<T, Self> {
        Err(Self(Cause::Options(message)))
    }

    pub(crate) fn unmappable(capacity: usize, error: impl Into<io::Error>) -> Self {
        let error = error.into();
        Self(Cause::System { capacity, error })
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Options(message) => f.write_str(message),
            Cause::System { capacity, .. } => write!(
                f,
                "the system would not map a capacity of {capacity} bytes; lower the capacity, or \
                 raise the process's memory limit"
            ),
        }
    }
}

impl Error for BuildError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.0 {
            Cause::Options(_) => None,
            Cause::System { error, .. } => Some(error),
        }
    }
}
