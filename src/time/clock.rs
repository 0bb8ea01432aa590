//! A cache's own time: milliseconds since its clock was first read, never going back.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use super::instant::Time;
use super::system::{self, coarse_millis};

/// A user's clock: the time since any origin.
pub type Source = Box<dyn Fn() -> Duration + Send + Sync>;

/// An exact reading stands for this many milliseconds of the coarse clock. That is many of its ticks, and
/// costs a thread that only reads two exact readings a second.
const FRESH: u64 = 500;

pub struct Clock {
    /// `None` for the system's.
    source: Option<Source>,
    /// The coarse clock just before a recent reading of the system's. It is zero before any reading.
    read_at: AtomicU64,
    /// The source's first reading. A cache with no deadlines never takes one.
    origin: OnceLock<Duration>,
    /// The latest time that anyone has seen. While the source is behind it, time stands still,
    /// so that a step back revives nothing.
    latest: AtomicU64,
    /// Whether nearly every call needs the time, and so should not try without it first.
    is_always_needed: bool,
}

impl Clock {
    pub fn new(source: Option<Source>, is_always_needed: bool) -> Self {
        Self {
            is_always_needed,
            source,
            read_at: AtomicU64::new(0),
            origin: OnceLock::new(),
            latest: AtomicU64::new(Time::START.as_millis()),
        }
    }

    /// Reads the source, which may be the user's code: hold no lock.
    pub fn now(&self) -> Time {
        let (now, latest) = (self.read(), self.latest());
        if now > latest || self.read_at.load(Relaxed) == 0 {
            return self.advance(now);
        }
        latest
    }

    /// About once a millisecond, so that the line is seldom taken from its readers.
    #[cold]
    fn advance(&self, mut now: Time) -> Time {
        // The coarse clock comes first, or a suspend between the two would go unseen.
        let coarse = coarse_millis().filter(|_| self.source.is_none());
        if coarse.is_some() {
            now = self.read();
        }
        let latest = self.latest.fetch_max(now.as_millis(), Relaxed);
        self.read_at.store(coarse.unwrap_or(1), Release);
        now.max(Time::from_millis(latest))
    }

    #[inline(always)]
    fn read(&self) -> Time {
        let reading = self
            .source
            .as_ref()
            .map_or_else(system::exact, |source| source());
        let elapsed = reading.saturating_sub(*self.origin.get_or_init(|| reading));
        let whole = elapsed.as_secs().saturating_mul(1_000);
        let now =
            whole.saturating_add(u64::from(elapsed.subsec_millis()) + Time::START.as_millis());
        Time::from_millis(now).min(Time::END)
    }

    /// The time to try a call with first: none, unless it is all but sure to be needed.
    #[inline]
    pub fn now_if_needed(&self) -> Time {
        match self.is_always_needed {
            true => self.now(),
            false => Time::UNREAD,
        }
    }

    /// The time to try a call with first, if it sets this time to live.
    #[inline]
    pub fn now_for(&self, ttl: Option<Duration>) -> Time {
        match ttl {
            Some(_) => self.now(),
            None => self.now_if_needed(),
        }
    }

    /// Gives `time` back if it has come. It may read the clock, so hold no lock.
    #[inline(always)]
    pub fn if_past(&self, time: Time) -> Option<Time> {
        (time != Time::NEVER && !self.is_well_before(time) && time <= self.now()).then_some(time)
    }

    /// A time that tells whether `deadline` has passed, from a `reading` that may be none.
    #[inline(always)]
    pub fn time_to_judge(&self, deadline: Time, reading: Time) -> Time {
        match self.is_well_before(deadline) {
            true => Time::START,
            false => self.refresh(reading),
        }
    }

    /// The time for a hit that puts an idle deadline off. If its entry is not `due` for a while, the latest
    /// reading will do for the rest of the coarse clock's tick.
    #[inline]
    pub fn time_to_put_off(&self, due: Time, reading: Time) -> Time {
        match reading == Time::UNREAD && self.is_fresh_for(due, 1) {
            true => self.latest(),
            false => self.refresh(reading),
        }
    }

    #[inline]
    pub fn has_coarse_time(&self) -> bool {
        cfg!(target_os = "linux") && self.source.is_none()
    }

    /// Whether `deadline` is so far off that the exact time, which is slow to read, cannot matter.
    /// It runs no code of the user's.
    #[inline]
    pub fn is_well_before(&self, deadline: Time) -> bool {
        self.is_fresh_for(deadline, FRESH)
    }

    /// Whether `deadline` is far off, and the coarse clock has moved by under `millis` since the last reading.
    #[inline]
    fn is_fresh_for(&self, deadline: Time, millis: u64) -> bool {
        // A suspend, or a step of the wall clock either way, makes the last reading look old.
        let is_fresh = |now: u64| now.wrapping_sub(self.read_at.load(Acquire)) < millis;
        self.source.is_none()
            && coarse_millis().is_some_and(is_fresh)
            && self.latest().as_millis() + 2 * FRESH < deadline.as_millis()
    }

    /// Like [`now`](Self::now), but reads nothing if no call has ever needed the time.
    pub fn now_if_started(&self) -> Time {
        match self.is_started() {
            true => self.now(),
            false => Time::START,
        }
    }

    /// The time for a call that cannot try a second time.
    pub fn now_for_one_try(&self) -> Time {
        match self.now_if_needed() {
            Time::UNREAD => self.now_if_started(),
            now => now,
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

    /// The latest time that anyone has seen. It runs no code of the user's.
    #[inline]
    pub fn latest(&self) -> Time {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_coarse_time_clears_only_deadlines_that_are_far_off_on_the_systems_clock() {
        let system = Clock::new(None, false);
        let users = Clock::new(Some(Box::new(|| Duration::ZERO)), false);
        let (now, hour) = (system.now().max(users.now()), Duration::from_secs(3_600));
        assert_eq!(
            system.is_well_before(now.after(hour)),
            cfg!(target_os = "linux")
        );
        assert!(!system.is_well_before(now.after(Duration::from_millis(500))));
        assert!(!users.is_well_before(now.after(hour)));
    }

    #[test]
    #[cfg(all(target_os = "linux", not(shuttle)))]
    fn time_asleep_counts_towards_a_deadline() {
        let (cache, hour) = (
            crate::Cache::new(1 << 20).unwrap(),
            Duration::from_secs(3_600),
        );
        cache.insert_with_ttl("token", "", hour).unwrap();
        cache.insert_with_ttl("lasting", "", 9 * hour).unwrap();
        assert!((0..100).all(|_| cache.get("token").is_some()));
        system::ASLEEP.set(8 * hour);
        assert!(cache.get("token").is_none() && cache.get("lasting").is_some());
        assert!(cache.ttl("lasting").flatten().unwrap() <= hour);
    }
}
