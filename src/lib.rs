//! A cache for very many byte blobs, in a fixed amount of memory.
//!
//! Keys and values are packed into ring buffers beside a compact index, with no allocation and no
//! pointer for each entry. Values over 2 KiB lie in a heap inside the same capacity, and readers share
//! them with no copy. Start at [`Cache`], and see [`Builder`] for the options.
//!
//! ```
//! let cache = ringbin::Cache::new(256 << 20)?; // 256 MiB, everything included
//! cache.insert("user:7", "Ada")?;
//!
//! let mut value = Vec::new();
//! cache.get_into("user:7", &mut value);
//! assert_eq!(value, b"Ada");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Promises
//!
//! 1. **Never a wrong value.** Whole keys are compared: a read gives the latest value or a miss.
//! 2. **`Ok` means stored.** An insert that is refused removes the key's old value, which is out of date.
//! 3. **The capacity is all the memory**, whatever the entries' sizes, apart from temporary scratch
//!    space. A value that you still hold after its entry has left is your memory, and dropping it
//!    never takes the cache over its capacity.
//! 4. **No allocation** to insert, remove or read in place, in the steady state, but for one small handle
//!    for each large entry, which counts within the capacity.
//! 5. **No eviction while there is room.** A segment whose entries are each at most 1/64 of it evicts
//!    nothing until they and their overhead fill three quarters of it. With default segments, a cache
//!    of 16 MiB or more evicts nothing until it is 70% full, if no entry is over 1/64 of the cache.
//!    That holds after any removals too.
//! 6. **Exact order.** Within a segment, FIFO, LRU and LFU pick the textbook victim.
//! 7. **Bounded work.** A call costs the same in a cache of any size, unless it
//!    concerns every entry. There are no background threads. The exceptions are [`Policy::LruK`],
//!    whose priority queue takes time logarithmic in a segment's entries, and the write of a large
//!    entry, which evicts in proportion to its size.
//! 8. **Your code cannot wedge it.** A panic in any closure leaves the cache usable, a listener cannot
//!    overflow the stack, and no mix of calls to one cache can deadlock on its locks or starve a writer.
//! 9. **The expired go first.** No live entry is evicted from a segment while more than a sixteenth
//!    of its entries have expired.

mod cache;
mod error;
mod flight;
mod load;
mod memory;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(any(test, fuzzing))]
pub mod model;
mod policy;
#[cfg(feature = "redis")]
pub mod redis;
mod room;
mod sampling;
mod segment;
mod shard;
mod snapshot;
mod stats;
mod store;
mod sync;
mod tagged;
mod time;
#[cfg(feature = "serde")]
mod typed;
mod write;

pub use bytes::{self, Bytes};

pub use self::cache::{Builder, Cache, Entry, Guard, Iter, Keys, Lookup, ReadThrough};
pub use self::error::{BuildError, InsertError};
pub use self::load::{Loaded, Loader};
pub use self::policy::{ParsePolicyError, Policy};
pub use self::sampling::CurvePoint;
pub use self::segment::RemovalCause;
pub use self::snapshot::{Restored, SnapshotError};
pub use self::stats::Stats;
pub use self::tagged::{TagGuard, Tagged};
#[cfg(feature = "serde")]
pub use self::typed::{Codec, CodecError, MessagePack, Postcard, Typed, TypedError};
pub use self::write::Update;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// The manual's examples are tests too.
#[cfg(doctest)]
mod manual {
    #[cfg(all(feature = "serde", feature = "metrics"))]
    #[doc = include_str!("../docs/guide.md")]
    struct Guide;
    #[doc = include_str!("../docs/policies.md")]
    struct Policies;
    #[doc = include_str!("../docs/sizing.md")]
    struct SizeOptions;
    #[doc = include_str!("../docs/snapshots.md")]
    struct Snapshots;
}
