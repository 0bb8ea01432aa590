//! The front: the public handle and the builder, with a file for each family of public calls.
//!
//! Each call is thin. A read goes to `shard`, a write to `write`, and a load to `load`.

mod builder;
mod copy;
mod expiry;
mod guard;
mod handle;
mod iter;
mod load;
mod load_many;
#[cfg(any(test, fuzzing))]
mod probe;
mod read;
mod read_through;
mod restore;
mod shared;
mod sweep;
mod write;

pub use self::builder::Builder;
pub use self::copy::{RANKS, SegmentCopy};
pub use self::guard::{Guard, Lookup};
pub use self::handle::Cache;
pub use self::iter::{Entry, Iter, Keys};
pub use self::read_through::ReadThrough;
pub use self::restore::RestoreOutcome;
