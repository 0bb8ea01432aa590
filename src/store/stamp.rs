//! A deadline in four bytes: milliseconds after its segment's *base* time.

use crate::time::{Expiry, Time};

/// A base moves up once it is 12 days behind the clock. That is rare, and leaves a stamp 37 days.
const MAX_LAG: u64 = 1 << 30;

/// It is then put this far behind, so that a call which read the clock a moment earlier still sees
/// the same entries as expired.
const MARGIN: u64 = MAX_LAG / 16;

/// Any deadline that is nearer than this has a stamp, however far its base lags: 37 days.
const REACH: u64 = Stamp::LAST.0 as u64 - MAX_LAG;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u32);

impl Stamp {
    pub const NEVER: Self = Self(u32::MAX);
    const LAST: Self = Self(u32::MAX - 1);

    /// Inverted, so that fresh pages read as [`NEVER`](Self::NEVER).
    #[inline]
    pub fn to_bytes(self) -> [u8; 4] {
        (!self.0).to_ne_bytes()
    }

    #[inline]
    pub fn from_bytes(bytes: [u8; 4]) -> Self {
        Self(!u32::from_ne_bytes(bytes))
    }
}

/// The time that a segment's stamps count from. It is never ahead of the clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Base(u64);

impl Base {
    /// Exact for a time within reach. One before the base has passed, as the base has, and one
    /// beyond reach gets the last stamp, which is still a lower bound.
    #[inline]
    pub fn stamp(self, time: Time) -> Stamp {
        let millis = time.as_millis().saturating_sub(self.0);
        match time {
            Time::NEVER => Stamp::NEVER,
            _ => Stamp(millis.min(Stamp::LAST.0.into()) as u32),
        }
    }

    #[inline]
    pub fn time(self, stamp: Stamp) -> Time {
        match stamp {
            Stamp::NEVER => Time::NEVER,
            Stamp(millis) => Time::from_millis(self.0 + u64::from(millis)),
        }
    }

    /// The base to move to, if deadlines set at `now` might be out of this one's reach.
    #[inline]
    pub fn successor(self, now: Time) -> Option<Self> {
        (now.as_millis() > self.0 + MAX_LAG).then(|| Self(now.as_millis() - MARGIN))
    }

    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_ne_bytes()
    }

    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_ne_bytes(bytes))
    }
}

impl Expiry {
    /// Whether a record written at `now` needs its times in full.
    #[inline]
    pub fn is_far(self, now: Time) -> bool {
        let is_far =
            |time: Time| time != Time::NEVER && time.as_millis() >= now.as_millis() + REACH;
        is_far(self.deadline) || is_far(self.idle)
    }
}
