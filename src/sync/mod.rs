//! The segments' lock, the guard against re-entry, and the primitives that the cache is built on.
//! Under `--cfg shuttle` the unit tests get shuttle's, so that it schedules the real code.

#[cfg(not(all(test, shuttle)))]
mod grace;
mod lock;
mod reentry;
#[cfg(all(test, shuttle))]
mod scheduled;
#[cfg(not(all(test, shuttle)))]
mod thread_id;

pub use self::lock::{Announcement, Lock, ReadGuard, Readers, WriteGuard};
pub use self::reentry::CacheId;
#[cfg(not(all(test, shuttle)))]
pub use {
    self::grace::Grace,
    self::thread_id::ThreadId,
    parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard},
    std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize},
    std::{thread, thread_local},
};
#[cfg(all(test, shuttle))]
pub use {
    self::scheduled::{Grace, Mutex, RwLock, ThreadId, back_off},
    shuttle::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize},
    shuttle::sync::{MutexGuard, RwLockReadGuard, RwLockWriteGuard},
    shuttle::{thread, thread_local},
};

/// Waits a little for another thread, and longer in later rounds, since a closure may be slow.
#[cfg(not(all(test, shuttle)))]
pub fn back_off(round: u64) {
    match round {
        ..100 => std::hint::spin_loop(),
        100..200 => thread::yield_now(),
        _ => thread::sleep(std::time::Duration::from_micros(50)),
    }
}
