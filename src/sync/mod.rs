//! The locks and threads that the cache is built on. Under `--cfg shuttle` the
//! unit tests get shuttle's instead, so that it schedules the real code.

#[cfg(not(all(test, shuttle)))]
mod grace;
#[cfg(all(test, shuttle))]
mod scheduled;
#[cfg(not(all(test, shuttle)))]
mod seat;

#[cfg(not(all(test, shuttle)))]
pub use {
    self::grace::Grace,
    self::seat::Seat,
    parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard},
    std::sync::atomic::{AtomicBool, AtomicUsize},
    std::{thread, thread_local},
};
#[cfg(all(test, shuttle))]
pub use {
    self::scheduled::{Grace, Mutex, RwLock, Seat, back_off},
    shuttle::sync::atomic::{AtomicBool, AtomicUsize},
    shuttle::sync::{RwLockReadGuard, RwLockWriteGuard},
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
