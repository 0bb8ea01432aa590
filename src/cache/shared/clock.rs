//! A cache's own time: milliseconds since its clock was first read, never going back.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::rough::rough_millis;
use crate::store::{Expiry, Time};

/// A user's clock: the time since any origin.
pub type Source = Box<dyn Fn() -> Duration + Send + Sync>;

/// The milliseconds by which the system's rough time may be behind: many times its tick.
const ROUGH_LAG: u64 = 1_000;

pub struct Clock {
    /// `None` for the system's.
    source: Option<Source>,
    built: Instant,
    /// The system's rough time at `built`, if that is the clock and it has one.
    rough_origin: Option<u64>,
    /// The source's first reading. A cache with no deadlines never takes one.
    origin: OnceLock<Duration>,
    /// The latest time that anyone has seen. While the source is behind it, time stands still,
    /// so that a step back revives nothing.
    latest: AtomicU64,
}

impl Clock {
    pub fn new(source: Option<Source>) -> Self {
        Self {
            rough_origin: rough_millis().filter(|_| source.is_none()),
            source,
            built: Instant::now(),
            origin: OnceLock::new(),
            latest: AtomicU64::new(Time::START.as_millis()),
        }
    }

    /// Reads the source, which may be the user's code: hold no lock.
    pub fn now(&self) -> Time {
        let reading = match &self.source {
            Some(source) => source(),
            None => self.built.elapsed(),
        };
        let elapsed = reading.saturating_sub(*self.origin.get_or_init(|| reading));
        let whole = elapsed.as_secs().saturating_mul(1_000);
        let now =
            whole.saturating_add(u64::from(elapsed.subsec_millis()) + Time::START.as_millis());
        let (now, latest) = (Time::from_millis(now).min(Time::END), self.latest());
        // Written once a millisecond, so that the line is seldom taken from its readers.
        if now > latest {
            self.latest.fetch_max(now.as_millis(), Relaxed);
        }
        now.max(latest)
    }

    #[inline]
    pub fn has_rough_time(&self) -> bool {
        self.rough_origin.is_some()
    }

    /// Whether `deadline` is so far off that the exact time, which is slow to read, cannot matter.
    /// It runs no code of the user's.
    #[inline]
    pub fn is_well_before(&self, deadline: Time) -> bool {
        let (Some(built), Some(origin)) = (self.rough_origin, self.origin.get()) else {
            return false;
        };
        let started = built + origin.as_secs() * 1_000;
        rough_millis()
            .is_some_and(|now| (now + ROUGH_LAG).saturating_sub(started) < deadline.as_millis())
    }

    /// Like [`now`](Self::now), but reads nothing if no deadline has ever been set.
    pub fn now_if_started(&self) -> Time {
        match self.origin.get() {
            Some(_) => self.now(),
            None => Time::START,
        }
    }

    #[inline]
    pub fn is_started(&self) -> bool {
        self.origin.get().is_some()
    }

    /// Makes sure that time runs, after a deadline was set from [`Self::now_if_started`].
    pub fn start(&self) {
        if self.origin.get().is_none() {
            self.now();
        }
    }

    #[inline]
    fn latest(&self) -> Time {
        Time::from_millis(self.latest.load(Relaxed))
    }

    /// Brings a reading up to date once a lock is held, so that calls agree in the order that
    /// they get the lock.
    #[inline]
    pub fn refresh(&self, reading: Time) -> Time {
        match reading {
            Time::UNREAD => reading,
            _ => self.latest().max(reading),
        }
    }
}

/// How long entries last, unless a call says otherwise.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    pub to_live: Option<Duration>,
    pub to_idle: Option<Duration>,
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rough_time_clears_only_deadlines_that_are_far_off_on_the_systems_clock() {
        let (system, users) = (
            Clock::new(None),
            Clock::new(Some(Box::new(|| Duration::ZERO))),
        );
        let (now, hour) = (system.now().max(users.now()), Duration::from_secs(3_600));
        assert_eq!(
            system.is_well_before(now.after(hour)),
            cfg!(target_os = "linux")
        );
        assert!(!system.is_well_before(now.after(Duration::from_millis(500))));
        assert!(!users.is_well_before(now.after(hour)));
    }
}
