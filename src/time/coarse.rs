//! The system's monotonic time as of its last tick, which takes a fraction as long to read.

#![allow(unsafe_code)]

/// Milliseconds on the clock that `Instant` uses, where the system has such a reading.
#[inline]
pub fn coarse_millis() -> Option<u64> {
    #[cfg(target_os = "linux")]
    {
        let mut time = std::mem::MaybeUninit::uninit();
        // SAFETY: the call writes a whole `timespec` to `time` if it returns zero.
        let time = unsafe {
            let failed = libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, time.as_mut_ptr());
            (failed == 0).then(|| time.assume_init())?
        };
        Some(time.tv_sec as u64 * 1_000 + time.tv_nsec as u64 / 1_000_000)
    }
    #[cfg(not(target_os = "linux"))]
    None
}
