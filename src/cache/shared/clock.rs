//! A cache's own time: milliseconds since its clock was first read, never going back.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::store::{Expiry, Time};

/// A user's clock: the time since any origin.
pub type Source = Box<dyn Fn() -> Duration + Send + Sync>;

pub struct Clock {
    source: Source,
    /// The source's first reading. A cache with no deadlines never takes one.
    origin: OnceLock<Duration>,
    /// The latest time that anyone has seen. While the source is behind it, time stands still,
    /// so that a step back revives nothing.
    latest: AtomicU64,
}

impl Clock {
    pub fn new(source: Option<Source>) -> Self {
        let monotonic = || {
            let start = Instant::now();
            Box::new(move || start.elapsed()) as Source
        };
        Self {
            source: source.unwrap_or_else(monotonic),
            origin: OnceLock::new(),
            latest: AtomicU64::new(Time::START.as_millis()),
        }
    }

    /// Reads the source, which may be the user's code: hold no lock.
    pub fn now(&self) -> Time {
        let reading = (self.source)();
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
