//! When an entry ends, in milliseconds too wide to overflow.

use std::time::Duration;

use super::op::AGES;

#[derive(Clone, Copy, Debug)]
pub struct Life {
    pub deadline: Option<u128>,
    pub idle: Option<u128>,
    pub refresh: Due,
}

/// When an entry is refreshed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Due {
    InWindow,
    /// It was written within the window.
    Never,
    At(u128),
}

impl Life {
    fn due(self) -> Option<u128> {
        self.deadline.into_iter().chain(self.idle).min()
    }

    pub fn lasts_at(self, now: u128) -> bool {
        self.due().is_none_or(|due| now < due)
    }

    pub fn ends_within(self, window: Option<Duration>, now: u128) -> bool {
        (self.deadline.zip(after(now, window))).is_some_and(|(deadline, end)| deadline <= end)
    }

    /// The life of a value that takes the place of one with the life `old`, and keeps its deadline.
    pub fn inheriting(self, old: Option<Self>) -> Self {
        let idle = self.idle;
        old.map_or(self, |old| Self { idle, ..old })
    }

    pub fn set_deadline(&mut self, deadline: Option<u128>) {
        self.deadline = deadline;
        if self.refresh == Due::Never {
            self.refresh = Due::InWindow;
        }
    }

    /// The time that its refresh goes by.
    pub fn refreshed_by(self) -> Option<u128> {
        match self.refresh {
            Due::At(time) => Some(time),
            _ => self.deadline.map(|it| !it),
        }
    }

    pub fn refreshed_after(self, now: u128, age: Option<Duration>) -> Self {
        let refresh = after(now, age).map_or(self.refresh, Due::At);
        Self { refresh, ..self }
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
