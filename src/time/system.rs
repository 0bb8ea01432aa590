//! The system's clocks.

#![allow(unsafe_code)]

use std::time::Duration;

/// The time since some origin. On Linux and macOS it includes the time that the machine has been
/// suspended, which that of `Instant` does not.
#[inline]
pub fn exact() -> Duration {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    return duration(read(libc::CLOCK_BOOTTIME));
    #[cfg(target_vendor = "apple")]
    return duration(read(libc::CLOCK_MONOTONIC));
    #[cfg(not(any(target_os = "linux", target_os = "android", target_vendor = "apple")))]
    {
        static ORIGIN: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
        ORIGIN.get_or_init(std::time::Instant::now).elapsed()
    }
}

/// The wall clock's milliseconds as of the last tick, where the system has such a reading. It takes a
/// fraction as long as [`exact`], and it is the only such clock that a suspend moves.
#[inline]
pub fn coarse_millis() -> Option<u64> {
    #[cfg(target_os = "linux")]
    return Some(read(libc::CLOCK_REALTIME_COARSE)).map(|(seconds, nanos)| {
        (seconds.wrapping_mul(1_000)).wrapping_add((nanos / 1_000_000).into())
    });
    #[cfg(not(target_os = "linux"))]
    None
}

#[cfg(any(target_os = "linux", target_os = "android", target_vendor = "apple"))]
#[inline]
fn duration((seconds, nanos): (u64, u32)) -> Duration {
    Duration::new(seconds, nanos % 1_000_000_000)
}

/// Seconds and nanoseconds.
#[cfg(any(target_os = "linux", target_os = "android", target_vendor = "apple"))]
#[inline]
fn read(clock: libc::clockid_t) -> (u64, u32) {
    // SAFETY: all zeroes is a `timespec`, and the call writes nothing but one of those.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(clock, &mut time);
        time
    };
    let seconds = time.tv_sec as u64;
    #[cfg(all(test, target_os = "linux"))]
    let seconds = seconds + ASLEEP.get().as_secs();
    (seconds, time.tv_nsec as u32)
}

#[cfg(all(test, target_os = "linux"))]
thread_local! {
    /// How long the machine is to seem to have been suspended.
    pub static ASLEEP: std::cell::Cell<Duration> = const { std::cell::Cell::new(Duration::ZERO) };
}
