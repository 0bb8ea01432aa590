//! One anonymous mapping, cut into regions that own their bytes.
//!
//! Everything `unsafe` here rests on two invariants:
//!
//! 1. A region lies inside the mapping that it keeps alive, aligned for its element.
//! 2. No two regions overlap. They come only from [`Region::map`], and from splitting or
//!    joining others, which gives up the original's claim.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::{io, mem, slice};

use memmap2::{MmapOptions, MmapRaw};

use super::bucket::Bucket;

/// How the system should back a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// Ordinary pages, each supplied when it is first touched.
    Small,
    /// Huge pages where the system has them, each supplied when it is first touched.
    Huge,
    /// Ordinary pages supplied at once, for scratch space that is about to be filled.
    Eager,
}

/// The bytes of an ordinary page.
#[cfg(unix)]
fn page_size() -> usize {
    // SAFETY: it only reads a constant of the system, which every Unix has.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Exclusive ownership of a part of a mapping, used as a slice.
pub struct Region<T = u8> {
    start: NonNull<T>,
    len: usize,
    mapping: Option<Arc<MmapRaw>>,
}

// SAFETY: a region owns its elements as a `Box<[T]>` would (invariant 2).
unsafe impl<T: Send> Send for Region<T> {}
// SAFETY: a shared region hands out nothing but `&[T]`.
unsafe impl<T: Sync> Sync for Region<T> {}

impl Region {
    /// Maps `len` zeroed bytes, aligned to a page.
    pub fn map(len: usize, pages: Pages) -> io::Result<Self> {
        let mut options = MmapOptions::new();
        if pages == Pages::Eager {
            options.populate();
        }
        let mapping = MmapRaw::from(options.len(len).map_anon()?);

        // Only advice: a kernel without huge pages refuses it, and the mapping works as it is.
        #[cfg(target_os = "linux")]
        let _ = match pages {
            Pages::Huge => mapping.advise(memmap2::Advice::HugePage),
            Pages::Small => mapping.advise(memmap2::Advice::NoHugePage),
            Pages::Eager => Ok(()),
        };

        Ok(Self {
            start: NonNull::new(mapping.as_mut_ptr()).ok_or(io::ErrorKind::OutOfMemory)?,
            len,
            mapping: Some(Arc::new(mapping)),
        })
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

    /// Views the bytes as buckets. Any bytes will do, since a bucket is all integers.
    pub fn into_buckets(self) -> Region<Bucket> {
        let start = self.start.cast::<Bucket>();
        assert!(start.is_aligned() && self.len.is_multiple_of(size_of::<Bucket>()));
        Region {
            start,
            len: self.len / size_of::<Bucket>(),
            mapping: self.mapping,
        }
    }

    /// Returns the region's pages to the system now, although its neighbours keep the mapping.
    pub fn release(self) {
        #[cfg(unix)]
        if let Some(mapping) = &self.mapping {
            let page = page_size();
            let offset = self.start.addr().get() - mapping.as_ptr().addr();
            let start = offset.next_multiple_of(page);
            let len = ((offset + self.len) / page * page).saturating_sub(start);
            if len > 0 {
                let advice = memmap2::UncheckedAdvice::DontNeed;
                // SAFETY: the range is whole pages inside this region, which is being consumed,
                // so nothing can see them change. If it fails they go with the mapping instead.
                let _ = unsafe { mapping.unchecked_advise_range(advice, start, len) };
            }
        }
    }
}

impl Region<Bucket> {
    /// Views the buckets as bytes again. A bucket has no padding, so all are initialised.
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
        // `T` is `u8` or `Bucket`, for which any bytes are valid, or the region is empty.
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

    fn map(len: usize) -> Region {
        Region::map(len, Pages::Small).unwrap()
    }

    #[test]
    fn split_regions_are_disjoint_and_join_again() {
        let mut back = map(192);
        let mut front = back.split_to(64);
        front.fill(1);
        back.fill(2);
        let whole = front.join(back.into_buckets().into_bytes());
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
    fn misaligned_bytes_are_not_buckets() {
        let mut rest = map(65);
        rest.split_to(1);
        rest.into_buckets();
    }

    #[test]
    fn releasing_a_region_spares_its_neighbours() {
        let mut back = map(2 << 20);
        back.fill(7);
        let front = back.split_to(300_001);
        back.split_to(1 << 20).release();
        assert!(front.iter().chain(&*back).all(|&byte| byte == 7));
    }
}
