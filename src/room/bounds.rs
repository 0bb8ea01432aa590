//! The parts of the present plan that every write consults, kept where it needs no lock for them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::memory::takes_pages_back;

/// They change only under the plan's lock. A resize changes them while it goes from segment to segment. So a write that reads them under its
/// segment's lock stores nothing that the resize has already cleared out.
#[derive(Default)]
pub struct Bounds {
    /// A smaller entry concerns only its segment. Zero while segments share anything.
    local_below: AtomicUsize,
    max_entry: AtomicUsize,
    capacity: AtomicUsize,
    page: AtomicUsize,
    largest_inline: usize,
}

impl Bounds {
    /// Bounds that take no entry yet.
    pub fn new(largest_inline: usize) -> Self {
        Self {
            local_below: AtomicUsize::new(1),
            largest_inline,
            ..Self::default()
        }
    }

    /// From now on, takes entries of up to `max_entry`, and uses the heap if there is a `page`.
    pub(super) fn set(&self, capacity: usize, max_entry: usize, page: Option<usize>) {
        self.max_entry.store(max_entry, Relaxed);
        self.page.store(page.unwrap_or(0), Relaxed);
        self.capacity.store(capacity, Relaxed);
        self.set_shared(self.is_shared());
    }

    /// Says whether every write must consider the other segments.
    pub(super) fn set_shared(&self, is_shared: bool) {
        let below = self.max_entry().min(self.largest_inline) + 1;
        (self.local_below).store(if is_shared { 0 } else { below }, Relaxed);
    }

    #[inline(always)]
    pub fn is_shared(&self) -> bool {
        !self.is_local(0)
    }

    /// Whether an entry of `size` can be stored with no regard to any other segment.
    #[inline(always)]
    pub fn is_local(&self, size: usize) -> bool {
        size < self.local_below.load(Relaxed)
    }

    /// Whether an entry of `size` belongs in the heap.
    #[inline]
    pub fn is_large(&self, size: usize) -> bool {
        size > self.largest_inline && self.page().is_some()
    }

    #[inline]
    pub fn is_disabled(&self) -> bool {
        self.capacity() == 0
    }

    /// From now on, takes no entry at all.
    pub fn disable(&self) {
        self.set(0, 0, None);
        self.set_shared(true);
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    #[inline]
    pub fn max_entry(&self) -> usize {
        self.max_entry.load(Relaxed)
    }

    #[inline]
    pub fn largest_inline(&self) -> usize {
        self.largest_inline
    }

    /// The unit in which segments lend memory, unless they are too small to, or the system has begun to
    /// refuse the pages.
    #[inline]
    pub(super) fn page(&self) -> Option<usize> {
        Some(self.page.load(Relaxed)).filter(|&page| page > 0 && takes_pages_back())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_entry_is_local_once_segments_share_whatever_is_set_later() {
        let bounds = Bounds::new(100);
        bounds.set(1_000, 50, None);
        assert!(bounds.is_local(50) && !bounds.is_local(51) && !bounds.is_large(101));
        bounds.set_shared(true);
        bounds.set(8_000, 1_000, Some(64));
        assert!(!bounds.is_local(0) && !bounds.is_large(100) && bounds.is_large(101));
    }
}
