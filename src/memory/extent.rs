//! A large entry's bytes in the heap, and the count of those who hold them.
//!
//! ```text
//! │ header │ key │ padding to 16 │ value │
//! ```
//!
//! The cache holds an extent through an [`Extent`], and a reader through a [`Share`]. When the last
//! of the first goes while any of the second remain, the bytes are the callers' and leave the budget.
//! Everything `unsafe` here rests on four invariants:
//!
//! 1. An extent is a block that its lane gave to nobody else. Its header holds a count of the lane's
//!    `Arc`, so the mapping outlives it.
//! 2. Its bytes are written once, before any other handle exists. After that only the count changes.
//! 3. The count is [`OWNER`] for each `Extent` and each address that one has been turned into, plus
//!    one for each `Share`. Whoever takes it to zero frees the block.
//! 4. An [`ExtentRef`] borrows from one of those, so the count is not zero while it lasts.

#![allow(unsafe_code)]

use std::io::IoSlice;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use bytes::Bytes;

use super::bins::{BLOCK_ALIGN, BlockId};
use super::budget::Grant;
use super::lane::{Lane, NoRoom};
use crate::sync::AtomicU64;

/// There are three owners at most. Each share takes memory of its own, so they cannot add up to this.
const OWNER: u64 = 1 << 60;

/// A value is aligned as `malloc` would align it.
const VALUE_ALIGN: usize = 16;

struct Header {
    count: AtomicU64,
    lane: Arc<Lane>,
    block: BlockId,
    key_len: u32,
    value_len: u32,
}

const fn value_at(key_len: usize) -> usize {
    (size_of::<Header>() + key_len).next_multiple_of(VALUE_ALIGN)
}

const fn block_len(key_len: usize, value_len: usize) -> usize {
    (value_at(key_len) + value_len).next_multiple_of(BLOCK_ALIGN)
}

/// The length of a value that is in pieces.
pub fn length(pieces: &[IoSlice]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

/// The cache's hold on an extent.
pub struct Extent(NonNull<Header>);

/// A reader's hold on an extent.
pub struct Share(NonNull<Header>);

/// An extent that something else holds for `'a`.
#[derive(Clone, Copy)]
pub struct ExtentRef<'a>(NonNull<Header>, PhantomData<&'a Header>);

/// Where an extent is, as a record keeps it.
pub type ExtentAddress = [u8; size_of::<usize>()];

// SAFETY: a handle reaches only bytes that never change, an atomic count and a lane, which is `Sync`.
unsafe impl Send for Share {}
// SAFETY: as for `Send`.
unsafe impl Sync for Share {}

// No panic can leave a value half changed, since it never changes.
impl UnwindSafe for Share {}
impl RefUnwindSafe for Share {}

impl Extent {
    /// The longest block that an entry of `size` takes.
    pub const fn longest(size: usize) -> usize {
        block_len(0, size + VALUE_ALIGN)
    }

    /// Copies an entry, which is under 2 GiB, into `lane`.
    pub(super) fn new(
        lane: &Arc<Lane>,
        key: &[u8],
        value: &[IoSlice],
        grant: Option<&mut Grant>,
    ) -> Result<Self, NoRoom> {
        let value_len = length(value);
        assert!(key.len() + value_len <= i32::MAX as usize);
        let (block, address) = lane.allocate(block_len(key.len(), value_len), grant)?;
        let header = Header {
            count: AtomicU64::new(OWNER),
            lane: Arc::clone(lane),
            block,
            key_len: key.len() as u32,
            value_len: value_len as u32,
        };
        let start = ptr::with_exposed_provenance_mut::<u8>(address);
        // SAFETY: the block is ours alone, starts on a line, and is long enough for all three.
        unsafe {
            start.cast::<Header>().write(header);
            (start.add(size_of::<Header>())).copy_from_nonoverlapping(key.as_ptr(), key.len());
            let mut next = start.add(value_at(key.len()));
            for piece in value {
                next.copy_from_nonoverlapping(piece.as_ptr(), piece.len());
                next = next.add(piece.len());
            }
            Ok(Self(NonNull::new_unchecked(start.cast())))
        }
    }

    #[inline]
    pub fn get(&self) -> ExtentRef<'_> {
        ExtentRef(self.0, PhantomData)
    }

    /// Keeps the hold, for [`from_address`](Self::from_address) to take up again.
    pub fn into_address(self) -> ExtentAddress {
        let address = ManuallyDrop::new(self).0.as_ptr().expose_provenance();
        address.to_ne_bytes()
    }

    /// # Safety
    ///
    /// `address` must have come from [`into_address`](Self::into_address), and not be used again.
    pub unsafe fn from_address(address: ExtentAddress) -> Self {
        // SAFETY: the address has a count, which passes to the result.
        Self(unsafe { ExtentRef::at(address) }.0)
    }
}

impl<'a> ExtentRef<'a> {
    /// # Safety
    ///
    /// `address` must be that of an extent which something holds for all of `'a`.
    #[inline]
    pub unsafe fn at(address: ExtentAddress) -> Self {
        let header = ptr::with_exposed_provenance_mut(usize::from_ne_bytes(address));
        // SAFETY: no extent is at zero.
        Self(unsafe { NonNull::new_unchecked(header) }, PhantomData)
    }

    /// The key and the value, with no wait for the header.
    ///
    /// # Safety
    ///
    /// These must be their lengths.
    #[inline]
    pub unsafe fn parts(self, key_len: usize, value_len: usize) -> (&'a [u8], &'a [u8]) {
        let start = self.0.as_ptr().cast::<u8>();
        // SAFETY: `new` wrote these bytes, and they stay as they are for `'a` (invariants 2 and 4).
        unsafe {
            (
                slice::from_raw_parts(start.add(size_of::<Header>()), key_len),
                slice::from_raw_parts(start.add(value_at(key_len)), value_len),
            )
        }
    }

    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: invariant 4.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn key_and_value(self) -> (&'a [u8], &'a [u8]) {
        let header = self.header();
        // SAFETY: the header has the true lengths.
        unsafe { self.parts(header.key_len as usize, header.value_len as usize) }
    }

    /// The lane that it lies in, to be compared and not followed.
    pub fn lane(self) -> *const Lane {
        Arc::as_ptr(&self.header().lane)
    }

    /// Another hold for the cache, which must have one already.
    pub fn own(self) -> Extent {
        self.header().count.fetch_add(OWNER, Relaxed);
        Extent(self.0)
    }

    #[inline]
    pub fn share(self) -> Share {
        self.header().count.fetch_add(1, Relaxed);
        Share(self.0)
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let extent = self.get();
        // It becomes a share, so that the header lasts while the budget is told.
        let before = extent.header().count.fetch_sub(OWNER - 1, AcqRel);
        if before == OWNER {
            // SAFETY: this was the only hold, so nothing else can reach the header.
            let Header { lane, block, .. } = unsafe { self.0.read() };
            return lane.free(block);
        } else if before < 2 * OWNER {
            extent.header().lane.disown(extent.header().block);
        }
        drop(Share(self.0));
    }
}

impl Share {
    #[inline]
    fn get(&self) -> ExtentRef<'_> {
        ExtentRef(self.0, PhantomData)
    }

    /// The value, with no copy.
    #[inline]
    pub fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }

    #[cold]
    fn free(&mut self) {
        // SAFETY: the count is zero, so nothing else can reach the header.
        let Header { lane, block, .. } = unsafe { self.0.read() };
        lane.free_disowned(block);
    }
}

impl AsRef<[u8]> for Share {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.get().key_and_value().1
    }
}

impl Drop for Share {
    #[inline]
    fn drop(&mut self) {
        if self.get().header().count.fetch_sub(1, AcqRel) == 1 {
            self.free();
        }
    }
}
