//! Which parts of some address space are in use, which are free, and which of those are resident.
//!
//! ```text
//! │ used      │ idle │ used   │ sliver │ vacant pages        │ sliver │ used │ vacant pages │
//! ```
//!
//! This is only the bookkeeping: it touches none of the bytes and makes no call to the system.

use std::iter;
use std::ops::Range;

use super::bins::{Bins, BlockId, Description, State};
use super::stretch::{self, Goal};

/// The blocks that a search compares. More fit a little tighter, and each is a wait for memory.
const TRIES: usize = 4;

/// The most blocks that one operation adds.
const SPLITS: usize = 2;

pub struct Space {
    bins: Bins,
    page: usize,
    /// The bytes in blocks that are not vacant.
    resident: usize,
    /// The bytes in held blocks, and in the pages that have some of those and no part of a used one.
    held: usize,
    exempt: usize,
    /// The bytes in used blocks, and their number.
    used: usize,
    values: usize,
    /// The stretch that is being emptied, or else nothing.
    fence: Range<usize>,
    /// A mapping that may be wholly vacant.
    vacated: Option<BlockId>,
    /// What was left of the vacant pages that a block last took.
    rest: Option<BlockId>,
}

/// Where a new block would begin, and the bytes of pages that it would take from the system.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    first: BlockId,
    pub missing: usize,
}

impl Space {
    pub fn new(page: usize) -> Self {
        Self {
            bins: Bins::default(),
            page,
            resident: 0,
            held: 0,
            exempt: 0,
            used: 0,
            values: 0,
            fence: 0..0,
            vacated: None,
            rest: None,
        }
    }

    /// The resident bytes, but for the pages that only callers keep.
    pub fn charged(&self) -> usize {
        self.resident - self.exempt
    }

    /// The part of that which is in no used block.
    pub fn unused(&self) -> usize {
        self.charged() - self.used
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn values(&self) -> usize {
        self.values
    }

    /// The length of a free block that is resident, and about the longest such.
    pub fn longest_gap(&self) -> usize {
        let len = |state| self.bins.longest(state).map_or(0, |id| self.bins[id].len());
        len(State::Idle).max(len(State::Sliver))
    }

    /// The bytes of the free blocks that have pages to give back.
    pub fn idle(&self) -> usize {
        self.bins.bytes(State::Idle)
    }

    /// The memory of the bookkeeping itself.
    pub fn overhead(&self) -> usize {
        self.bins.overhead(self.values)
    }

    /// See [`Bins::tidy`].
    pub fn tidy(&mut self, moved: impl FnMut(usize, BlockId)) {
        self.vacated = None;
        self.bins.tidy(moved);
    }

    pub fn span(&self, id: BlockId) -> Range<usize> {
        self.bins[id].start..self.bins[id].end()
    }

    /// Must come before each operation but [`free`](Self::free). False if memory has run out.
    pub fn prepare(&mut self) -> bool {
        self.bins.try_reserve(1 + SPLITS)
    }

    /// Takes in `span`, which is whole pages that the system has, and under 4 GiB.
    pub fn extend(&mut self, span: Range<usize>) {
        let id = self.bins.add(span.start, span.len());
        self.bins.link(id, State::Vacant);
        self.vacated = Some(id);
    }

    /// Forgets the mapping that was last extended by or vacated in, if it is all vacant, and gives it.
    pub fn take_vacant_mapping(&mut self) -> Option<Range<usize>> {
        let id = self.vacated.take()?;
        let (block, span) = (self.bins[id], self.span(id));
        (block.state == State::Vacant && block.before.or(block.after).is_none()).then(|| {
            self.bins.unlink(id);
            self.bins.remove(id);
            span
        })
    }

    /// A place for `len` bytes that is resident.
    pub fn find_resident(&self, len: usize) -> Option<Fit> {
        let best = |state| self.bins.best_fit(state, len, TRIES);
        let first = best(State::Sliver).or_else(|| best(State::Idle))?;
        Some(Fit { first, missing: 0 })
    }

    /// A place for `len` bytes just after the last that took new pages, or else at the start of a `run` of
    /// them. Values that are put there one after another leave no gaps.
    pub fn find_in_run(&self, len: usize, run: usize) -> Option<Fit> {
        let fit = |vacant: Option<BlockId>| self.fit_at(self.with_edge(vacant?), len);
        let rest = self.rest.filter(|&id| self.bins.is(id, State::Vacant));
        fit(rest).or_else(|| fit(self.bins.best_fit(State::Vacant, len.max(run), TRIES)))
    }

    fn with_edge(&self, vacant: BlockId) -> BlockId {
        let before = self.bins[vacant].before;
        (before.filter(|&id| matches!(self.bins[id].state, State::Sliver | State::Idle)))
            .unwrap_or(vacant)
    }

    /// A place for `len` bytes that takes few new pages.
    pub fn find_fresh(&self, len: usize) -> Option<Fit> {
        let vacant = (self.bins.best_fit(State::Vacant, len, TRIES)).map(|id| self.with_edge(id));
        let starts = self.bins.longest_first(State::Idle).take(TRIES);
        let fits = starts.chain(vacant).filter_map(|id| self.fit_at(id, len));
        fits.min_by_key(|fit| fit.missing)
    }

    fn fit_at(&self, first: BlockId, len: usize) -> Option<Fit> {
        let (mut next, mut left, mut missing) = (Some(first), len, 0);
        while left > 0 {
            let block = &self.bins[next?];
            match block.state {
                State::Vacant => missing += left.next_multiple_of(self.page).min(block.len()),
                State::Sliver | State::Idle => {}
                _ => return None,
            }
            (next, left) = (block.after, left.saturating_sub(block.len()));
        }
        Some(Fit { first, missing })
    }

    /// Makes a used block of the `len` bytes that `fit` was found for. `fresh` gets its new pages.
    pub fn take(&mut self, fit: Fit, len: usize, mut fresh: impl FnMut(Range<usize>)) -> BlockId {
        let (id, mut next) = (fit.first, fit.first);
        let last = (self.bins[id].start + len).next_multiple_of(self.page);
        let state = loop {
            let Description { start, state, .. } = self.bins[next];
            if state == State::Vacant {
                fresh(start..self.bins[next].end().min(last));
            }
            self.bins.unlink(next);
            if next != id {
                self.join(id, next);
            }
            match self.bins[id].after {
                Some(after) if self.bins[id].len() < len => next = after,
                _ => break state,
            }
        };
        self.resident += fit.missing;
        let Range { start, end } = self.span(id);
        let resident_end = match state {
            State::Vacant => last,
            _ => end,
        };
        if let Some(vacant) = self.split(id, resident_end) {
            self.bins.link(vacant, State::Vacant);
            self.rest = Some(vacant);
        }
        if let Some(rest) = self.split(id, start + len) {
            self.file(rest);
        }
        self.exempt -= self.exempt_pages(id, State::Idle);
        (self.used, self.values) = (self.used + len, self.values + 1);
        id
    }

    /// Marks a used block as held by callers alone.
    pub fn hold(&mut self, id: BlockId) {
        let len = self.bins[id].len();
        (self.used, self.values, self.held) = (self.used - len, self.values - 1, self.held + len);
        self.exempt += self.exempt_pages(id, State::Held);
        self.bins[id].state = State::Held;
        for side in self.bins[id].sides() {
            if self.bins[side].state == State::Sliver {
                self.bins.unlink(side);
                self.bins.link(side, State::Stranded);
            }
        }
    }

    /// Frees a block that is used or held.
    pub fn free(&mut self, id: BlockId) {
        let len = self.bins[id].len();
        self.exempt += self.exempt_pages(id, State::Idle);
        if self.bins[id].state == State::Held {
            self.exempt -= self.exempt_pages(id, State::Held);
            self.held -= len;
        } else {
            (self.used, self.values) = (self.used - len, self.values - 1);
        }
        self.file(id);
    }

    /// The bytes of the pages of a block that would be exempt, if it were held or else if it were free.
    #[inline]
    fn exempt_pages(&self, id: BlockId, state: State) -> usize {
        if self.held == 0 {
            return 0;
        }
        let Range { start, end } = self.span(id);
        let (first, last) = (start / self.page, (end - 1) / self.page);
        let is_exempt = |page: usize| {
            let sides: [fn(&Description) -> _; 2] = [|it| it.before, |it| it.after];
            let others = sides.into_iter().flat_map(|side| {
                let all = iter::successors(side(&self.bins[id]), move |&id| side(&self.bins[id]));
                let is_on =
                    |it: &&Description| it.start / self.page <= page && page * self.page < it.end();
                all.map(|id| &self.bins[id]).take_while(is_on)
            });
            let mut states = others.map(|it| it.state).chain([state]);
            !states.clone().any(|it| it == State::Used) && states.any(|it| it == State::Held)
        };
        let inner = (last - first).saturating_sub(1) * usize::from(state == State::Held);
        let edges = usize::from(is_exempt(first)) + usize::from(last > first && is_exempt(last));
        (inner + edges) * self.page
    }

    /// Puts a block that is resident, and in no bin, in the one that it belongs in.
    fn file(&mut self, id: BlockId) {
        if self.fence.contains(&self.bins[id].start) {
            return self.bins.link(id, State::Fenced);
        }
        let id = self.merge(id, Self::is_idle);
        let state = match self.pages_in(id).is_empty() {
            false => State::Idle,
            true if self.held > 0 && self.bins.borders(id, State::Held) => State::Stranded,
            true => State::Sliver,
        };
        self.bins.link(id, state);
    }

    /// Makes up to about `len` bytes of idle pages vacant, for the caller to give back. They come from the
    /// shortest idle block, which is the least likely to take a value. There must be one.
    pub fn vacate(&mut self, len: usize) -> Range<usize> {
        let id = self
            .bins
            .best_fit(State::Idle, 0, 1)
            .expect("an idle block");
        let mut pages = self.pages_in(id);
        pages.start = pages.end - len.min(pages.len()).next_multiple_of(self.page);
        self.bins.unlink(id);
        let after = self.split(id, pages.end);
        let taken = self.split(id, pages.start).unwrap_or(id);
        let edges = after.into_iter().chain((taken != id).then_some(id));
        edges.for_each(|edge| self.file(edge));
        self.resident -= pages.len();
        let id = self.merge(taken, |space, id| space.bins[id].state == State::Vacant);
        self.bins.link(id, State::Vacant);
        self.vacated = Some(id);
        pages
    }

    /// Takes the gaps of a stretch that suits `goal` out of use, and gives its first block.
    pub fn fence(&mut self, goal: Goal, seed: usize) -> Option<BlockId> {
        let stretch = stretch::choose(&self.bins, goal, seed)?;
        let start = self.bins[stretch.first].start;
        self.fence = start..start + stretch.len;
        let mut next = Some(stretch.first);
        while let Some(id) = next.filter(|&id| self.fence.contains(&self.bins[id].start)) {
            if self.is_idle(id) {
                self.bins.unlink(id);
                self.bins.link(id, State::Fenced);
            }
            next = self.bins[id].after;
        }
        Some(stretch.first)
    }

    /// The blocks of the stretch, from its `first`.
    pub fn fenced(&self, first: BlockId) -> impl Iterator<Item = &Description> {
        let all = iter::successors(Some(first), |&id| self.bins[id].after);
        (all.map(|id| &self.bins[id])).take_while(|it| self.fence.contains(&it.start))
    }

    pub fn unfence(&mut self) {
        self.fence = 0..0;
        while let Some(id) = self.bins.longest(State::Fenced) {
            self.bins.unlink(id);
            self.file(id);
        }
    }

    /// Panics unless the counts agree with the blocks. Gives the bytes of the pages that are exempt.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) -> usize {
        let blocks = || self.bins.sample(0).map(|id| &self.bins[id]);
        let of = |state| blocks().filter(move |it| it.state == state);
        let pages = |state| -> std::collections::BTreeSet<_> {
            let pages = |it: &Description| it.start / self.page..it.end().div_ceil(self.page);
            of(state).flat_map(pages).collect()
        };
        let [used, held, idle, slivers] = [State::Used, State::Held, State::Idle, State::Sliver]
            .map(|state| of(state).map(Description::len).sum::<usize>());
        let exempt = pages(State::Held).difference(&pages(State::Used)).count() * self.page;
        assert_eq!([used, held, exempt], [self.used, self.held, self.exempt]);
        assert_eq!(self.values, of(State::Used).count());
        let others = self.bins.bytes(State::Fenced) + self.bins.bytes(State::Stranded);
        assert_eq!(self.resident, used + held + idle + slivers + others);
        exempt
    }

    fn is_idle(&self, id: BlockId) -> bool {
        matches!(
            self.bins[id].state,
            State::Sliver | State::Idle | State::Stranded
        )
    }

    fn pages_in(&self, id: BlockId) -> Range<usize> {
        super::mapping::whole(self.span(id), self.page)
    }

    /// Joins a used block to those of its neighbours that are `alike`.
    fn merge(&mut self, mut id: BlockId, alike: impl Fn(&Self, BlockId) -> bool) -> BlockId {
        if let Some(after) = self.bins[id].after.filter(|&id| alike(self, id)) {
            self.bins.unlink(after);
            self.join(id, after);
        }
        if let Some(before) = self.bins[id].before.filter(|&id| alike(self, id)) {
            self.bins.unlink(before);
            self.join(before, id);
            id = before;
        }
        id
    }

    fn join(&mut self, id: BlockId, next: BlockId) {
        self.bins[id].len += self.bins[next].len;
        self.set_after(id, self.bins[next].after);
        self.bins.remove(next);
    }

    /// Cuts a used block in two, if `at` is inside it, and gives the second.
    fn split(&mut self, id: BlockId, at: usize) -> Option<BlockId> {
        let Range { start, end } = self.span(id);
        let rest = (start < at && at < end).then(|| self.bins.add(at, end - at))?;
        self.bins[id].len = (at - start) as u32;
        self.set_after(rest, self.bins[id].after);
        self.set_after(id, Some(rest));
        Some(rest)
    }

    fn set_after(&mut self, id: BlockId, after: Option<BlockId>) {
        self.bins[id].after = after;
        if let Some(after) = after {
            self.bins[after].before = Some(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::bins::BLOCK_ALIGN;
    use super::*;

    const PAGE: usize = 4 * BLOCK_ALIGN;

    #[test]
    fn blocks_never_overlap_and_every_page_is_accounted_for() {
        const PAGES: usize = 600;
        for seed in 0..20 {
            let (mut rng, mut space) = (fastrand::Rng::with_seed(seed), Space::new(PAGE));
            let (mut held, mut resident) = (Vec::<(BlockId, usize)>::new(), [false; PAGES]);
            let pages = |span: Range<usize>| span.start / PAGE..span.end.div_ceil(PAGE);
            for mapping in [0..200, 200..PAGES] {
                assert!(space.prepare());
                space.extend(mapping.start * PAGE..mapping.end * PAGE);
            }
            for turn in 0.. {
                assert!(space.prepare());
                let len = (1 + (rng.usize(..120) >> rng.u8(..5))) * BLOCK_ALIGN;
                let choice = if turn < 3_000 { rng.u8(..6) } else { 4 };
                space.tidy(|start, id| held.iter_mut().find(|it| it.1 == start).unwrap().0 = id);
                match (turn % 50, rng.bool()) {
                    (0, is_gap) if turn < 3_000 => {
                        let longest = len;
                        space.fence(
                            Goal {
                                len,
                                is_gap,
                                longest,
                            },
                            rng.usize(..),
                        );
                    }
                    (10, _) => space.unfence(),
                    _ => {}
                }
                if let Some(fit) = (space.find_resident(len).or_else(|| space.find_fresh(len)))
                    .filter(|_| choice < 2)
                {
                    let id = space.take(fit, len, drop);
                    let span = space.span(id);
                    let is_apart = |it: Range<usize>| it.end <= span.start || span.end <= it.start;
                    assert!(span.len() == len && held.iter().all(|it| is_apart(space.span(it.0))));
                    let fresh = pages(span.clone())
                        .filter(|&at| !std::mem::replace(&mut resident[at], true));
                    assert_eq!(fresh.count() * PAGE, fit.missing);
                    held.push((id, span.start));
                } else if choice == 5 && !held.is_empty() {
                    let (id, _) = held[rng.usize(..held.len())];
                    if space.bins[id].state == State::Used {
                        space.hold(id);
                    }
                } else if choice != 2 && !held.is_empty() {
                    space.free(held.swap_remove(rng.usize(..held.len())).0);
                } else if space.idle() > 0 {
                    resident[pages(space.vacate(len))].fill(false);
                } else if turn >= 3_000 {
                    break;
                }
                let used = held.iter().flat_map(|it| pages(space.span(it.0)));
                assert!(used.into_iter().all(|at| resident[at]));
                let count = resident.iter().filter(|&&it| it).count();
                assert_eq!(space.charged() + space.check(), count * PAGE);
            }
            assert_eq!(space.charged(), 0);
            assert_eq!(space.bins.longest_first(State::Vacant).count(), 2);
        }
    }
}
