//! What the cache tells the curve. Each call asks the sample first, and only then takes the lock.
//!
//! They may come under a segment's lock, so they go by the latest time that anyone has seen.

use std::time::Duration;

use super::point::CurvePoint;
use super::sample::{Name, Sample};
use super::tracker::Tracker;
use crate::store::{Hash, Offset, Store};
use crate::sync::Mutex;
use crate::time::{Clock, Expiry, Time};

pub struct Curve {
    sample: Sample,
    /// No lock that another call could hold is taken under this.
    tracker: Mutex<Tracker>,
}

impl Curve {
    #[inline(never)]
    pub fn new(mut tracker: Box<Tracker>, time_to_idle: Option<Duration>) -> Box<Self> {
        let sample = Sample::new();
        tracker.begin(&sample, [0; 2], time_to_idle);
        let tracker = Mutex::new(*tracker);
        Box::new(Self { sample, tracker })
    }

    /// Begins again with other miniatures, when the cache has counted `reads`.
    #[inline(never)]
    pub fn restart(&self, new: Box<Tracker>, reads: [u64; 2]) {
        self.tracker.lock().restart(*new, &self.sample, reads);
    }

    /// `reads` gives the cache's misses and hits, and takes no lock.
    pub fn points(&self, reads: impl FnOnce() -> [u64; 2]) -> Vec<CurvePoint> {
        self.tracker.lock().points(reads())
    }

    /// It reads the record again, which spares a cache with no curve from keeping it for this.
    #[inline(never)]
    pub fn on_hit(&self, hash: Hash, store: &Store, at: Offset, clock: &Clock) {
        let (name, size) = (Name::of(hash), store.record(at).payload());
        if self.sample.takes(name, size) && !self.sample.is_hot(name) {
            self.read(name, Some((size, store.record(at).expiry())), clock);
        }
    }

    #[inline(never)]
    pub fn on_miss(&self, hash: Hash, clock: &Clock) {
        if self.sample.may_have(Name::of(hash)) {
            self.read(Name::of(hash), None, clock);
        }
    }

    #[cold]
    fn read(&self, name: Name, held: Option<(usize, Expiry)>, clock: &Clock) {
        self.tracker
            .lock()
            .read(&self.sample, name, held, clock.latest());
    }

    #[inline(never)]
    pub fn on_write(&self, hash: Hash, size: usize, expiry: Expiry, clock: &Clock) {
        let name = Name::of(hash);
        if (self.sample.takes(name, size) || self.sample.may_have(name))
            && !self.sample.is_hot(name)
        {
            self.write(name, (size, expiry), clock);
        }
    }

    #[cold]
    fn write(&self, name: Name, entry: (usize, Expiry), clock: &Clock) {
        self.tracker
            .lock()
            .write(&self.sample, name, entry, clock.latest());
    }

    pub fn on_set_deadline(&self, hash: Hash, deadline: Time, clock: &Clock) {
        let name = Name::of(hash);
        if self.sample.may_have(name) {
            self.tracker
                .lock()
                .set_deadline(&self.sample, name, deadline, clock.latest());
        }
    }

    pub fn on_remove(&self, hash: Hash, clock: &Clock) {
        let name = Name::of(hash);
        if self.sample.may_have(name) {
            self.tracker
                .lock()
                .remove(&self.sample, name, clock.latest());
        }
    }

    pub fn on_clear(&self, clock: &Clock) {
        self.tracker.lock().clear(&self.sample, clock.latest());
    }

    /// Panics unless every miniature is sound.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        self.tracker.lock().check();
    }
}
