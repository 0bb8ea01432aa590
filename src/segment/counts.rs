//! A segment's part of the statistics.

use std::num::Wrapping;

use super::context::{Context, RemovalCause};
use crate::store::Record;

/// What has happened to a segment's entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub inserts: Wrapping<u64>,
    pub replacements: Wrapping<u64>,
    pub removals: Wrapping<u64>,
    pub evictions: Wrapping<u64>,
    pub expirations: Wrapping<u64>,
    pub rejections: Wrapping<u64>,
}

impl Counts {
    #[inline]
    pub(super) fn of(&mut self, cause: RemovalCause) -> &mut Wrapping<u64> {
        match cause {
            RemovalCause::Evicted => &mut self.evictions,
            RemovalCause::Expired => &mut self.expirations,
            RemovalCause::Removed => &mut self.removals,
            RemovalCause::Replaced => &mut self.replacements,
        }
    }

    /// Counts an entry that is leaving, keeps a copy for the listener, and gives the true cause.
    #[inline]
    pub(super) fn count_removal(
        &mut self,
        record: Record,
        mut cause: RemovalCause,
        cx: &mut Context,
    ) -> RemovalCause {
        if record.is_expired(cx.now) {
            cause = RemovalCause::Expired;
        }
        *self.of(cause) += 1;
        if let Some(removals) = &mut cx.removals {
            removals.push(record, cause);
        }
        cause
    }
}
