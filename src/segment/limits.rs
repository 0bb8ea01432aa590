//! One segment's share of the limits on entries and payload.

use crate::policy::Measure;
use crate::store::Usage;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Never exceeded. `usize::MAX` where there is no limit.
    pub most: Usage,
    /// What an insert that would pass a limit evicts down to.
    pub floor: Usage,
}

impl Limits {
    /// Limits of `most`, with floors at `share` of them.
    pub fn new(most: Usage, share: f64) -> Self {
        // Nudged up, because 0.29 × 100 is a hair under 29 in binary.
        let share = share * (1.0 + 2.0 * f64::EPSILON);
        let floor = |limit: usize| ((limit as f64 * share) as usize).min(limit);
        Self {
            most,
            floor: Usage {
                entries: floor(most.entries),
                payload: floor(most.payload),
            },
        }
    }

    #[inline]
    pub fn allow(&self, usage: Usage) -> bool {
        usage.entries <= self.most.entries && usage.payload <= self.most.payload
    }

    /// The limits that `usage` passes, each with its floor.
    pub fn passed_by(self, usage: Usage) -> impl Iterator<Item = (Measure, usize)> {
        [Measure::Entries, Measure::Bytes]
            .into_iter()
            .filter(move |measure| measure.of(usage) > measure.of(self.most))
            .map(move |measure| (measure, measure.of(self.floor)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_floor_is_what_decimal_arithmetic_gives() {
        for (percent, entries) in (1..=100).flat_map(|p| (1..300).map(move |n| (p, n))) {
            let most = Usage {
                entries,
                payload: 0,
            };
            let limits = Limits::new(most, percent as f64 / 100.0);
            assert_eq!(limits.floor.entries, entries * percent / 100);
        }
    }
}
