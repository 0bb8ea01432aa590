//! How much of a segment a policy may protect.

use crate::policy::interface::Measure;
use crate::store::Usage;

/// Shares are counted in millionths, so that a decimal fraction of a limit is exact.
const WHOLE: u32 = 1_000_000;

const UNLIMITED: Usage = Usage {
    entries: usize::MAX,
    payload: usize::MAX,
};

/// A share of whichever limit binds.
///
/// Limits on entries and payload are known in advance. What the segment's bytes can hold is not,
/// so it is taken to be the load that the segment had when it was last full.
pub struct Quota {
    share: u32,
    full: Usage,
}

impl Quota {
    pub fn new(share: f64) -> Self {
        Self {
            share: (share * f64::from(WHOLE)).round() as u32,
            full: UNLIMITED,
        }
    }

    /// Records the most that the segment may hold.
    #[inline]
    pub fn limit(&mut self, limit: Usage) {
        self.full.entries = self.full.entries.min(limit.entries);
        self.full.payload = self.full.payload.min(limit.payload);
    }

    /// Records that `usage` is all that the segment can hold, by `measure`.
    #[inline]
    pub fn bind(&mut self, measure: Measure, usage: Usage) {
        self.unbind();
        match measure {
            Measure::Entries => self.full.entries = usage.entries,
            Measure::Bytes => self.full.payload = usage.payload,
        }
    }

    /// Forgets what the segment could hold, once that may have changed.
    #[inline]
    pub fn unbind(&mut self) {
        self.full = UNLIMITED;
    }

    #[inline]
    pub fn allows(&self, usage: Usage) -> bool {
        let times = |amount: usize, factor: u32| amount as u128 * u128::from(factor);
        let within = |part, full| times(part, WHOLE) <= times(full, self.share);
        within(usage.entries, self.full.entries) && within(usage.payload, self.full.payload)
    }
}
