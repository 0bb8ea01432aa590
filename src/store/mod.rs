//! Bytes and offsets: one segment's records, and the index that finds them.
//!
//! ```text
//! │ lent to the heap │ probation ring │ main ring                │ index           │
//! ```
//!
//! [`Store`] keeps the two in step. It has no opinion on which entry should go.

mod arch;
mod bucket;
mod buffer;
mod copy;
mod deadlines;
mod earliest;
mod entries;
mod hash;
mod index;
mod large;
mod layout;
mod prefetch;
mod record;
mod rehash;
mod ring;
mod shift;
mod slot;
mod stamp;
mod usage;

pub use self::arch::{LINE, prefetch_to_write};
pub use self::bucket::{GROUP, LANES};
pub use self::buffer::RecordBuffer;
pub use self::entries::{Found, RecordAddress, Store};
pub use self::hash::{Hash, Hasher, Key, MAX_SEGMENTS};
pub use self::index::{Index, Match, Place};
pub use self::layout::{Layout, Queue};
pub use self::record::{LARGE_BODY, Life, MAX_OVERHEAD, NewRecord, Record, STUB_KEY, tail_of};
pub use self::ring::Offset;
#[cfg(any(test, fuzzing))]
pub use self::ring::Ring;
pub use self::slot::{Extras, IndexAddress, MAX_SIDE, Slot};
#[cfg(any(test, fuzzing))]
pub use self::stamp::Base;
pub use self::usage::Usage;
