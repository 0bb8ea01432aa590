//! The front: the public handle, with a file for each family of its calls.
//!
//! A call hashes its key, locks a segment, and tells the listener afterwards, all through `shared`.

mod builder;
mod copy;
mod expiry;
mod handle;
mod iter;
mod load;
mod patrol;
#[cfg(any(test, fuzzing))]
mod probe;
mod read;
mod restore;
mod shared;
mod sweep;
mod write;
mod writer;

pub use self::builder::Builder;
pub use self::copy::{RANKS, SegmentCopy};
pub use self::handle::Cache;
pub use self::iter::{Entry, Iter};
#[cfg(feature = "serde")]
pub use self::load::{Answer, Found, Value, block};
#[cfg(feature = "redis")]
pub use self::load::{Failure, Own};
pub use self::load::{Loaded, Loader, ReadThrough};
pub use self::restore::RestoreOutcome;
pub use self::write::Update;
