//! One anonymous mapping, cut into regions that own their bytes.
//!
//! Everything `unsafe` here rests on two invariants:
//!
//! 1. A region lies inside a mapping that outlives it, aligned for its element.
//! 2. No two regions overlap. They come only from a whole mapping, and from splitting or
//!    joining others, which gives up the original's claim.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::{io, mem, slice};

use super::mapping::{Mapping, Pages};

/// A type that a region's bytes may be viewed as.
///
/// # Safety
///
/// It must have no padding, and be valid whatever its bytes.
pub unsafe trait Plain {}

/// Exclusive ownership of a part of a mapping, used as a slice.
pub struct Region<T = u8> {
    start: NonNull<T>,
    len: usize,
    mapping: Option<Arc<Mapping>>,
}

// SAFETY: a region owns its elements as a `Box<[T]>` would (invariant 2).
unsafe impl<T: Send> Send for Region<T> {}
// SAFETY: a shared region hands out nothing but `&[T]`.
unsafe impl<T: Sync> Sync for Region<T> {}

impl Region {
    /// Maps `len` zeroed bytes, aligned to a page.
    pub fn map(len: usize, pages: Pages) -> io::Result<Self> {
        let mapping = Mapping::new(len, pages, false)?;
        Ok(Self {
            start: NonNull::new(mapping.start()).ok_or(io::ErrorKind::OutOfMemory)?,
            len,
            mapping: Some(Arc::new(mapping)),
        })
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.start.addr().get()
    }

    pub fn mapping(&self) -> &Mapping {
        self.mapping.as_ref().expect("a region in use")
    }

    /// Cuts off the first `len` bytes, leaving the rest.
    pub fn split_to(&mut self, len: usize) -> Self {
        assert!(len <= self.len);
        let front = Self {
            start: self.start,
            len,
            mapping: self.mapping.clone(),
        };
        // SAFETY: `len` is within the region, so the result is within the mapping or at its end.
        self.start = unsafe { self.start.add(len) };
        self.len -= len;
        front
    }

    /// Undoes a split: `next` must begin where this region ends.
    pub fn join(mut self, next: Self) -> Self {
        let mapping = |region: &Self| region.mapping.as_ref().map(Arc::as_ptr);
        assert_eq!(mapping(&self), mapping(&next));
        assert_eq!(self.as_ptr_range().end, next.as_ptr());
        self.len += next.len;
        self
    }

    /// Views the bytes as values of another type.
    pub fn cast<T: Plain>(self) -> Region<T> {
        let start = self.start.cast::<T>();
        assert!(start.is_aligned() && self.len.is_multiple_of(size_of::<T>()));
        Region {
            start,
            len: self.len / size_of::<T>(),
            mapping: self.mapping,
        }
    }

    /// Gives the whole pages of `span` back to the system, which may change what they hold. Says
    /// which bytes now read as zero.
    pub fn discard(&mut self, span: Range<usize>) -> Range<usize> {
        assert!(span.start <= span.end && span.end <= self.len);
        let base = self.address();
        // SAFETY: the span is inside this region, which `&mut self` keeps from being borrowed.
        let zeroed = unsafe { self.mapping().discard(base + span.start..base + span.end) };
        zeroed.start - base..zeroed.end - base
    }

    /// Gives every page back that it can, and leaves the bytes from `start` on zero.
    pub fn wipe(&mut self, start: usize) {
        let zeroed = self.discard(0..self.len);
        for edge in [
            start..zeroed.start.max(start),
            zeroed.end.max(start)..self.len,
        ] {
            // Reading a page that was never written does not make it resident.
            if self[edge.clone()].iter().any(|&byte| byte != 0) {
                self[edge].fill(0);
            }
        }
    }
}

impl<T: Plain> Region<T> {
    /// Views the values as bytes again.
    pub fn into_bytes(self) -> Region {
        Region {
            start: self.start.cast(),
            len: mem::size_of_val(&*self),
            mapping: self.mapping,
        }
    }
}

impl<T> Default for Region<T> {
    fn default() -> Self {
        Self {
            start: NonNull::dangling(),
            len: 0,
            mapping: None,
        }
    }
}

impl<T> Deref for Region<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: in bounds and aligned (invariant 1), and owned by this region (invariant 2).
        // `T` is `u8` or `Plain`, so any bytes are valid, or the region is empty.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Region<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and `&mut self` makes the borrow unique.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // SAFETY: it is an integer.
    unsafe impl Plain for u64 {}

    fn map(len: usize) -> Region {
        Region::map(len, Pages::Small).unwrap()
    }

    #[test]
    fn split_regions_are_disjoint_and_join_again() {
        let mut back = map(192);
        let mut front = back.split_to(64);
        front.fill(1);
        back.fill(2);
        let whole = front.join(back.cast::<u64>().into_bytes());
        assert_eq!(*whole, [[1; 64], [2; 64], [2; 64]].concat());
    }

    #[test]
    #[should_panic(expected = "left == right")]
    fn regions_with_a_gap_between_them_do_not_join() {
        let mut rest = map(192);
        let (front, _middle) = (rest.split_to(64), rest.split_to(64));
        front.join(rest);
    }

    #[test]
    #[should_panic(expected = "is_aligned")]
    fn misaligned_bytes_cannot_be_cast() {
        let mut rest = map(65);
        rest.split_to(1);
        rest.cast::<u64>();
    }

    #[test]
    fn wiping_a_region_zeroes_it_and_spares_its_neighbours() {
        let mut back = map(2 << 20);
        back.fill(7);
        let front = back.split_to(300_001);
        let mut middle = back.split_to(1 << 20);
        middle.wipe(10);
        assert!(middle[10..].iter().all(|&byte| byte == 0));
        assert!(front.iter().chain(&*back).all(|&byte| byte == 7));
    }
}
