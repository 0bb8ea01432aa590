//! The locks and threads that loads and entries are handed over with. Under `--cfg shuttle` the
//! unit tests get shuttle's instead, so that it schedules the real code.

#[cfg(not(all(test, shuttle)))]
pub use {
    parking_lot::{Mutex, RwLock},
    std::{thread, thread_local},
};

#[cfg(all(test, shuttle))]
pub use {
    self::scheduled::{Mutex, RwLock},
    shuttle::{thread, thread_local},
};

/// Shuttle's locks, with the signatures of `parking_lot`'s.
#[cfg(all(test, shuttle))]
mod scheduled {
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
}
