//! Timing every call from outside, so that one which never returns is caught as well.

use std::io::{self, Write};
use std::panic::Location;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{process, thread};

/// The longest that a call may take. With ten threads on two busy cores, the slowest take up to
/// about a second.
const PATIENCE: Duration = Duration::from_secs(4);

/// For a save, which waits for the disk. If it held a lock meanwhile, other calls would show that.
const DISK_PATIENCE: Duration = Duration::from_secs(30);

const TICK: Duration = Duration::from_millis(20);

/// A tick counts for this much at most, so that a pause of the whole process is held against no call.
const LONGEST_TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
struct Call {
    serial: u64,
    place: &'static Location<'static>,
    patience: Duration,
}

/// How many calls a thread has begun, and the one that it is in. Threads share no cache line here.
#[derive(Default)]
#[repr(align(128))]
pub struct Pulse(Mutex<(u64, Option<Call>)>);

/// The call lasts until this is dropped.
#[must_use]
pub struct Timed<'a>(&'a Pulse);

impl Pulse {
    #[track_caller]
    pub fn time(&self) -> Timed<'_> {
        self.begin(PATIENCE)
    }

    #[track_caller]
    pub fn time_with_disk(&self) -> Timed<'_> {
        self.begin(DISK_PATIENCE)
    }

    #[track_caller]
    fn begin(&self, patience: Duration) -> Timed<'_> {
        let (serial, call) = &mut *self.0.lock().unwrap();
        *serial += 1;
        *call = Some(Call {
            serial: *serial,
            place: Location::caller(),
            patience,
        });
        Timed(self)
    }
}

impl Drop for Timed<'_> {
    fn drop(&mut self) {
        self.0.0.lock().unwrap().1 = None;
    }
}

/// About how long the slowest call took, saves aside, and where it was made.
pub type Slowest = Option<(Duration, &'static Location<'static>)>;

/// Ends the process if a call takes too long, since a stuck thread could not be joined to fail the
/// test.
pub fn watch(pulses: &[Pulse], all_done: impl Fn() -> bool) -> Slowest {
    let mut seen = vec![(None, Duration::ZERO); pulses.len()];
    let (mut slowest, mut last) = (None, Instant::now());
    while !all_done() {
        thread::sleep(TICK);
        let tick = last.elapsed().min(LONGEST_TICK);
        last = Instant::now();
        for (pulse, (call, waited)) in pulses.iter().zip(&mut seen) {
            let now = pulse.0.lock().unwrap().1;
            *waited = if now == *call {
                *waited + tick
            } else {
                Duration::ZERO
            };
            *call = now;
            let usual = now.filter(|it| it.patience == PATIENCE);
            slowest = slowest.max(usual.map(|it| (*waited, it.place)));
        }
        if (seen.iter()).any(|(call, waited)| call.is_some_and(|it| *waited > it.patience)) {
            give_up(&seen);
        }
    }
    slowest
}

fn give_up(seen: &[(Option<Call>, Duration)]) -> ! {
    // Not `eprintln`, since what the test harness has captured is lost in an abort.
    let out = &mut io::stderr();
    let _ = writeln!(out, "a call has waited too long");
    for (thread, (call, waited)) in seen.iter().enumerate() {
        if let Some(Call { place, .. }) = call {
            let _ = writeln!(
                out,
                "  thread {thread}: {waited:.1?} in the call at {place}"
            );
        }
    }
    process::abort()
}
