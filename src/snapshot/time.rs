//! Between a cache's own clock, which ends with the process, and the wall clock, which does not.

use std::time::SystemTime;

use super::format::Wall;
use crate::time::Time;

pub fn wall_clock() -> Time<Wall> {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Time::from_millis(elapsed.as_millis().try_into().unwrap_or(u64::MAX))
}

/// One instant, on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub own: Time,
    pub wall: Time<Wall>,
}

impl Now {
    /// Pairs a fresh reading of the cache's clock with the wall clock. That is taken to be no
    /// earlier than `saved_at`, so that a clock which is behind lengthens no entry's life.
    pub fn new(own: Time, saved_at: Time<Wall>) -> Self {
        let wall = wall_clock().max(saved_at);
        Self { own, wall }
    }
}
