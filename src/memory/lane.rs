//! One part of the heap, with its own lock and its own mappings.
//!
//! A lane charges the budget for every page that it has resident, used or idle, but for those that hold
//! only callers' values. So a value that takes the place of a dead one changes nothing that lanes share.

#![allow(unsafe_code)]

use std::iter;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::bins::{Bins, BlockId, State as BlockState};
use super::block::{Block, Header};
use super::budget::Grant;
use super::common::Common;
use super::mapping::{Mapping, Pages};
use super::space::{Fit, Space};
use super::stretch::{Goal, Tenant};
use super::system::{Advice, advise, huge_page_size};
use crate::sync::Mutex;

/// A lane may keep one part in this many idle, since reusing that needs no call to the system.
const SLACK: usize = 16;

/// A lane is *wasteful* once its values leave this part of it unused. With less, steady loads would often move
/// values, and with more they would hit less often.
const WASTE: usize = 10;

/// Values that move to new pages start on a run of this many. Shorter holes would strand as much as they left.
const RUN_PAGES: usize = 16;

/// What the program's allocator takes for a value's `Bytes`.
const HANDLE: usize = 48;

/// Block lengths are 32 bits.
const LONGEST_MAPPING: usize = 3 << 30;

/// A lane leaves the program this much address space, where that is limited.
const HEADROOM: usize = 32 << 20;

/// Pages go back in pieces of this many bytes at most, since the lane is locked meanwhile.
const RELEASE_STEP: usize = 2 << 20;

/// Why there is no block for a value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoRoom {
    Memory,
    AddressSpace,
}

/// How a block's new pages are paid for.
pub enum Payment<'a, 'b> {
    /// It may have none.
    Nothing,
    Budget,
    Grant(&'a mut Grant<'b>),
    /// A mover goes into debt, and frees more than that.
    Credit,
}

impl<'b> Payment<'_, 'b> {
    /// For one of several tries.
    pub fn again(&mut self) -> Payment<'_, 'b> {
        match self {
            Self::Nothing => Payment::Nothing,
            Self::Budget => Payment::Budget,
            Self::Grant(grant) => Payment::Grant(grant),
            Self::Credit => Payment::Credit,
        }
    }
}

/// Aligned to two lines, because processors fetch lines in pairs.
#[repr(C, align(128))]
pub struct Lane {
    state: Mutex<State>,
    /// Held while a stretch is emptied, and taken before any segment's lock. It has a list to reuse.
    pub(super) mover: Mutex<Vec<Tenant>>,
    fixed: Fixed,
}

/// Apart from the lock, so that reading it takes no line from a writer.
#[repr(align(128))]
struct Fixed {
    common: Arc<Common>,
    number: usize,
    page: usize,
}

struct State {
    space: Space,
    mappings: Vec<Arc<Mapping>>,
    /// What it has taken from the budget.
    charged: usize,
    /// The bytes that it may gather into huge pages. New pages earn them, so that pages which come and go
    /// cost no more in copies than in faults.
    earned: usize,
}

impl Lane {
    /// The memory of an empty lane, with the counts of its `Arc`.
    pub const BYTES: usize = size_of::<(Self, Arc<Self>)>() + align_of::<Self>();

    pub(super) fn new(common: Arc<Common>, number: usize, page: usize) -> Self {
        let state = State {
            space: Space::new(page),
            mappings: Vec::new(),
            charged: 0,
            earned: 0,
        };
        Self {
            state: Mutex::new(state),
            mover: Mutex::new(Vec::new()),
            fixed: Fixed {
                common,
                number,
                page,
            },
        }
    }

    /// The most that a lane is charged for itself, while it has any block.
    pub(super) fn least_charged(page: usize) -> usize {
        Bins::LEAST_BYTES.next_multiple_of(page) + page
    }

    /// The most that a block of `len` adds to that.
    pub(super) fn most_added(len: usize, page: usize) -> usize {
        (len + HANDLE).next_multiple_of(page) + page
    }

    /// If it `must_map`, it may take more address space than the heap is to have.
    pub(super) fn allocate(
        self: &Arc<Self>,
        len: usize,
        pay: Payment,
        must_map: bool,
    ) -> Result<Block, NoRoom> {
        let (mut state, Fixed { common, page, .. }) = (self.state.lock(), &self.fixed);
        let fit = match state
            .space
            .prepare()
            .then(|| state.space.find_resident(len))
        {
            Some(Some(fit)) => fit,
            Some(None) if matches!(pay, Payment::Nothing) => return Err(NoRoom::Memory),
            Some(None) => {
                let run = RUN_PAGES * page * usize::from(matches!(pay, Payment::Credit));
                self.find_fresh(&mut state, len, run, must_map)?
            }
            None => return Err(NoRoom::AddressSpace),
        };
        let paid = match pay {
            Payment::Nothing | Payment::Credit => Some(0),
            Payment::Budget => {
                (common.budget.try_take(fit.missing, fit.missing)).map(Grant::spend_all)
            }
            Payment::Grant(grant) => grant.spend(fit.missing).then_some(fit.missing),
        };
        let Some(paid) = paid else {
            self.unmap_vacant(&mut state);
            return Err(NoRoom::Memory);
        };
        state.charged += paid;
        let State {
            space, mappings, ..
        } = &mut *state;
        let id = space.take(fit, len, |fresh| {
            mapping_of(mappings, &fresh).set_lent(fresh, false)
        });
        let span = state.space.span(id);
        // SAFETY: the block has just been taken, and the lock is held.
        let block = unsafe { Block::new(self, id.into(), span.start, len) };
        self.settle(&mut state);
        if fit.missing > 0 {
            let pages = span.start / page * page..span.end.next_multiple_of(*page);
            let mapping = Arc::clone(mapping_of(&state.mappings, &span));
            let huge = state.earn(&mapping, &pages, fit.missing);
            drop(state);
            (0..huge).all(|_| mapping.want_huge(pages.clone()));
            // One call is quicker than a fault for each page, once there are a few.
            if fit.missing > 2 * page {
                advise(pages, Advice::Populate);
            }
        }
        Ok(block)
    }

    /// A place that takes new pages, in a new mapping if need be. A mover would rather have a `run` of them.
    #[cold]
    fn find_fresh(
        &self,
        state: &mut State,
        len: usize,
        run: usize,
        must_map: bool,
    ) -> Result<Fit, NoRoom> {
        let find = |space: &Space| match run {
            0 => space.find_fresh(len),
            _ => space.find_in_run(len, run),
        };
        let found = find(&state.space).or_else(|| {
            let plenty = (self.fixed.common.address_space_for(len))
                .or(must_map.then(|| len.saturating_mul(2)));
            let mapping = self.map(len, plenty?)?;
            state.space.extend(mapping.span());
            state.mappings.push(Arc::new(mapping));
            find(&state.space)
        });
        (found.or_else(|| state.space.find_fresh(len))).ok_or(NoRoom::AddressSpace)
    }

    /// Maps address space for a block of `len`: `plenty` if the system allows, or else less.
    fn map(&self, len: usize, plenty: usize) -> Option<Mapping> {
        let Fixed { common, page, .. } = &self.fixed;
        let plenty = plenty.min(LONGEST_MAPPING).max(len);
        // Mapped first, so that the system refuses the heap before it would the program.
        let headroom = Mapping::new(HEADROOM, Pages::Small, true).ok();
        let halved = |&tried: &usize| (tried > len).then(|| (tried / 2).max(len));
        let mapping = iter::successors(Some(plenty), halved)
            .take_while(|_| headroom.is_some() || common.mapped.load(Relaxed) == 0)
            .find_map(|len| Mapping::new(len.next_multiple_of(*page), common.pages, true).ok())?;
        mapping.set_lent(mapping.span(), true);
        common.mapped.fetch_add(mapping.span().len(), Relaxed);
        Some(mapping)
    }

    pub(super) fn has_mapping_for(&self, len: usize) -> bool {
        (self.state.lock().mappings.iter()).any(|mapping| mapping.span().len() >= len)
    }

    pub(super) fn has_values(&self) -> bool {
        self.state.lock().space.values() > 0
    }

    fn unmap_vacant(&self, state: &mut State) {
        while let Some(span) = state.space.take_vacant_mapping() {
            self.fixed.common.mapped.fetch_sub(span.len(), Relaxed);
            state.mappings.retain(|mapping| mapping.span() != span);
        }
        if state.mappings.is_empty() {
            state.space = Space::new(self.fixed.page);
        }
        self.settle(state);
    }

    /// Takes back a block of this lane that the cache has done with.
    #[inline]
    pub(super) fn recycle(&self, block: Block) {
        self.fixed.common.set_aside(block);
    }

    /// Frees the block at `start`. Pages that only callers kept are the cache's again, so they go back to
    /// the system unless the budget has room for them.
    pub(super) fn free(&self, start: usize) {
        let (mut state, common) = (self.state.lock(), &self.fixed.common);
        let (id, held) = (state.id_of(start), state.space.held());
        state.space.free(id);
        let was_held = held - state.space.held();
        self.settle(&mut state);
        drop(state);
        if was_held > 0 {
            common.held.fetch_sub(was_held, Relaxed);
            self.release(common.budget.debt(), true);
        }
    }

    /// Makes the block at `start` the callers', if `is_held` says under the lock that they still have
    /// it. Says whether they do not.
    #[cold]
    pub(super) fn disown(&self, start: usize, is_held: impl FnOnce() -> bool) -> bool {
        let mut state = self.state.lock();
        let (id, is_held) = (state.id_of(start), is_held());
        if is_held {
            state.space.hold(id);
            (self.fixed.common.held).fetch_add(state.space.span(id).len(), Relaxed);
            self.settle(&mut state);
        }
        !is_held
    }

    /// Gives up to about `wanted` bytes of idle pages back to the system, and says how many went. Unless
    /// it is to give `all`, the lane keeps its slack.
    pub(super) fn release(&self, wanted: usize, all: bool) -> usize {
        let mut released = 0;
        while released < wanted {
            let mut state = self.state.lock();
            let may_give = state.space.idle() > 0 && (all || state.has_surplus());
            if !(may_give && state.space.prepare()) {
                break;
            }
            let pages = state.space.vacate((wanted - released).min(RELEASE_STEP));
            released += pages.len();
            let mapping = mapping_of(&state.mappings, &pages);
            mapping.set_lent(pages.clone(), true);
            // SAFETY: the pages were free, and the lock keeps them so.
            unsafe { mapping.discard(pages) };
            self.unmap_vacant(&mut state);
        }
        released
    }

    /// Keeps all writers out of a stretch that suits `goal`, and lists the values in it.
    pub(super) fn fence(&self, goal: Goal, seed: usize, tenants: &mut Vec<Tenant>) -> bool {
        let mut state = self.state.lock();
        let Some(first) = state.space.fence(goal, seed) else {
            return false;
        };
        let used = state
            .space
            .fenced(first)
            .filter(|it| it.state == BlockState::Used);
        tenants.extend(used.map(|block| Tenant {
            start: block.start,
            len: block.len(),
            // SAFETY: the block is in use, and the lock keeps it so.
            hash: unsafe { Header::at(block.start) }.hash.load(Relaxed),
        }));
        self.settle(&mut state);
        true
    }

    pub(super) fn unfence(&self) {
        let mut state = self.state.lock();
        state.space.unfence();
        self.settle(&mut state);
    }

    /// Brings the charge up to date, and what others know of the lane without its lock.
    fn settle(&self, state: &mut State) {
        let Fixed {
            common,
            number,
            page,
        } = &self.fixed;
        state.space.tidy(|start, id| {
            // SAFETY: the block is in use, and the lock keeps it so.
            unsafe { Header::at(start) }.id.store(id.into(), Relaxed);
        });
        let space = &state.space;
        let due = space.charged() + space.overhead() + space.values() * HANDLE;
        // By whole pages and a page late, so that most calls change nothing that lanes share.
        if due > state.charged || due == 0 || due + 2 * page <= state.charged {
            let due = due.next_multiple_of(*page);
            match std::mem::replace(&mut state.charged, due) {
                charged if charged < due => common.budget.overdraw(due - charged),
                charged => common.budget.give(charged - due),
            }
        }
        // Idle pages count for less, since they can go back with no move.
        let is_wasteful = space.unused().saturating_sub(space.idle() / 4)
            > space.charged() / WASTE + common.tolerance();
        common.publish(
            *number,
            space.longest_gap(),
            [state.has_surplus(), is_wasteful],
        );
    }

    /// What it has taken from the budget, and the bytes of the pages that only callers keep.
    #[cfg(any(test, fuzzing))]
    pub(super) fn check(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.charged, state.space.check())
    }
}

impl State {
    /// Of a block that is in use.
    fn id_of(&self, start: usize) -> BlockId {
        // SAFETY: whoever asks has the block.
        BlockId::from(unsafe { Header::at(start) }.id.load(Relaxed))
    }

    fn has_surplus(&self) -> bool {
        self.space.idle() > self.space.charged() / SLACK
    }

    /// Takes note of `fresh` bytes of new `pages`, and gives the number of huge pages to ask for there.
    fn earn(&mut self, mapping: &Mapping, pages: &Range<usize>, fresh: usize) -> usize {
        let Some(huge) = huge_page_size() else {
            return 0;
        };
        self.earned = self.earned.min(4 * huge) + fresh;
        let count = mapping.could_be_huge(pages.clone()).min(self.earned / huge);
        self.earned -= count * huge;
        count
    }
}

fn mapping_of<'a>(mappings: &'a [Arc<Mapping>], span: &Range<usize>) -> &'a Arc<Mapping> {
    let found = (mappings.iter().rev()).find(|mapping| mapping.span().contains(&span.start));
    found.expect("a block inside a mapping")
}
