//! The share of probation's unread entries that main takes in all the same.
//!
//! Each evicted key that soon returns is a ghost hit. Probation's ghost hits raise the share and
//! main's lower it, as ARC (Megiddo and Modha, FAST 2003) moves its split. It also sinks a little
//! with every miss, so it stays at zero unless probation is clearly too short.

use super::ghost::{CELLS, Ghost};
use crate::store::Queue;

/// A share of one, in fixed point.
const ALL: u32 = 1 << 28;

/// The rest are still evicted, so that their returns go on being counted.
const MOST: u32 = ALL - ALL / 16;

/// The ranks in a row of ghosts that count as soon: about one segment's worth of evictions. A key
/// that stays away for longer would have been lost at any rate.
const SOON: usize = CELLS / 2;

/// A miss sinks the share by one step, and this many segments' worth of misses sink all of it.
const TURNOVERS: usize = 4;

/// The weight of a ghost hit in steps, by rank. Sooner returns weigh more, as less room would
/// have kept them. So the share begins to rise when about one in ten of the evicted is back at
/// once.
const WEIGHTS: [u8; SOON] = [16, 12, 9, 6, 4, 2, 1, 1];

#[derive(Default)]
pub struct AdmissionRate {
    share: u32,
    /// The fraction of an entry that is owed a place. It spaces those admitted out evenly.
    owed: u32,
    step: u32,
}

impl AdmissionRate {
    /// Sets the pace of change to suit a segment of `entries`.
    pub fn scale_to(&mut self, entries: usize) {
        self.step = (ALL as usize / TURNOVERS / entries.max(1)).max(1) as u32;
    }

    #[inline]
    pub fn miss(&mut self) {
        self.share = self.share.saturating_sub(self.step);
    }

    #[inline]
    pub fn ghost_hit(&mut self, ghost: Ghost) {
        let Some(&weight) = WEIGHTS.get(ghost.rank) else {
            return;
        };
        // The ring that evicts less has fewer ghost hits to show, so each counts for up to three.
        let change = |rarity: u32| {
            let steps = u64::from(self.step) * u64::from(weight);
            (steps * u64::from(ALL + 2 * rarity) / u64::from(ALL)) as u32
        };
        self.share = match ghost.queue {
            Queue::Probation => (self.share + change(self.share)).min(MOST),
            Queue::Main => self.share.saturating_sub(change(ALL - self.share)),
        };
    }

    /// Whether the next unread entry is one to keep.
    #[inline]
    pub fn is_due(&self) -> bool {
        self.owed + self.share >= ALL
    }

    /// An unread entry has left probation, whichever way.
    #[inline]
    pub fn advance(&mut self) {
        self.owed = (self.owed + self.share) % ALL;
    }

    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        assert!(self.share <= MOST && self.owed < ALL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept_of_160(admission: &mut AdmissionRate) -> usize {
        let mut leave = || (admission.is_due(), admission.advance()).0;
        (0..160).filter(|_| leave()).count()
    }

    #[test]
    fn ghost_hits_move_the_share_between_its_bounds_and_misses_sink_it() {
        for entries in [0, 1, 200, 10_000] {
            let mut admission = AdmissionRate::default();
            admission.scale_to(entries);
            let ghost_hit = |admission: &mut AdmissionRate, queue, rank| {
                let idle = 0;
                (0..=entries).for_each(|_| admission.ghost_hit(Ghost { queue, idle, rank }));
                kept_of_160(admission)
            };
            assert_eq!(ghost_hit(&mut admission, Queue::Probation, SOON), 0);
            assert_eq!(ghost_hit(&mut admission, Queue::Probation, 0), 150);
            assert_eq!(ghost_hit(&mut admission, Queue::Main, 0), 0);
            assert_eq!(ghost_hit(&mut admission, Queue::Probation, 0), 150);
            (0..TURNOVERS * entries.max(1)).for_each(|_| admission.miss());
            assert_eq!(kept_of_160(&mut admission), 0);
        }
    }
}
