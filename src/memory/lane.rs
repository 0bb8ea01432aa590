//! One part of the heap, with its own lock and its own mappings.
//!
//! A lane charges the budget for every page that it has resident, used or idle. So a value that
//! takes the place of a dead one changes nothing that other lanes share.

use std::iter;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::bins::{Bins, BlockId};
use super::budget::{Budget, Grant};
use super::mapping::{Mapping, Pages};
use super::space::Space;
use super::system::{Advice, advise, locks_new_memory};
use crate::sync::Mutex;

/// A lane may keep one part in this many idle. Half as much doubles the page faults on real traces,
/// and twice as much costs half a point of hits.
const SLACK: usize = 16;

/// Space for blocks is set aside for each this many bytes of a mapping, so that the steady state
/// allocates none. It is resident only once it is used, except under `mlockall`, where none is set aside.
const BYTES_PER_BLOCK: usize = 2 << 10;

/// Block lengths are 32 bits.
const LONGEST_MAPPING: usize = 3 << 30;

/// What the lanes of one heap share. With the counts of its `Arc`, it fills a line.
#[derive(Default)]
#[repr(align(32))]
pub struct Common {
    pub budget: Budget,
    /// A bit for each lane that has more idle than its slack.
    pub surplus: AtomicU32,
}

/// Why there is no block for a value.
#[derive(Debug)]
pub enum NoRoom {
    /// It needs this many bytes from the budget.
    OverBudget(usize),
    /// The system would not map any more.
    Refused,
}

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(align(128))]
pub struct Lane {
    state: Mutex<State>,
    common: Arc<Common>,
    bit: u32,
    /// The address space that it maps at a time, unless it has outgrown that.
    plenty: usize,
    page: usize,
}

struct State {
    space: Space,
    mappings: Vec<Arc<Mapping>>,
    /// What it has taken from the budget.
    charged: usize,
    /// Its blocks that the cache holds.
    values: usize,
    /// The most that it is charged for describing its blocks.
    most_overhead: usize,
}

impl Lane {
    /// The memory of an empty lane, with the counts of its `Arc`.
    pub const BYTES: usize = size_of::<(Self, Arc<Self>)>() + align_of::<Self>();

    pub(super) fn new(common: Arc<Common>, number: usize, plenty: usize, page: usize) -> Self {
        let state = State {
            space: Space::new(page),
            mappings: Vec::new(),
            charged: 0,
            values: 0,
            most_overhead: usize::MAX,
        };
        Self {
            state: Mutex::new(state),
            common,
            bit: 1 << number,
            plenty,
            page,
        }
    }

    /// The most that a block of `len` adds to a lane's charge, even if it is the first.
    pub(super) fn most_charged(len: usize, page: usize) -> usize {
        (len + Bins::overhead(4)).next_multiple_of(page) + 2 * page
    }

    /// A block of `len` bytes. Any new pages are paid for from `grant`, or else from the budget.
    pub(super) fn allocate(
        &self,
        len: usize,
        grant: Option<&mut Grant>,
    ) -> Result<(BlockId, usize), NoRoom> {
        let mut state = self.state.lock();
        let budget = &self.common.budget;
        let fit = loop {
            if !state.space.prepare() {
                return Err(NoRoom::Refused);
            } else if let Some(fit) = state.space.find_resident(len) {
                break fit;
            } else if grant.is_none()
                && budget.balance() < self.page as i64
                && state.space.resident() > 0
            {
                // The usual state of a full cache, in which it is no use to look further.
                return Err(NoRoom::OverBudget(self.page));
            } else if let Some(fit) = state.space.find_fresh(len) {
                break fit;
            }
            let plenty = self.plenty.max(state.space.resident()).max(2 * len);
            state.map(len, plenty, self.page).ok_or(NoRoom::Refused)?;
        };
        let missing = fit.missing;
        let is_paid = match grant {
            Some(grant) => grant.spend(missing),
            None if missing == 0 => budget.balance() >= 0,
            None => (budget.try_take(missing, missing).map(Grant::spend_all)).is_some(),
        };
        if !is_paid {
            return Err(NoRoom::OverBudget(missing));
        }
        state.charged += missing;
        state.values += 1;
        let id = state.space.take(fit, len);
        let span = state.space.span(id);
        self.recharge(&mut state);
        drop(state);
        // One call is quicker than a fault for each page, once there are a few.
        if missing > 2 * self.page {
            advise(
                span.start / self.page * self.page..span.end,
                Advice::Populate,
            );
        }
        Ok((id, span.start))
    }

    pub(super) fn free(&self, id: BlockId) {
        let mut state = self.state.lock();
        state.values -= 1;
        state.space.free(id);
        self.recharge(&mut state);
    }

    /// Takes a block that only callers hold out of the budget, with the pages that it keeps resident.
    pub(super) fn disown(&self, id: BlockId) {
        let mut state = self.state.lock();
        state.values -= 1;
        self.common.budget.give(state.space.hold(id));
    }

    pub(super) fn has_values(&self) -> bool {
        self.state.lock().values > 0
    }

    /// Frees a block that was [disowned](Self::disown). The cache may have filled up since, or gone.
    pub(super) fn free_disowned(&self, id: BlockId) {
        let mut state = self.state.lock();
        self.common.budget.overdraw(state.space.hold(id));
        state.space.free(id);
        self.recharge(&mut state);
        drop(state);
        let owed = self.common.budget.balance().min(0).unsigned_abs();
        self.release(owed.try_into().unwrap_or(usize::MAX), None);
    }

    /// Gives up to `wanted` bytes of idle pages back to the system, and says how many went. With
    /// `kept`, the lane keeps its slack and so much more.
    pub(super) fn release(&self, wanted: usize, kept: Option<usize>) -> usize {
        let mut released = 0;
        while released < wanted {
            let mut state = self.state.lock();
            let may_give = kept.is_none_or(|kept| state.surplus() > kept);
            let pages = (may_give && state.space.idle() > 0 && state.space.prepare())
                .then(|| state.space.take_pages(wanted - released));
            let Some(id) = pages.flatten() else { break };
            let span = state.space.span(id);
            let mapping = state.mapping_of(&span);
            drop(state);

            released += span.len();
            // SAFETY: the block is inside the mapping, and is this thread's until it is vacated.
            #[expect(unsafe_code)]
            unsafe {
                mapping.discard(span)
            };
            let mut state = self.state.lock();
            state.space.vacate(id);
            state.reset_if_empty(self.page);
            self.recharge(&mut state);
        }
        released
    }

    /// Gives back all that is idle, and the address space too if nothing else is left.
    pub(super) fn shrink(&self) {
        self.release(usize::MAX, None);
        let mut state = self.state.lock();
        state.reset_if_empty(self.page);
        self.recharge(&mut state);
    }

    /// Charges at most about `bytes` for the descriptions of blocks from now on.
    pub(super) fn limit_overhead(&self, bytes: usize) {
        let mut state = self.state.lock();
        state.most_overhead = Bins::overhead(4) + bytes;
        self.recharge(&mut state);
    }

    /// Brings the charge and the lane's bit up to date.
    fn recharge(&self, state: &mut State) {
        let Common { budget, surplus } = &*self.common;
        let due = state.space.resident() + state.space.overhead().min(state.most_overhead);
        // By whole pages and a page late, so that most calls change nothing that lanes share.
        if due > state.charged || due == 0 || due + 2 * self.page <= state.charged {
            let due = due.next_multiple_of(self.page);
            match std::mem::replace(&mut state.charged, due) {
                charged if charged < due => budget.overdraw(due - charged),
                charged => budget.give(charged - due),
            }
        }
        if (state.surplus() > 0) != (surplus.load(Relaxed) & self.bit != 0) {
            surplus.fetch_xor(self.bit, Relaxed);
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn charged(&self) -> usize {
        self.state.lock().charged
    }
}

impl State {
    /// Only now can the descriptions of its blocks be freed, since extents know them by number.
    fn reset_if_empty(&mut self, page: usize) {
        if self.space.resident() == 0 {
            (self.space, self.mappings) = (Space::new(page), Vec::new());
        }
    }

    fn surplus(&self) -> usize {
        (self.space.idle()).saturating_sub(self.space.resident() / SLACK)
    }

    /// Maps address space for a block of `len`: `plenty` if the system allows, or else less.
    fn map(&mut self, len: usize, plenty: usize, page: usize) -> Option<()> {
        let halved = |&tried: &usize| (tried > len).then(|| (tried / 2).max(len));
        let mut lens = iter::successors(Some(plenty.min(LONGEST_MAPPING).max(len)), halved);
        let mapping =
            lens.find_map(|len| Mapping::new(len.next_multiple_of(page), Pages::Small, true).ok())?;
        self.mappings.try_reserve(1).ok()?;
        if !locks_new_memory() {
            self.space.expect(mapping.span().len() / BYTES_PER_BLOCK);
        }
        self.space.extend(mapping.span());
        self.mappings.push(Arc::new(mapping));
        Some(())
    }

    fn mapping_of(&self, span: &Range<usize>) -> Arc<Mapping> {
        let mut mappings = self.mappings.iter().rev();
        let found = mappings.find(|mapping| mapping.span().contains(&span.start));
        Arc::clone(found.expect("a block inside a mapping"))
    }
}
