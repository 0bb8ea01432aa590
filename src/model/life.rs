//! When an entry ends, in milliseconds too wide to overflow.

use std::time::Duration;

use super::op::AGES;

#[derive(Clone, Copy, Debug)]
pub struct Life {
    pub deadline: Option<u128>,
    pub idle: Option<u128>,
}

impl Life {
    fn due(self) -> Option<u128> {
        self.deadline.into_iter().chain(self.idle).min()
    }

    pub fn lasts_at(self, now: u128) -> bool {
        self.due().is_none_or(|due| now < due)
    }

    pub fn ttl(self, now: u128) -> Option<Duration> {
        let left = |due| u128::min(due - now, AGES.as_millis()) as u64;
        self.due().map(left).map(Duration::from_millis)
    }
}

/// The first whole millisecond that is `span` or more after `now`.
pub fn after(now: u128, span: Option<Duration>) -> Option<u128> {
    span.map(|span| now + span.as_nanos().div_ceil(1_000_000))
}
