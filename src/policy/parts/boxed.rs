//! A box whose allocation may fail, since a cache can have millions of segments.

use std::collections::TryReserveError;
use std::ops::{Deref, DerefMut};

pub struct Boxed<T>(Box<[T; 1]>);

impl<T> Boxed<T> {
    pub fn new(value: T) -> Result<Self, TryReserveError> {
        let mut one = Vec::new();
        one.try_reserve_exact(1)?;
        one.push(value);
        let one = one.try_into();
        Ok(Self(one.unwrap_or_else(|_| unreachable!("one value"))))
    }
}

impl<T> Deref for Boxed<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0[0]
    }
}

impl<T> DerefMut for Boxed<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0[0]
    }
}
