//! Which hits should refresh their entry, in a cache that refreshes ahead.

use std::collections::{TryReserveError, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clock::Clock;
use crate::store::{Hash, Time};

/// The sketch has a cell for each this many bytes of capacity, up to so many.
const BYTES_PER_CELL: usize = 4 << 10;
const MOST_CELLS: usize = 1 << 16;

/// A key whose refresh failed rests for one part in this many of the window.
const PAUSE_PART: u32 = 10;

/// With this many of a segment's keys at rest the source is clearly down, and the others rest too.
const MOST_PAUSES: usize = 256;

pub struct Refresh {
    window: Duration,
    /// An entry whose whole life is within the window would be refreshed on every hit, and a record
    /// does not say when it was written. So such a write leaves its deadline in two of these cells,
    /// which keep their maximum. A collision can only cost an entry its refresh.
    brief: Vec<AtomicU64>,
}

impl Refresh {
    pub fn new(window: Duration, capacity: usize) -> Result<Self, TryReserveError> {
        let (cells, mut brief) = ((capacity / BYTES_PER_CELL).clamp(1, MOST_CELLS), Vec::new());
        brief.try_reserve_exact(cells)?;
        brief.resize_with(cells, AtomicU64::default);
        Ok(Self { window, brief })
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.brief[..])
    }

    fn cells(&self, hash: Hash) -> [&AtomicU64; 2] {
        [hash, hash.salted(0)].map(|hash| &self.brief[hash.bucket(self.brief.len())])
    }

    /// Takes note of an entry that is written at `now`.
    #[inline(never)]
    pub fn note_write(&self, hash: Hash, deadline: Time, now: Time) {
        if deadline <= now.after(self.window) {
            for cell in self.cells(hash) {
                cell.fetch_max(deadline.as_millis(), Relaxed);
            }
        }
    }

    /// Whether an entry has come within the window since it was written. Hold no lock.
    pub fn is_due(&self, hash: Hash, deadline: Time, clock: &Clock) -> bool {
        let opens = deadline.before(self.window);
        let outlasts = |cell: &&AtomicU64| cell.load(Relaxed) < deadline.as_millis();
        !clock.is_well_before(opens)
            && self.cells(hash).iter().any(outlasts)
            && opens <= clock.now()
    }

    pub fn pause(&self) -> Duration {
        self.window / PAUSE_PART
    }
}

/// A segment's keys whose refresh has failed, each with when it may be tried again, oldest first.
#[derive(Default)]
#[expect(clippy::box_collection, reason = "a word in each segment, not four")]
pub struct Pauses(Option<Box<VecDeque<(Hash, Time)>>>);

impl Pauses {
    pub fn forbid(&self, hash: Hash, now: Time) -> bool {
        self.0.as_ref().is_some_and(|pauses| {
            let mut lasting = pauses.iter().filter(|(_, until)| now < *until);
            lasting.clone().count() >= MOST_PAUSES || lasting.any(|(other, _)| *other == hash)
        })
    }

    pub fn add(&mut self, hash: Hash, until: Time) {
        self.0.get_or_insert_default().push_back((hash, until));
    }

    /// Forgets those that are over.
    pub fn prune(&mut self, now: Time) {
        self.0.take_if(|pauses| {
            pauses.retain(|(_, until)| now < *until);
            pauses.is_empty()
        });
    }
}
