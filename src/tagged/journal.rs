//! The tags that have been invalidated since the oldest load under way began.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Weak};

use super::layout::Tag;
use crate::cache::Cache;
use crate::sync::{CacheId, Mutex};

/// It keeps a tag for each this many bytes of capacity, or at least the second number, and twice as many before
/// it looks for repeats. A load that outlasts more different tags than that is not stored.
const BOUND: (usize, usize) = (2 << 10, 2 << 10);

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
    /// The invalidations so far.
    count: u64,
    /// The latest, each with the count before it.
    tags: VecDeque<(u64, Tag)>,
    /// It no longer knows all that came after a count below this.
    floor: u64,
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
            all.push((id, Arc::downgrade(&journal)));
            journal
        })
    }

    pub fn record(&self, tag: Tag) {
        let most = (self.cache.capacity() / BOUND.0).max(BOUND.1);
        let state = &mut *self.state.lock();
        if !state.loads.is_empty() {
            if state.tags.len() >= 2 * most {
                state.compact(most);
            }
            state.tags.push_back((state.count, tag));
        }
        state.count += 1;
    }

    pub fn count(&self) -> u64 {
        self.state.lock().count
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
    /// Keeps only the latest invalidation of each tag, and the `most` latest of those.
    fn compact(&mut self, most: usize) {
        let latest: HashMap<_, _> = self.tags.iter().map(|&(count, tag)| (tag, count)).collect();
        self.tags.retain(|(count, tag)| latest[tag] == *count);
        if self.tags.len() > most {
            self.forget_before(self.tags[self.tags.len() - most].0);
        }
    }

    fn forget_before(&mut self, count: u64) {
        self.floor = self.floor.max(count);
        self.tags
            .drain(..self.tags.partition_point(|it| it.0 < count));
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
        let mut later = state.tags.iter().rev().take_while(|it| it.0 >= self.since);
        tags.is_empty()
            || self.since >= state.floor && later.all(|it| tags.binary_search(&it.1).is_err())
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
        state.forget_before(*oldest);
    }
}
