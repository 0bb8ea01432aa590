//! Values that a run keeps hold of, as a caller might, while the cache goes on without them.

use std::collections::VecDeque;

use bytes::Bytes;

use super::op::Answer;

/// Enough that some outlast a clear or a resize, and few enough that others are let go of soon.
const MOST_HELD: usize = 12;

/// More than an extent's header, its key and the rest of its pages add to a value in any run.
const EDGES: usize = 10 << 10;

#[derive(Default)]
pub struct Holder {
    /// Each value, and a copy of what it was.
    values: VecDeque<(Bytes, Vec<u8>)>,
    /// The most memory that a call under way may keep resident.
    lent: usize,
}

impl Holder {
    pub fn keep(&mut self, answer: &Answer) {
        let value = match answer {
            Answer::Value(value) => value.as_ref(),
            Answer::Entries(entries) => entries.first().map(|entry| &entry.value),
            _ => None,
        };
        self.values
            .extend(value.map(|value| (value.clone(), value.to_vec())));
        self.let_go(MOST_HELD);
    }

    /// Allows for `values` that a call holds, until this is next called.
    pub fn lend<'a>(&mut self, values: impl IntoIterator<Item = &'a Bytes>) {
        self.lent = values.into_iter().map(|value| value.len() + EDGES).sum();
    }

    /// The most memory that they may keep resident.
    pub fn bytes(&self) -> usize {
        let each = self.values.iter().map(|(value, _)| value.len() + EDGES);
        self.lent + each.sum::<usize>()
    }

    /// Drops all but the latest `kept`, and panics if any of those has changed.
    pub fn let_go(&mut self, kept: usize) {
        for (value, copy) in self.values.drain(..self.values.len().saturating_sub(kept)) {
            assert_eq!(value, copy, "a value changed while it was held");
        }
    }
}
