//! Runs that take minutes or gigabytes, and so are ignored unless asked for.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the benchmarks use the rest")]
#[path = "../../benches/common/resident.rs"]
mod resident;

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod scale;
mod soak;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Each run measures the whole process's memory, so they take turns.
fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
