//! How long entries last unless a call says otherwise, and when they are refreshed.

use std::time::Duration;

use super::instant::{Expiry, Time};

/// A key whose refresh has failed waits for one part in this many of the window, so a source that is
/// down gets about this many tries before the entry expires.
const PAUSE_PART: u32 = 10;

/// An entry's own window may be as long as it likes, so its pause is at most this. With no deadline it is this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// When an entry is to be refreshed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refresh(Time);

impl Refresh {
    /// Within the cache's window of its deadline.
    pub const DEFAULT: Self = Self(Time::UNREAD);
    pub const NEVER: Self = Self(Time::NEVER);

    /// At a time of its own.
    #[inline]
    pub fn at(time: Time) -> Self {
        Self(time.max(Time::START))
    }

    #[inline]
    pub fn own(self) -> Option<Time> {
        (self != Self::DEFAULT).then_some(self.0)
    }
}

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

    /// How long a key waits after a `refresh` that has failed.
    pub fn refresh_pause(&self, refresh: Refresh, deadline: Time) -> Duration {
        match refresh.own() {
            Some(time) => (time.until(deadline))
                .map_or(LONGEST_PAUSE, |it| LONGEST_PAUSE.min(it / PAUSE_PART)),
            None => self.refresh_window.unwrap_or_default() / PAUSE_PART,
        }
    }
}
