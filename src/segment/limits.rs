//! One segment's part of the limits on entries and payload.

use crate::policy::Measure;
use crate::store::Usage;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Never exceeded. `usize::MAX` where there is no limit.
    pub most: Usage,
    /// Its fair part of the cache's limits, which `most` stays near once those are reached.
    pub share: Usage,
    /// The part of its share that an insert which would pass a limit evicts down to.
    pub evict_to: f64,
}

impl Limits {
    #[inline]
    pub fn allow(&self, usage: Usage) -> bool {
        usage.entries <= self.most.entries && usage.payload <= self.most.payload
    }

    pub fn any(&self) -> bool {
        self.share.entries.min(self.share.payload) < usize::MAX
    }

    /// `evict_to` of `amount`.
    #[inline]
    pub fn batch_floor(&self, amount: usize) -> usize {
        if self.evict_to == 1.0 {
            return amount;
        }
        // Nudged up, because 0.29 × 100 is a hair under 29 in binary.
        let part = self.evict_to * (1.0 + 2.0 * f64::EPSILON);
        ((amount as f64 * part) as usize).min(amount)
    }

    /// What an insert that would pass a limit evicts down to.
    #[inline]
    pub fn floor(&self, measure: Measure) -> usize {
        let most = measure.of(self.most);
        match self.evict_to {
            1.0 => most,
            _ => self.batch_floor(measure.of(self.share)).min(most),
        }
    }

    /// The most that an index need be built for, in a segment that has `usage` now.
    pub fn expected(&self, usage: Usage) -> Usage {
        // Chance may put a segment above its share while the cache as a whole has room.
        let expect = |share: usize, used: usize| match used > share.saturating_add(1) {
            true => used + used / 16,
            false => share,
        };
        Usage {
            entries: expect(self.share.entries, usage.entries),
            payload: expect(self.share.payload, usage.payload),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_floor_is_what_decimal_arithmetic_gives() {
        for (percent, entries) in (1..=100).flat_map(|p| (1..300).map(move |n| (p, n))) {
            let (mut most, evict_to) = (Usage::default(), percent as f64 / 100.0);
            most.entries = entries;
            let limits = Limits {
                most,
                share: most,
                evict_to,
            };
            assert_eq!(limits.floor(Measure::Entries), entries * percent / 100);
        }
    }
}
