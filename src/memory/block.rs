//! A block of the heap that is in use, and the header at its start.
//!
//! ```text
//! │ header │ value │ key, if it is long │ padding to 64 │
//! ```
//!
//! Everything `unsafe` here rests on three invariants:
//!
//! 1. A lane gives a block to one taker, and writes its header first. The header holds a count of the
//!    lane's `Arc`, so the mapping outlives it.
//! 2. A header stays until its lane frees the block, under the lane's lock. Only its atomics change.
//! 3. A [`Block`] is the only way to the bytes after its header.

#![allow(unsafe_code)]

use std::io::IoSlice;
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::bins::BLOCK_ALIGN;
use super::lane::Lane;
use crate::sync::AtomicUsize;

/// Its size aligns the value as `malloc` would.
#[repr(align(16))]
pub struct Header {
    /// Who has the block: see [`extent`](super::extent).
    pub count: AtomicUsize,
    /// The hash of its entry's key, by which a mover finds the record. Only a hint.
    pub hash: AtomicU64,
    pub lane: Arc<Lane>,
    /// The number of its description, which its lane may change under its lock.
    pub id: AtomicU32,
    len: u32,
}

pub const HEADER: usize = size_of::<Header>();

impl Header {
    /// # Safety
    ///
    /// `start` must be that of a block which stays in use for all of `'a`.
    #[inline]
    pub unsafe fn at<'a>(start: usize) -> &'a Self {
        // SAFETY: invariant 2.
        unsafe { &*ptr::with_exposed_provenance(start) }
    }
}

/// A block that holds no value. Dropping it frees it.
pub struct Block(NonNull<Header>);

impl Block {
    /// The length of a block that holds `bytes`.
    #[inline]
    pub const fn len_for(bytes: usize) -> usize {
        (HEADER + bytes).next_multiple_of(BLOCK_ALIGN)
    }

    /// # Safety
    ///
    /// `lane` must have just taken these `len` bytes at `start` into use, and hold its lock.
    pub(super) unsafe fn new(lane: &Arc<Lane>, id: u32, start: usize, len: usize) -> Self {
        let header = Header {
            count: AtomicUsize::new(0),
            hash: AtomicU64::new(0),
            lane: Arc::clone(lane),
            id: id.into(),
            len: len as u32,
        };
        // SAFETY: the bytes are ours alone, and start on a line.
        unsafe {
            ptr::with_exposed_provenance_mut::<Header>(start).write(header);
            Self::from_start(start)
        }
    }

    /// # Safety
    ///
    /// `start` must be that of a block in use, which nothing else has.
    #[inline]
    pub(super) unsafe fn from_start(start: usize) -> Self {
        // SAFETY: no block is at zero.
        Self(unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(start)) })
    }

    /// Keeps the block in use.
    #[inline]
    pub(super) fn into_start(self) -> usize {
        ManuallyDrop::new(self).0.addr().get()
    }

    #[inline]
    pub(super) fn header(&self) -> &Header {
        // SAFETY: it is in use while `self` lasts.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.header().len as usize
    }

    /// Writes `pieces` and then `tail` after the header, and gives the length of the pieces.
    #[inline]
    pub(super) fn write(&mut self, pieces: &[IoSlice], tail: &[u8]) -> usize {
        let mut at = HEADER;
        let mut put = |bytes: &[u8]| {
            assert!(bytes.len() <= self.len() - at);
            // SAFETY: they fit, and by invariant 3 nothing else can see them.
            unsafe {
                let to = self.0.as_ptr().cast::<u8>().add(at);
                to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
            at += bytes.len();
        };
        pieces.iter().for_each(|piece| put(piece));
        if !tail.is_empty() {
            put(tail);
        }
        at - HEADER - tail.len()
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // The lane may go with this count, so that is dropped last.
        // SAFETY: nothing reads this field again, since a mover reads only the hash.
        let lane = unsafe { ptr::read(&self.header().lane) };
        lane.free(self.0.addr().get());
    }
}

/// A free block that is set aside for the next writer, who then needs no lane's lock.
#[repr(align(128))]
pub struct Spare(AtomicUsize);

impl Spare {
    pub fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    #[inline]
    pub fn replace(&self, block: Option<Block>) -> Option<Block> {
        let old = self.0.swap(block.map_or(0, Block::into_start), AcqRel);
        // SAFETY: it came from `into_start`, and the swap gave it to this thread alone.
        (old != 0).then(|| unsafe { Block::from_start(old) })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    #[inline]
    pub fn take(&self) -> Option<Block> {
        (!self.is_empty()).then(|| self.replace(None))?
    }
}
