//! What the cache tells its miniatures. Each call asks the sample first, and only then takes the lock.
//!
//! They come under a segment's lock, so they go by the latest time that anyone has seen.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::curve::CurvePoint;
use super::miniature::Original;
use super::sample::{Name, Sample};
use super::tracker::{Lookup, Questions, Tracker};
use crate::policy::Admission;
use crate::store::{Hash, Offset, Record, Store};
use crate::sync::{Mutex, MutexGuard};
use crate::time::{Clock, Expiry, Time};

#[repr(C)]
pub struct Sampler {
    sample: Sample,
    /// No lock that another call could hold is taken under this.
    tracker: Box<Mutex<Tracker>>,
}

impl Sampler {
    /// For a cache of `capacity`. `original` tells what a cache of any capacity would be like.
    #[inline(never)]
    pub fn new(
        questions: Questions,
        capacity: usize,
        original: impl Fn(usize) -> Original,
    ) -> io::Result<Arc<Self>> {
        let (tracker, sample) = Tracker::new(questions, capacity, original)?;
        let tracker = Box::new(Mutex::new(tracker));
        Ok(Arc::new(Self { sample, tracker }))
    }

    /// Takes the place of an `old` one, when the cache has counted `reads`.
    pub fn follow(
        &self,
        old: Option<&Self>,
        admission: &Arc<Admission>,
        reads: [u64; 2],
        to_idle: Option<Duration>,
    ) {
        let learnt = old.map(|old| old.tracker.lock().learnt);
        self.tracker
            .lock()
            .follow(learnt, admission, reads, to_idle);
    }

    /// `reads` gives the cache's misses and hits, and takes no lock.
    pub fn points(&self, reads: impl FnOnce() -> [u64; 2]) -> Vec<CurvePoint> {
        let curve = &mut self.tracker.lock().curve;
        curve.as_mut().map_or(Vec::new(), |it| it.points(reads()))
    }

    /// False if no miniature has a key.
    #[inline]
    pub fn may_want(&self, hash: Hash) -> bool {
        self.sample.may_have(Name::of(hash))
    }

    /// A hit that is sampled reads its record again, so that the others need not keep it for this.
    #[inline(always)]
    pub fn on_lookup(
        &self,
        kind: Lookup,
        hash: Hash,
        store: &Store,
        found: Option<(Offset, Record)>,
        clock: &Clock,
    ) {
        let name = Name::of(hash);
        match found {
            Some((at, it)) if self.sample.takes(name, it.key.len() + it.value.len()) => {
                self.on_hit(kind, name, (store, at), clock);
            }
            None if self.sample.may_have(name) => self.on_miss(kind, name, clock),
            _ => {}
        }
    }

    #[cold]
    #[inline(never)]
    fn on_hit(&self, kind: Lookup, name: Name, (store, at): (&Store, Offset), clock: &Clock) {
        if !self.sample.is_hot(name, true) {
            let record = store.record(at);
            let held = Some((record.payload(), record.expiry()));
            (self.tracker.lock()).look_up(&self.sample, kind, name, held, clock.latest());
        }
    }

    #[cold]
    #[inline(never)]
    fn on_miss(&self, kind: Lookup, name: Name, clock: &Clock) {
        if !self.sample.is_hot(name, false) {
            (self.tracker.lock()).look_up(&self.sample, kind, name, None, clock.latest());
        }
    }

    /// Locks the tracker, if a miniature may have the key.
    #[inline]
    fn tracker_with(&self, name: Name) -> Option<MutexGuard<'_, Tracker>> {
        self.sample.may_have(name).then(|| self.tracker.lock())
    }

    #[inline(always)]
    pub fn on_write(&self, hash: Hash, size: usize, expiry: Expiry, clock: &Clock) {
        let name = Name::of(hash);
        if self.sample.takes(name, size) || self.sample.may_have(name) {
            self.write(name, (size, expiry), clock);
        }
    }

    #[cold]
    #[inline(never)]
    fn write(&self, name: Name, entry: (usize, Expiry), clock: &Clock) {
        let sample = &self.sample;
        if !sample.is_hot(name, true) {
            (self.tracker.lock()).write(sample, name, entry, clock.latest());
        }
    }

    pub fn on_set_deadline(&self, hash: Hash, deadline: Time, clock: &Clock) {
        let name = Name::of(hash);
        if let Some(mut tracker) = self.tracker_with(name) {
            tracker.set_deadline(&self.sample, name, deadline, clock.latest());
        }
    }

    pub fn on_remove(&self, hash: Hash, clock: &Clock) {
        let name = Name::of(hash);
        if let Some(mut tracker) = self.tracker_with(name) {
            tracker.remove(&self.sample, name, clock.latest());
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

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::time::Duration;

    use crate::Cache;

    #[test]
    fn a_key_that_is_read_all_the_time_soon_takes_no_lock_whoever_has_it() {
        // All its keys are in the sample.
        let cache = Cache::builder(300 << 10).hash_seed(1).build().unwrap();
        (0..200_u8).for_each(|key| cache.insert([key], [0; 2_000]).unwrap());
        let sampler = cache.shards().sampler().unwrap();
        for key in 0..=u8::MAX {
            (0..5).for_each(|_| _ = cache.get([key]));
            let (tracker, (done, is_done)) = (sampler.tracker.lock(), std::sync::mpsc::channel());
            std::thread::scope(|scope| {
                scope.spawn(|| done.send(cache.get([key])));
                let outcome = is_done.recv_timeout(Duration::from_secs(10));
                drop(tracker);
                assert!(outcome.is_ok(), "key {key} waits for the miniatures");
            });
        }
    }
}
