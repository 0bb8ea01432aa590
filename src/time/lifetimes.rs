//! How long entries last unless a call says otherwise, and when they are refreshed.

use std::time::Duration;

use super::clock::Clock;
use super::instant::{Expiry, Time};

/// A key whose refresh has failed waits for one part in this many of the window, so a source that is
/// down gets about this many tries before the entry expires.
const PAUSE_PART: u32 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    pub to_live: Option<Duration>,
    pub to_idle: Option<Duration>,
    /// How long before its deadline an entry is refreshed.
    pub refresh_window: Option<Duration>,
}

impl Lifetimes {
    pub fn any(&self) -> bool {
        self.to_live.is_some() || self.to_idle.is_some()
    }

    /// The expiry of an entry written at `now`, with `ttl` if it has one of its own.
    #[inline]
    pub fn expiry(&self, now: Time, ttl: Option<Duration>) -> Expiry {
        Expiry {
            deadline: now.after_any(ttl.or(self.to_live)),
            idle: now.after_any(self.to_idle),
        }
    }

    /// When the refresh of an entry with `deadline` becomes due, which may be never.
    #[inline]
    pub fn refresh_time(&self, deadline: Time) -> Time {
        let window = self.refresh_window.filter(|_| deadline != Time::NEVER);
        window.map_or(Time::NEVER, |window| deadline.before(window))
    }

    /// It may read the clock, so hold no lock.
    #[inline]
    pub fn is_refresh_due(&self, deadline: Time, clock: &Clock) -> bool {
        let due = self.refresh_time(deadline);
        due != Time::NEVER && !clock.is_well_before(due) && due <= clock.now()
    }

    /// How long a key waits after a refresh that has failed.
    pub fn refresh_pause(&self) -> Duration {
        self.refresh_window.unwrap_or_default() / PAUSE_PART
    }
}
