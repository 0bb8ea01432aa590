//! What the segments of a cache learn together: how many unread entries main should take in.
//!
//! A read that misses a key which has lately been evicted shows that the eviction was a mistake. So the
//! cache keeps, for each queue, the share of its victims that are soon asked for again. While that is
//! clearly higher for probation than for main, the *admission rate* rises, and otherwise it falls. ARC
//! (Megiddo and Modha, FAST 2003) moves its split on the same evidence, but sees it only on inserts.
//!
//! The rate moves along a logistic curve: slowly near either end, where the evidence for going back
//! needs time to arrive, and quickly between. It never reaches one, so probation goes on evicting
//! and its share stays known.
//!
//! Time is counted in *turnovers*, in each of which as much is inserted as the cache can hold. A segment
//! with few entries could learn little alone, so all of this is shared. Only a sample of the keys is
//! counted, so it is seldom written. Threads may race and lose a count, which does no harm.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::ghost::Ghost;
use crate::store::Queue;

/// The keys that are counted, for each cacheful. That is enough to tell a share of 2% from none.
const SAMPLES: u64 = 4_096;

/// The ticks of the clock in an epoch, which is half a turnover. Finer epochs hit less often.
const EPOCH: u32 = 1 << 20;

/// The turnovers over which old counts fade. A longer memory leaves the rate stuck after a loop.
const MEMORY: f32 = 0.4;

/// How much the return of one of probation's victims counts, by the epochs since it was last used. LRU
/// would have kept a key for two at most, and for less the more it hits.
const SOON: [f32; 3] = [1.0, 0.5, 0.2];

/// Probation's share must be this many times main's, and this much more. Where they are alike, as under
/// steady popularity, a low rate wins, because it lets main fill with entries that have proved themselves.
const MARGIN: (f32, f32) = (2.0, 0.02);

/// The log-odds of the rate lie between these, which are 0.25% and 99%. At the first, the rate counts as
/// zero. Above the second, probation would evict too few to count.
const ODDS: (f32, f32) = (-6.0, 4.5);

/// The change of the log-odds in a turnover, on clear evidence. Any faster, and a burst flushes main.
const PACE: f32 = 2.75;

/// Where probation's share leads by more than the first of these, the cache is of little use as it is.
/// The rate then does not wait for the curve, and is at least the second times the excess.
const URGENT: (f32, f32) = (0.1, 2.0);

#[derive(Default)]
struct Float(AtomicU32);

impl Float {
    #[inline]
    fn get(&self) -> f32 {
        f32::from_bits(self.0.load(Relaxed))
    }

    /// Gives the new value.
    fn update(&self, change: impl FnOnce(f32) -> f32) -> f32 {
        let new = change(self.get());
        self.0.store(new.to_bits(), Relaxed);
        new
    }
}

#[derive(Default)]
pub struct Admission {
    /// Only the low byte of the epoch is used, so this may wrap.
    now: AtomicU32,
    rate: Float,
    /// The log-odds of the rate, less their lowest.
    odds: Float,
    /// The ticks since main's last victim was used, inverted so that the default is the longest time.
    victim_idle: AtomicU32,
    /// By queue.
    evicted: [Float; 2],
    returned: [Float; 2],
    pub(super) segments: AtomicU32,
}

impl Admission {
    /// Which keys to count in a segment of `entries`: those whose lot is at most this.
    pub fn sample_below(&self, entries: usize) -> u16 {
        let all = entries as u64 * u64::from(self.segments.load(Relaxed));
        ((SAMPLES << u16::BITS) / all.max(1)).min(u16::MAX.into()) as u16
    }

    pub fn epoch(&self) -> u8 {
        (self.now.load(Relaxed) / EPOCH) as u8
    }

    /// The share of unread entries that main takes in.
    #[inline]
    pub fn rate(&self) -> f32 {
        self.rate.get()
    }

    /// The epochs since main's last victim was used.
    pub fn victim_idle(&self) -> u8 {
        (!self.victim_idle.load(Relaxed) / EPOCH).min(u8::MAX.into()) as u8
    }

    #[cold]
    pub fn count_eviction(&self, queue: Queue, idle: u8) {
        self.evicted[queue as usize].update(|count| count + 1.0);
        if queue == Queue::Main {
            let ticks = u32::from(idle) * EPOCH + self.now.load(Relaxed) % EPOCH;
            self.victim_idle.store(!ticks, Relaxed);
        }
    }

    pub fn count_return(&self, ghost: Ghost) {
        let weight = match ghost.queue {
            Queue::Probation => SOON.get(usize::from(ghost.idle)),
            Queue::Main => Some(&1.0),
        };
        weight.map(|weight| self.returned[ghost.queue as usize].update(|count| count + weight));
    }

    /// One segment has been turned over `times`.
    pub fn advance(&self, times: f32) {
        let time = times / self.segments.load(Relaxed) as f32;
        let ticks = (time * 2.0 * EPOCH as f32).ceil() as u32;
        self.now.fetch_add(ticks, Relaxed);
        let idle = self.victim_idle.load(Relaxed);
        self.victim_idle.store(idle.saturating_sub(ticks), Relaxed);

        let kept = (-time / MEMORY).exp();
        let [probation, main] = [0, 1].map(|queue| {
            // The one stands for doubt. A key that many reads miss counts for no more than all do.
            let evicted = 1.0 + self.evicted[queue].update(|count| count * kept);
            self.returned[queue].update(|count| (count * kept).min(evicted)) / evicted
        });
        let lead = (probation / (main * MARGIN.0 + MARGIN.1))
            .ln()
            .clamp(-1.0, 1.0);
        let change = lead * PACE * time;
        let odds = (self.odds).update(|odds| (odds + change).clamp(0.0, ODDS.1 - ODDS.0));
        let urgent = (probation - main * MARGIN.0 - URGENT.0) * URGENT.1;
        let curve = 1.0 / (1.0 + (-odds - ODDS.0).exp()) * f32::from(odds > 0.0);
        (self.rate).update(|_| curve.max(urgent.min(0.98)));
    }
}
