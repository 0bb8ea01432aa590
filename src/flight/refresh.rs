//! Which hits should refresh their entry, in a cache that refreshes ahead.

use std::collections::VecDeque;
use std::time::Duration;

use crate::store::Hash;
use crate::time::{Clock, Time};

/// A key whose refresh failed rests for one part in this many of the window.
const PAUSE_PART: u32 = 10;

/// With this many of a segment's keys at rest the source is clearly down, and the others rest too.
const MOST_PAUSES: usize = 256;

/// How long before its deadline an entry is refreshed.
#[derive(Clone, Copy, Debug)]
pub struct Window(pub Duration);

impl Window {
    #[inline]
    pub fn covers(self, now: Time, deadline: Time) -> bool {
        deadline != Time::NEVER && deadline.before(self.0) <= now
    }

    /// Like [`covers`](Self::covers), at the present time. Hold no lock.
    pub fn has_opened(self, deadline: Time, clock: &Clock) -> bool {
        !clock.is_well_before(deadline.before(self.0)) && self.covers(clock.now(), deadline)
    }

    pub fn pause(self) -> Duration {
        self.0 / PAUSE_PART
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
        let pauses = self.0.get_or_insert_default();
        if pauses.len() == MOST_PAUSES {
            // The list stays full for longer than this one had to rest.
            pauses.pop_front();
        }
        pauses.push_back((hash, until));
    }

    /// Forgets those that are over.
    pub fn prune(&mut self, now: Time) {
        self.0.take_if(|pauses| {
            pauses.retain(|(_, until)| now < *until);
            pauses.is_empty()
        });
    }
}
