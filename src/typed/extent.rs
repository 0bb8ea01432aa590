//! Where a value lies in memory. That is the only sign of which field a tuple has skipped.
//!
//! Addresses are compared, and never read through.

#[derive(Clone, Copy, Default)]
pub struct Extent {
    start: usize,
    end: usize,
    align: usize,
}

impl Extent {
    #[inline]
    pub fn of<T: ?Sized>(value: &T) -> Self {
        let start = std::ptr::from_ref(value).addr();
        Self {
            start,
            end: start + size_of_val(value),
            align: align_of_val(value),
        }
    }

    /// The offset of `part`, if it lies within this value.
    #[inline]
    pub fn offset_of(self, part: Self) -> Option<usize> {
        (self.start <= part.start && part.end <= self.end).then(|| part.start - self.start)
    }

    /// Whether `fields` all lie within this struct, and one follows a gap too wide to be padding.
    /// Two sets of as many fields, neither of which has such a gap, are the same fields.
    #[inline]
    pub fn has_gap(self, fields: &[Self]) -> bool {
        let follows_gap = |field: &Self| {
            let ends = fields.iter().filter(|it| it.start < field.start);
            let before = ends.map(|it| it.end).max().unwrap_or(self.start);
            field.start.saturating_sub(before) >= field.align
        };
        fields.iter().all(|&it| self.offset_of(it).is_some()) && fields.iter().any(follows_gap)
    }
}
