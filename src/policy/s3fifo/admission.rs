//! What the segments of a cache share: the admission rate, the epoch, and the age of main's victims.
//!
//! A segment with few entries could keep none of these alone. Each writes here only a few times for
//! each cacheful, and a race may lose an update, which does no harm.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// The ticks of the clock in an epoch, which is half a cacheful of inserts. Finer epochs hit less often.
const EPOCH: u32 = 1 << 20;

#[derive(Default)]
pub struct Admission {
    /// Only the low byte of the epoch is used, so this may wrap.
    now: AtomicU32,
    /// The bits of an `f32`.
    rate: AtomicU32,
    /// The ticks since main's last victim was used, inverted so that the default is the longest time.
    victim_idle: AtomicU32,
    /// The ticks for which main has yet to be refilled.
    refill: AtomicU32,
    pub(super) segments: AtomicU32,
}

impl Admission {
    pub fn epoch(&self) -> u8 {
        (self.now.load(Relaxed) / EPOCH) as u8
    }

    /// Has main take in the next cacheful, whatever the rate.
    pub fn refill(&self) {
        self.refill.store(2 * EPOCH, Relaxed);
    }

    #[inline]
    pub fn is_refilling(&self) -> bool {
        self.refill.load(Relaxed) > 0
    }

    /// The share of unread entries that main takes in.
    #[inline]
    pub fn rate(&self) -> f32 {
        f32::from_bits(self.rate.load(Relaxed))
    }

    /// Every eviction reads it, so its line is written only for a change.
    pub fn set_rate(&self, rate: f32) {
        if rate != self.rate() {
            self.rate.store(rate.to_bits(), Relaxed);
        }
    }

    /// The epochs since main's last victim was used.
    pub fn victim_idle(&self) -> u8 {
        (!self.victim_idle.load(Relaxed) / EPOCH).min(u8::MAX.into()) as u8
    }

    /// One segment has taken in so many `cachefuls` of its own. Meanwhile its main may have had a victim,
    /// which had been idle for so many epochs.
    pub fn advance(&self, cachefuls: f32, victim_idle: Option<u8>) {
        let time = cachefuls / self.segments.load(Relaxed) as f32;
        let ticks = (time * 2.0 * EPOCH as f32).ceil() as u32;
        let now = self.now.fetch_add(ticks, Relaxed);
        let idle = victim_idle.map_or(self.victim_idle.load(Relaxed), |idle| {
            !(u32::from(idle) * EPOCH + now % EPOCH)
        });
        _ = (self.refill).fetch_update(Relaxed, Relaxed, |left| {
            (left > 0).then(|| left.saturating_sub(ticks))
        });
        self.victim_idle.store(idle.saturating_sub(ticks), Relaxed);
    }
}
