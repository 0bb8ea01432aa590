//! The time that a future which has been woken is given to act, before it is taken to be idle.

use std::thread;
use std::time::{Duration, Instant};

/// Longer than a busy executor keeps a task waiting. It is real time, whatever the cache's clock.
const GRACE: Duration = Duration::from_millis(500);

pub struct Grace(Instant);

impl Grace {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub fn lasts(&self) -> bool {
        self.0.elapsed() < GRACE
    }

    /// Parks this thread for a part of a grace at most.
    pub fn nap() {
        thread::park_timeout(GRACE / 50);
    }
}
