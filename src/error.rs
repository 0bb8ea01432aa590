//! Why a cache could not be built, or an entry stored.

use std::error::Error;
use std::{fmt, io};

use crate::policy::OutOfRange;
use crate::store::{Layout, MAX_SEGMENTS};

/// Half of the largest segment. No options let a cache take a larger entry.
const LARGEST_ENTRY: usize = Layout::MAX_LEN / 2;

/// Why an entry was not stored. The cache is as it was, the key's old value included.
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
}

impl fmt::Display for InsertError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::TooLarge { size, max } = self;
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
pub struct BuildError(BuildErrorKind);

#[derive(Debug)]
pub(crate) enum BuildErrorKind {
    TooSmall {
        capacity: usize,
        segments: usize,
        least: usize,
    },
    SegmentTooLarge {
        capacity: usize,
        segments: usize,
    },
    Unmappable {
        capacity: usize,
        cause: io::Error,
    },
    Segments(usize),
    Zero(&'static str),
    EvictTo(f64),
    Policy(OutOfRange),
    LimitBelowSegments {
        option: &'static str,
        limit: usize,
        segments: usize,
    },
    EntryAboveSegment {
        wanted: usize,
        max: usize,
        capacity: usize,
        segments: usize,
    },
    EntryAbovePayload {
        wanted: usize,
        limit: usize,
    },
}

impl From<BuildErrorKind> for BuildError {
    fn from(kind: BuildErrorKind) -> Self {
        Self(kind)
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            BuildErrorKind::TooSmall {
                capacity,
                segments,
                least,
            } => write!(
                f,
                "a capacity of {capacity} bytes is too small for {segments} segment(s); raise it \
                 to at least {least} bytes{}",
                or_fewer(*capacity, *segments)
            ),
            BuildErrorKind::SegmentTooLarge { capacity, segments } => write!(
                f,
                "a capacity of {capacity} bytes is too large for {segments} segment(s) of at most \
                 {} bytes each; lower the capacity{}",
                Layout::MAX_LEN,
                match *segments {
                    MAX_SEGMENTS => "",
                    _ => ", or build the cache with more segments",
                }
            ),
            BuildErrorKind::Unmappable { capacity, .. } => write!(
                f,
                "the system would not map a capacity of {capacity} bytes; lower the capacity, or \
                 raise the process's memory limit"
            ),
            BuildErrorKind::Segments(count) => write!(
                f,
                "segments({count}) is not allowed; use a power of two from 1 to {MAX_SEGMENTS}"
            ),
            BuildErrorKind::Zero(option) => write!(
                f,
                "{option}(0) would let the cache hold nothing; give it at least 1, or leave it unset"
            ),
            BuildErrorKind::EvictTo(share) => write!(
                f,
                "evict_to({share}) is out of range; use a share above 0 and at most 1"
            ),
            BuildErrorKind::Policy(parameter) => parameter.fmt(f),
            BuildErrorKind::LimitBelowSegments {
                option,
                limit,
                segments,
            } => write!(
                f,
                "{option}({limit}) cannot be divided among {segments} segments; raise it to at \
                 least {segments}, or use fewer segments (each holds at most 4 GiB)"
            ),
            BuildErrorKind::EntryAboveSegment { wanted, max, .. } if *wanted > LARGEST_ENTRY => {
                write!(
                    f,
                    "max_entry_size({wanted}) is more than any cache takes, since an entry is under 2 \
                 GiB; lower it to {max} for this one, and store larger values in pieces"
                )
            }
            BuildErrorKind::EntryAboveSegment {
                wanted,
                max,
                capacity,
                segments,
            } => write!(
                f,
                "max_entry_size({wanted}) is more than the {max} bytes that an entry can take of a \
                 capacity of {capacity} in {segments} segment(s); lower it, or raise the \
                 capacity{}",
                or_fewer(*capacity, *segments)
            ),
            BuildErrorKind::EntryAbovePayload { wanted, limit } => write!(
                f,
                "max_entry_size({wanted}) is more than max_payload({limit}); lower it, or raise \
                 max_payload"
            ),
        }
    }
}

/// A second remedy, if half as many segments could hold the capacity. It serves `resize` too.
fn or_fewer(capacity: usize, segments: usize) -> &'static str {
    match capacity.checked_div(segments / 2) {
        Some(..=Layout::MAX_LEN) => ", or build the cache with fewer segments",
        _ => "",
    }
}

impl Error for BuildError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.0 {
            BuildErrorKind::Unmappable { cause, .. } => Some(cause),
            _ => None,
        }
    }
}
