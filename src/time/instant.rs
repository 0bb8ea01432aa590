//! The one type for every instant and deadline.

use std::marker::PhantomData;
use std::time::Duration;

/// A cache's own clock, which starts at its first reading and ends with the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Own {}

/// An instant on the clock `C`, in milliseconds. A deadline that never comes is [`Time::NEVER`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time<C = Own>(u64, PhantomData<C>);

impl Time {
    /// Stands for the time in a call that has no need of the clock. It precedes every deadline.
    pub const UNREAD: Self = Self::from_millis(0);
    /// The clock's first reading.
    pub const START: Self = Self::from_millis(1);
    /// Where time stops, some 292 million years on, so that no clock reaches a saturated deadline.
    pub const END: Self = Self::from_millis(u64::MAX / 2);
}

impl<C> Time<C> {
    pub const NEVER: Self = Self::from_millis(u64::MAX);
    /// Where deadlines saturate.
    pub const LAST: Self = Self::from_millis(u64::MAX - 1);

    #[inline]
    pub const fn from_millis(millis: u64) -> Self {
        Self(millis, PhantomData)
    }

    #[inline]
    pub const fn as_millis(&self) -> u64 {
        self.0
    }

    /// The deadline that lies `span` ahead, rounded up so that only a zero span is already over.
    #[inline]
    pub fn after(self, span: Duration) -> Self {
        let fraction = span.subsec_nanos().div_ceil(1_000_000);
        let whole = span.as_secs().saturating_mul(1_000);
        let deadline = self.0.saturating_add(whole.saturating_add(fraction.into()));
        Self::from_millis(deadline.min(Self::LAST.0))
    }

    /// The instant from which this deadline is at most `span` ahead.
    pub fn before(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_sub(Self::from_millis(0).after(span).0))
    }

    /// The deadline for an optional span.
    #[inline]
    pub fn after_any(self, span: Option<Duration>) -> Self {
        span.map_or(Self::NEVER, |span| self.after(span))
    }

    /// The time left until `deadline`, if it ever comes.
    #[inline]
    pub fn until(self, deadline: Self) -> Option<Duration> {
        let left = || Duration::from_millis(deadline.0.saturating_sub(self.0));
        (deadline.0 != Self::NEVER.0).then(left)
    }
}

/// When an entry expires: at the earlier of two times, either of which may be [`Time::NEVER`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry<C = Own> {
    /// The end of its time to live.
    pub deadline: Time<C>,
    /// The end of its time to idle, which each hit puts off.
    pub idle: Time<C>,
}

impl<C: Copy + Ord> Expiry<C> {
    pub const NEVER: Self = Self {
        deadline: Time::NEVER,
        idle: Time::NEVER,
    };

    #[inline]
    pub fn due(self) -> Time<C> {
        self.deadline.min(self.idle)
    }

    /// The same expiry on another clock, given one instant on both.
    #[inline]
    pub fn translate<D: Copy>(self, here: Time<C>, there: Time<D>) -> Expiry<D> {
        Expiry {
            deadline: there.after_any(here.until(self.deadline)),
            idle: there.after_any(here.until(self.idle)),
        }
    }
}
