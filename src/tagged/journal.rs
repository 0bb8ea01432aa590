//! The tags that have been invalidated since the oldest load under way began.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use super::layout::Tag;
use crate::cache::Cache;
use crate::sync::{CacheId, Mutex};

/// It keeps a tag for each this many bytes of capacity, or at least the second number. A load that outlasts
/// more invalidations than that is not stored.
const BOUND: (usize, usize) = (1 << 10, 4 << 10);

/// Each cache's, which all its handles must share. Whoever has a journal keeps its cache too, so no other
/// cache can come to have that id.
static JOURNALS: parking_lot::Mutex<Vec<(CacheId, Weak<Journal>)>> =
    parking_lot::Mutex::new(Vec::new());

pub struct Journal {
    pub cache: Cache,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The invalidations so far, of which the latest are kept.
    count: u64,
    tags: VecDeque<Tag>,
    /// How many loads are under way that began at each count.
    loads: BTreeMap<u64, usize>,
}

impl Journal {
    pub fn of(cache: &Cache) -> Arc<Self> {
        let (id, mut all) = (cache.shards().id(), JOURNALS.lock());
        all.retain(|(_, journal)| journal.strong_count() > 0);
        let known = all
            .iter()
            .find(|it| it.0 == id)
            .and_then(|it| it.1.upgrade());
        known.unwrap_or_else(|| {
            let (cache, state) = (cache.clone(), Mutex::new(State::default()));
            let journal = Arc::new(Self { cache, state });
            all.retain(|it| it.0 != id);
            all.push((id, Arc::downgrade(&journal)));
            journal
        })
    }

    pub fn record(&self, tag: Tag) {
        let most = (self.cache.capacity() / BOUND.0).max(BOUND.1);
        let mut state = self.state.lock();
        state.count += 1;
        if !state.loads.is_empty() {
            state.keep(most - 1);
            state.tags.push_back(tag);
        }
    }

    pub fn begin_load(self: &Arc<Self>) -> Watch {
        let mut state = self.state.lock();
        let since = state.count;
        *state.loads.entry(since).or_default() += 1;
        let journal = Arc::clone(self);
        Watch { journal, since }
    }
}

impl State {
    fn keep(&mut self, latest: usize) {
        self.tags.drain(..self.tags.len().saturating_sub(latest));
        if self.tags.len() < self.tags.capacity() / 4 {
            self.tags.shrink_to_fit();
        }
    }
}

/// Keeps what is invalidated during one load.
pub struct Watch {
    journal: Arc<Journal>,
    since: u64,
}

impl Watch {
    /// Whether none of `tags`, which are sorted, has been invalidated.
    pub fn is_clear(&self, tags: &[Tag]) -> bool {
        let state = self.journal.state.lock();
        let first = (state.tags.len() as u64).checked_sub(state.count - self.since);
        let has_none =
            |first| (state.tags.range(first as usize..)).all(|it| tags.binary_search(it).is_err());
        tags.is_empty() || first.is_some_and(has_none)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let state = &mut *self.journal.state.lock();
        let loads = state.loads.entry(self.since).or_insert(1);
        *loads -= 1;
        if *loads == 0 {
            state.loads.remove(&self.since);
        }
        let oldest = state.loads.keys().next().unwrap_or(&state.count);
        state.keep(usize::try_from(state.count - oldest).unwrap_or(usize::MAX));
    }
}
