//! A deadline in four bytes: milliseconds after its segment's *base* time.
//!
//! In memory it is the time modulo 49.7 days, which does not depend on the base. So the base can move up
//! to the earliest stamp with no change to any.

use crate::time::{Expiry, Time};

/// A base may lag 12 days behind the clock. That is time enough to move it, and leaves a stamp 37 days.
const MAX_LAG: u64 = 1 << 30;

/// A base that moves is put this far behind, so that a call which read the clock a moment earlier still sees
/// the same entries as expired.
const MARGIN: u64 = MAX_LAG / 16;

/// Any deadline that is nearer than this has a stamp, however far its base lags: 37 days.
const REACH: u64 = Stamp::LAST.0 as u64 - MAX_LAG;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u32);

impl Stamp {
    pub const NEVER: Self = Self(u32::MAX);
    const LAST: Self = Self(u32::MAX - 1);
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

    /// Zero stands for never, so that fresh pages have no deadlines.
    #[inline]
    pub fn encode(self, stamp: Stamp) -> [u8; 4] {
        let turned = (self.0 + u64::from(stamp.0)) % u64::from(u32::MAX);
        ((turned as u32 + 1) * u32::from(stamp != Stamp::NEVER)).to_ne_bytes()
    }

    #[inline]
    pub fn decode(self, bytes: [u8; 4]) -> Stamp {
        let Some(turned) = u32::from_ne_bytes(bytes).checked_sub(1) else {
            return Stamp::NEVER;
        };
        let (millis, has_wrapped) = turned.overflowing_sub((self.0 % u64::from(u32::MAX)) as u32);
        Stamp(millis - u32::from(has_wrapped))
    }

    /// Whether `time` has an exact stamp, or has passed.
    #[inline]
    pub fn reaches(self, time: Time) -> bool {
        time == Time::NEVER || time.as_millis() < self.0 + u64::from(Stamp::LAST.0)
    }

    pub fn at(time: Time) -> Self {
        Self(time.as_millis())
    }

    /// The time for the base to move to, once it lags by half of what it may.
    #[inline]
    pub fn successor(self, now: Time) -> Option<Time> {
        let millis = now.as_millis();
        (millis > self.0 + MAX_LAG / 2).then(|| Time::from_millis(millis - MARGIN))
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
