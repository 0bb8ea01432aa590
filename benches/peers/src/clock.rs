//! Simulated time for caches that take no clock, and a thread's processor time.
//!
//! `moka` and `segcache` both end up in the C library's `clock_gettime`, so on Linux this program
//! defines that function itself. A thread that simulates nothing gets the real time.

use std::cell::Cell;
use std::marker::PhantomData;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

thread_local! {
    static SIMULATED: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// While it lives, time on this thread moves only by [`Simulation::advance`].
#[derive(Debug)]
pub struct Simulation(PhantomData<*const ()>);

impl Simulation {
    pub fn start() -> Result<Self> {
        const PROBE: Duration = Duration::from_secs(1000);

        SIMULATED.set(Some(Duration::ZERO));
        let simulation = Self(PhantomData);
        let before = Instant::now();
        simulation.advance(PROBE);
        ensure!(
            before.elapsed() == PROBE,
            "the clock can be simulated on Linux only; choose other sections"
        );
        Ok(simulation)
    }

    pub fn advance(&self, step: Duration) {
        SIMULATED.set(Some(now() + step));
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        SIMULATED.set(None);
    }
}

/// This thread's simulated time.
pub fn now() -> Duration {
    SIMULATED.get().expect("this thread runs a simulation")
}

/// The processor time that this thread has used, in the kernel too.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub fn thread_time() -> Result<Duration> {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: `time` is a `timespec` to fill.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    ensure!(status == 0, "cannot read the thread's processor time");
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

#[cfg(not(target_os = "linux"))]
pub fn thread_time() -> Result<Duration> {
    anyhow::bail!("processor time is measured on Linux only; choose other sections")
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod interposed {
    use std::sync::LazyLock;

    use libc::{c_int, c_void, clockid_t, timespec};

    type ClockGettime = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;

    // Not the bare system call, which would slow every timed cache that reads the clock.
    static REAL: LazyLock<ClockGettime> = LazyLock::new(|| {
        // SAFETY: the name is a C string.
        let address = unsafe { libc::dlsym(libc::RTLD_NEXT, c"clock_gettime".as_ptr()) };
        assert!(!address.is_null(), "the C library is linked dynamically");
        // SAFETY: POSIX gives the function this signature.
        unsafe { std::mem::transmute::<*mut c_void, ClockGettime>(address) }
    });

    #[unsafe(no_mangle)]
    unsafe extern "C" fn clock_gettime(clock: clockid_t, out: *mut timespec) -> c_int {
        let Some(now) = super::SIMULATED.get() else {
            // SAFETY: the caller's arguments, under the same contract.
            return unsafe { REAL(clock, out) };
        };
        // SAFETY: the caller passes a `timespec` to fill.
        unsafe {
            (*out).tv_sec = now.as_secs() as _;
            (*out).tv_nsec = now.subsec_nanos() as _;
        }
        0
    }
}
