//! Choosing a stretch of a lane to empty: one in which little would have to move.

use super::bins::{Bins, BlockId, Description, State};

/// The longest gaps, and also the others, from which a stretch is tried.
const TRIES: usize = 4;

/// The descriptions that are searched for those others.
const SEARCH: usize = 256;

/// No more than this many bytes are moved for each that comes free. Moved values leave some slivers too.
const MOST_COST: usize = 16;

/// What a stretch is emptied for.
#[derive(Clone, Copy)]
pub struct Goal {
    pub len: usize,
    /// Whether it must be one gap of that length. Otherwise any whole pages will do.
    pub is_gap: bool,
    /// No longer value is moved.
    pub longest: usize,
}

/// A value in a stretch.
#[derive(Clone, Copy)]
pub struct Tenant {
    pub start: usize,
    pub len: usize,
    /// That of its key, unless it is still being written.
    pub hash: u64,
}

impl Tenant {
    /// A list keeps room for this many, so that the usual move allocates none.
    pub const KEPT: usize = 64;
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub first: BlockId,
    pub len: usize,
    /// The bytes that emptying it would move, or take from the system.
    cost: usize,
    /// The bytes that are charged and serve no value.
    unused: usize,
}

/// The best of a few stretches: around the longest gaps, and around any others.
pub fn choose(bins: &Bins, goal: Goal, seed: usize) -> Option<Candidate> {
    let gaps = [State::Idle, State::Sliver].map(|state| bins.longest_first(state));
    let is_waste = |&id: &BlockId| waste(bins, id) > 0;
    let others = bins.sample(seed).take(SEARCH).filter(is_waste);
    let anchors = (gaps.into_iter().flatten().take(TRIES)).chain(others.take(TRIES));
    let candidates = anchors.filter_map(|anchor| grow(bins, anchor, goal));
    candidates.min_by_key(|it| match goal.is_gap {
        true => it.cost as u64,
        false => ((it.cost as u64) << 8) / it.unused as u64,
    })
}

/// About the bytes of a block that are charged and serve no entry.
fn waste(bins: &Bins, id: BlockId) -> usize {
    let is_waste = match bins[id].state {
        State::Sliver | State::Idle => true,
        State::Held | State::Stranded => bins.borders(id, State::Used),
        _ => false,
    };
    bins[id].len() * usize::from(is_waste)
}

/// Adds the cheaper of its neighbours to `anchor`, until it is long enough.
fn grow(bins: &Bins, anchor: BlockId, goal: Goal) -> Option<Candidate> {
    let cost = |block: &Description| match block.state {
        State::Sliver | State::Idle => Some(0),
        State::Used => (block.len() <= goal.longest).then_some(block.len()),
        State::Vacant if goal.is_gap => Some(block.len().min(goal.len)),
        State::Held | State::Stranded if !goal.is_gap => Some(0),
        _ => None,
    };
    let priced = |id: Option<BlockId>| id.and_then(|id| Some((cost(&bins[id])?, id)));
    let mut stretch = Candidate {
        first: anchor,
        len: 0,
        cost: 0,
        unused: 0,
    };
    let (mut last, mut next) = (anchor, priced(Some(anchor)));
    while let Some((cost, id)) = next.filter(|_| stretch.len < goal.len) {
        stretch.len += bins[id].len();
        stretch.cost += cost;
        stretch.unused += waste(bins, id);
        match bins[id].start < bins[anchor].start {
            true => stretch.first = id,
            false => last = id,
        }
        let sides = [bins[stretch.first].before, bins[last].after];
        next = sides.into_iter().filter_map(priced).min_by_key(|it| it.0);
    }
    let suits = match goal.is_gap {
        true => stretch.len >= goal.len,
        false => (1..=stretch.unused.saturating_mul(MOST_COST)).contains(&stretch.cost),
    };
    suits.then_some(stretch)
}
