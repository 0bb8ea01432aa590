//! Where a value lies in memory. That is the only sign of which field a tuple has skipped.
//!
//! Addresses are compared, and never read through.

#[derive(Clone, Copy)]
pub struct Extent {
    start: usize,
    end: usize,
}

impl Extent {
    #[inline]
    pub fn of<T: ?Sized>(value: &T) -> Self {
        let start = std::ptr::from_ref(value).addr();
        Self {
            start,
            end: start + size_of_val(value),
        }
    }

    /// The offset of `part`, if it lies within this value.
    #[inline]
    pub fn offset_of(self, part: Self) -> Option<usize> {
        (self.start <= part.start && part.end <= self.end).then(|| part.start - self.start)
    }
}
