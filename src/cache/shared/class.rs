//! The classes of segment, by the size of the entries that they are for.

use std::ops::{Index, IndexMut};

/// A policy chooses well only among hundreds of entries, so larger entries get fewer segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The usual segments. Each key has its *home* in one, whose lock guards it in any class.
    Small,
    /// About a sixteenth as many, or none in a cache that has few.
    Medium,
    /// One segment, or one for each 4 GiB.
    Large,
}

impl Class {
    pub const ALL: [Self; 3] = [Self::Small, Self::Medium, Self::Large];

    /// Those that keep a key away from its home.
    pub const AWAY: [Self; 2] = [Self::Medium, Self::Large];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SegmentId {
    pub class: Class,
    pub number: u32,
}

impl SegmentId {
    #[inline]
    pub fn new(class: Class, number: usize) -> Self {
        let number = number as u32;
        Self { class, number }
    }
}

/// A value for each class.
#[derive(Clone, Copy, Debug, Default)]
pub struct ByClass<T>(pub [T; 3]);

impl<T> ByClass<T> {
    pub fn new(make: impl FnMut(Class) -> T) -> Self {
        Self(Class::ALL.map(make))
    }
}

impl<T> Index<Class> for ByClass<T> {
    type Output = T;

    #[inline]
    fn index(&self, class: Class) -> &T {
        &self.0[class as usize]
    }
}

impl<T> IndexMut<Class> for ByClass<T> {
    #[inline]
    fn index_mut(&mut self, class: Class) -> &mut T {
        &mut self.0[class as usize]
    }
}
