//! What a segment is told for the length of one call, and what it leaves behind for the caller.

use crate::memory::Extent;
use crate::store::{Record, RecordBuffer};
use crate::time::Time;

/// Why an entry left the cache.
///
/// ```
/// use ringbin::{Cache, RemovalCause};
///
/// let cache = Cache::builder(1 << 20)
///     .on_removal(|_key, _value, cause| assert_eq!(cause, RemovalCause::Replaced))
///     .build()?;
/// cache.insert("key", "old")?;
/// cache.insert("key", "new")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was evicted to make room, or by [`evict_one`](crate::Cache::evict_one).
    Evicted,
    /// It had expired. This is the cause whichever call reclaimed it.
    Expired,
    /// It was removed by its key, by [`retain`](crate::Cache::retain) or by
    /// [`clear`](crate::Cache::clear).
    Removed,
    /// Its key was written again.
    Replaced,
}

/// The context of a call that may change a segment.
pub struct Context<'a> {
    /// The time, or [`Time::UNREAD`].
    pub now: Time,
    /// Where to copy the entries that leave, if anyone is listening.
    pub removals: Option<&'a mut Removals>,
}

impl Context<'_> {
    #[inline]
    pub fn is_heard(&self) -> bool {
        self.removals.is_some()
    }

    /// Makes the large values that the listener has yet to see count as a caller's, and not the cache's.
    pub fn let_go(&mut self) {
        self.removals.iter_mut().for_each(|it| it.let_go());
    }
}

/// The call was made without the time, and needs it. Nothing has changed.
///
/// The clock may be the user's code, so a segment never reads it.
#[derive(Debug)]
pub struct NeedsClock;

/// Entries that have left, in order.
#[derive(Default)]
pub struct Removals {
    pub records: RecordBuffer,
    pub causes: Vec<RemovalCause>,
    /// The call comes from the cache's own listener. It then does no share of the expiry work, or a
    /// listener that renews entries would have one insert do all of it.
    pub is_nested: bool,
    /// The first few large values stay the cache's until they are reported, so that their blocks go straight
    /// to the next writer. They may come to this many more bytes.
    kept: Vec<Extent>,
    pub may_keep: usize,
}

impl Removals {
    #[inline(never)]
    pub fn push(&mut self, record: Record, cause: RemovalCause) {
        self.records.push(record);
        self.causes.push(cause);
        if let Some((extent, left)) = record
            .extent()
            .zip(self.may_keep.checked_sub(record.payload()))
        {
            self.kept.push(extent.own());
            self.may_keep = left;
        }
    }

    /// To be called before the cache can be dropped.
    pub fn let_go(&mut self) {
        self.kept.clear();
    }

    pub fn allocated(&self) -> usize {
        self.records.allocated()
            + self.causes.capacity()
            + self.kept.capacity() * size_of::<Extent>()
    }
}
