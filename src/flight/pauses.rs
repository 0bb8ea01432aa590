//! The keys that must wait before they are refreshed again.

use std::collections::VecDeque;

use crate::store::Hash;
use crate::time::Time;

/// With this many of a segment's keys waiting, the source is clearly down, and the others wait too.
const MOST_PAUSES: usize = 256;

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
