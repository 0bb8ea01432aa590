//! A large value in its block, and those who hold it.
//!
//! Each value has one `Bytes`, made when it is written. Readers get clones of that, and so does each of
//! the cache's own holds, which is an [`Extent`]. A value that only readers hold is theirs, and leaves the
//! budget. Everything `unsafe` here rests on three invariants:
//!
//! 1. A value's bytes are written once, before its `Bytes` exists.
//! 2. The count in its header is [`OWNER`] for each `Extent`, plus [`SHARED`] while any clone of its
//!    `Bytes` lasts. Whoever takes the count to zero has the block.
//! 3. An [`ExtentRef`] borrows the bytes of a clone that is not dropped while it lasts.

#![allow(unsafe_code)]

use std::io::IoSlice;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::{ptr, slice};

use bytes::Bytes;

use super::block::{Block, HEADER, Header};

const SHARED: usize = 1;
const OWNER: usize = 2;

/// The bytes of a `Bytes`, as a record keeps them.
pub type Handle = [u8; size_of::<Bytes>()];

/// The length of a value that is in pieces.
#[inline]
pub fn length(pieces: &[IoSlice]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

/// What a value's `Bytes` owns.
struct Value {
    start: usize,
    len: usize,
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        let value = ptr::with_exposed_provenance(self.start + HEADER);
        // SAFETY: invariants 1 and 2.
        unsafe { slice::from_raw_parts(value, self.len) }
    }
}

impl Drop for Value {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: invariant 2.
        unsafe {
            if Header::at(self.start).count.fetch_sub(SHARED, AcqRel) == SHARED {
                drop(Block::from_start(self.start));
            }
        }
    }
}

/// The cache's hold on a value.
pub struct Extent(ManuallyDrop<Bytes>);

impl Extent {
    /// Copies a value into `block`, and then the `tail` that its record has no room for.
    #[inline]
    pub fn new(mut block: Block, hash: u64, value: &[IoSlice], tail: &[u8]) -> Self {
        block.header().count.store(OWNER + SHARED, Relaxed);
        block.header().hash.store(hash, Relaxed);
        let (len, start) = (block.write(value, tail), block.into_start());
        Self(ManuallyDrop::new(Bytes::from_owner(Value { start, len })))
    }

    #[inline]
    pub fn get(&self) -> ExtentRef<'_> {
        // SAFETY: a `Bytes` is four words with no padding, and clones of this kind never change.
        ExtentRef(unsafe { &*ptr::from_ref::<Bytes>(&self.0).cast() })
    }

    /// Leaves the hold in `handle`, for [`ExtentRef::into_extent`] to take up again.
    #[inline]
    pub fn store(self, handle: &mut Handle) {
        // SAFETY: it has just that size.
        unsafe { handle.as_mut_ptr().cast::<Self>().write_unaligned(self) }
    }
}

impl Drop for Extent {
    #[inline]
    fn drop(&mut self) {
        let start = self.get().start();
        // SAFETY: it is not used again, and this hold's count keeps the header.
        let header = unsafe {
            ManuallyDrop::drop(&mut self.0);
            Header::at(start)
        };
        let leave = |count| (count >= 2 * OWNER).then(|| count - OWNER);
        let is_last = match header.count.fetch_update(AcqRel, Acquire, leave) {
            Ok(_) => false,
            Err(OWNER) => true,
            // Under the lane's lock, so that the last reader cannot free it before it is marked.
            Err(_) => (header.lane.clone())
                .disown(start, || header.count.fetch_sub(OWNER, AcqRel) != OWNER),
        };
        if is_last {
            // SAFETY: invariant 2. The heap outlives every `Extent`, and so does the lane.
            header.lane.recycle(unsafe { Block::from_start(start) });
        }
    }
}

/// A value that something else holds for `'a`.
#[derive(Clone, Copy)]
pub struct ExtentRef<'a>(&'a Handle);

impl<'a> ExtentRef<'a> {
    /// # Safety
    ///
    /// `handle` must be a copy of what [`Extent::store`] wrote, whose value something holds for `'a`.
    #[inline(always)]
    pub unsafe fn new(handle: &'a Handle) -> Self {
        Self(handle)
    }

    /// A `Bytes` from an owner keeps all that changes behind its pointer, so a copy of one may stand for it.
    #[inline(always)]
    fn bytes(self) -> ManuallyDrop<Bytes> {
        // SAFETY: invariant 3.
        unsafe {
            self.0
                .as_ptr()
                .cast::<ManuallyDrop<Bytes>>()
                .read_unaligned()
        }
    }

    #[inline(always)]
    pub fn value(self) -> &'a [u8] {
        let bytes = self.bytes();
        // SAFETY: invariants 1 and 3.
        unsafe { slice::from_raw_parts(bytes.as_ptr(), bytes.len()) }
    }

    /// # Safety
    ///
    /// `len` must be the length of the tail that was written.
    #[inline]
    pub unsafe fn tail(self, len: usize) -> &'a [u8] {
        let tail = ptr::with_exposed_provenance(self.value().as_ptr_range().end.addr());
        // SAFETY: it follows the value, and lasts as that does.
        unsafe { slice::from_raw_parts(tail, len) }
    }

    /// The address of its block.
    #[inline(always)]
    pub fn start(self) -> usize {
        self.value().as_ptr().addr() - HEADER
    }

    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: invariant 3.
        unsafe { Header::at(self.start()) }
    }

    /// The addresses that letting go of it touches, among others that are of no use.
    #[inline]
    pub fn addresses(self) -> impl Iterator<Item = usize> {
        let words = self
            .0
            .as_chunks()
            .0
            .iter()
            .map(|&word| usize::from_ne_bytes(word));
        words.chain([self.start()])
    }

    /// The hash that it was written with.
    #[inline]
    pub fn hash(self) -> u64 {
        self.header().hash.load(Relaxed)
    }

    /// The value, with no copy.
    #[inline(always)]
    pub fn share(self) -> Bytes {
        Bytes::clone(&self.bytes())
    }

    /// Another hold for the cache, which must have one already.
    pub fn own(self) -> Extent {
        self.header().count.fetch_add(OWNER, Relaxed);
        Extent(ManuallyDrop::new(self.share()))
    }

    /// # Safety
    ///
    /// The handle must be the one that has the hold, and never be used again.
    #[inline(always)]
    pub unsafe fn into_extent(self) -> Extent {
        Extent(self.bytes())
    }
}
