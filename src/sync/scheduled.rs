//! Shuttle's locks, with the signatures of `parking_lot`'s, and its threads' numbers.

use std::sync::PoisonError;

use shuttle::sync::{self, MutexGuard, RwLockReadGuard, RwLockWriteGuard};

pub struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct RwLock<T>(sync::RwLock<T>);

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self(sync::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.0.try_read().ok()
    }

    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        self.0.try_write().ok()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Shuttle's threads share one real thread, but are numbered from zero already.
pub struct ThreadId;

impl ThreadId {
    pub fn number() -> usize {
        shuttle::current::me().into()
    }

    pub fn take() {}

    pub fn most_taken() -> usize {
        usize::MAX
    }
}

pub fn back_off(_round: u64) {
    shuttle::thread::yield_now();
}

/// Lasts for a few looks, since a schedule must not depend on the time.
pub struct Grace(std::cell::Cell<u8>);

impl Grace {
    pub fn new() -> Self {
        Self(2.into())
    }

    pub fn lasts(&self) -> bool {
        self.0.replace(self.0.get().saturating_sub(1)) > 0
    }

    pub fn nap() {
        shuttle::thread::yield_now();
    }
}
