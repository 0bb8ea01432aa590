//! Blocks of address space, and lists of the free ones by length, after TLSF (Masmano et al.,
//! ECRTS 2004).

use std::iter;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

/// Every block starts on a cache line, so that no two values' counts share one.
pub const BLOCK_ALIGN: usize = 64;

/// Each doubling of length has `1 << STEP_BITS` bins, so the blocks in one differ by an eighth.
const STEP_BITS: u32 = 3;

/// Enough for any length that fits in 32 bits.
const BINS: usize = ((u32::BITS - BLOCK_ALIGN.ilog2() - STEP_BITS + 1) << STEP_BITS) as usize;
/// The states that have bins.
const FREE_STATES: usize = State::Used as usize;

/// A table keeps this many descriptions that are not in use, and then closes them up.
const MOST_UNUSED: usize = 32;

const WORD: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockId(NonZeroU32);

impl From<u32> for BlockId {
    fn from(number: u32) -> Self {
        Self(NonZeroU32::new(number).expect("blocks are numbered from one"))
    }
}

impl From<BlockId> for u32 {
    fn from(id: BlockId) -> Self {
        id.0.get()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Free and resident, but with no whole page in it to give back.
    Sliver,
    /// Free and resident.
    Idle,
    /// Whole pages that the system has.
    Vacant,
    /// Free and resident, in a stretch that is being emptied.
    Fenced,
    /// A sliver beside a held block. A value there might keep a page that is otherwise the callers'.
    Stranded,
    /// The cache's, and in no bin.
    Used,
    /// Held only by callers, and in no bin.
    Held,
    /// It describes nothing.
    Unused,
}

#[derive(Clone, Copy, Debug)]
pub struct Description {
    pub start: usize,
    pub len: u32,
    pub state: State,
    /// Its neighbours in its mapping.
    pub before: Option<BlockId>,
    pub after: Option<BlockId>,
    /// Its neighbours in its bin.
    links: [Option<BlockId>; 2],
}

impl Description {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn end(&self) -> usize {
        self.start + self.len()
    }

    pub fn sides(&self) -> impl Iterator<Item = BlockId> + use<> {
        [self.before, self.after].into_iter().flatten()
    }
}

/// Kept apart from the bytes that they describe, since a free block's pages may be the system's.
#[derive(Default)]
pub struct Bins {
    blocks: Vec<Description>,
    /// The first of the entries of `blocks` that are unused, which are linked by `after`.
    unused: Option<BlockId>,
    count: usize,
    /// For each free state, the first block of each bin, and a bit for each bin that has one.
    heads: Vec<[Option<BlockId>; BINS]>,
    filled: [[u64; BINS.div_ceil(WORD)]; FREE_STATES],
    /// The bytes in each free state.
    bytes: [usize; FREE_STATES],
}

fn bin_of(len: usize) -> usize {
    let lines = len / BLOCK_ALIGN;
    let shift = (lines | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift as usize) << STEP_BITS) + (lines >> shift)
}

impl Bins {
    /// The memory that describes a few blocks.
    pub const LEAST_BYTES: usize = size_of::<[[Option<BlockId>; BINS]; FREE_STATES]>()
        + MOST_UNUSED * size_of::<Description>();

    /// Its memory, as far as `values` need it. Any more describes callers' values, and goes with them.
    pub fn overhead(&self, values: usize) -> usize {
        let more = (self.blocks.capacity().saturating_sub(MOST_UNUSED)).min(4 * values);
        (Self::LEAST_BYTES + more * size_of::<Description>()) * usize::from(self.count > 0)
    }

    /// As many descriptions as there are, from all over the table. `seed` picks the first.
    pub fn sample(&self, seed: usize) -> impl Iterator<Item = BlockId> + use<> {
        // A prime, so that none comes twice.
        const STRIDE: u64 = 2_654_435_761;
        let len = self.blocks.len() as u64;
        let at = move |step| (seed as u32 as u64 + step * STRIDE) % len;
        (0..len).map(move |step| BlockId::from(at(step) as u32 + 1))
    }

    /// Closes the table up if it has shrunk. `moved` hears the start and the new number of each block in
    /// use that gets one. No other number may be kept across this.
    #[inline]
    pub fn tidy(&mut self, moved: impl FnMut(usize, BlockId)) {
        if self.blocks.len() - self.count > MOST_UNUSED {
            self.close_up(moved);
        }
    }

    #[cold]
    fn close_up(&mut self, mut moved: impl FnMut(usize, BlockId)) {
        let mut sources = (self.count..self.blocks.len()).map(|at| BlockId::from(at as u32 + 1));
        while let Some(hole) = self.unused {
            self.unused = self[hole].after;
            if hole.0.get() as usize > self.count {
                continue;
            }
            let source = sources.find(|&id| self[id].state != State::Unused);
            let block = self[source.expect("a block beyond the count for each hole within it")];
            self[hole] = block;
            block.before.inspect(|&id| self[id].after = Some(hole));
            block.after.inspect(|&id| self[id].before = Some(hole));
            match (block.state, block.links) {
                (State::Used | State::Held, _) => moved(block.start, hole),
                (state, [previous, next]) => {
                    next.inspect(|&id| self[id].links[0] = Some(hole));
                    *match previous {
                        Some(id) => &mut self[id].links[1],
                        None => &mut self.heads[state as usize][bin_of(block.len())],
                    } = Some(hole);
                }
            }
        }
        self.blocks.truncate(self.count);
        if self.blocks.capacity() > self.count / 2 * 3 + 4 * MOST_UNUSED {
            self.blocks
                .shrink_to(self.count + self.count / 8 + MOST_UNUSED);
        }
    }

    /// `id` may be out of date.
    pub fn is(&self, id: BlockId, state: State) -> bool {
        id.0.get() as usize <= self.blocks.len() && self[id].state == state
    }

    pub fn borders(&self, id: BlockId, state: State) -> bool {
        self[id].sides().any(|side| self[side].state == state)
    }

    pub fn bytes(&self, state: State) -> usize {
        self.bytes[state as usize]
    }

    /// Makes sure that `more` blocks can be [added](Self::add), unless there is no memory for it.
    pub fn try_reserve(&mut self, more: usize) -> bool {
        if self.heads.is_empty() && self.heads.try_reserve_exact(self.bytes.len()).is_ok() {
            self.heads.resize(self.bytes.len(), [None; BINS]);
        }
        // By an eighth, since all that it allocates is charged.
        let is_short = self.count + more > self.blocks.capacity();
        let lacking = (MOST_UNUSED + self.count / 8) * usize::from(is_short);
        !self.heads.is_empty()
            && self.count + more < u32::MAX as usize
            && self.blocks.try_reserve_exact(lacking).is_ok()
    }

    /// A used block with no neighbours.
    pub fn add(&mut self, start: usize, len: usize) -> BlockId {
        let block = Description {
            start,
            len: len as u32,
            state: State::Used,
            before: None,
            after: None,
            links: [None; 2],
        };
        self.count += 1;
        if let Some(id) = self.unused {
            self.unused = std::mem::replace(&mut self[id], block).after;
            return id;
        }
        self.blocks.push(block);
        BlockId::from(self.blocks.len() as u32)
    }

    /// Forgets a block that is in no bin.
    pub fn remove(&mut self, id: BlockId) {
        self.count -= 1;
        (self[id].state, self[id].after) = (State::Unused, self.unused.replace(id));
    }

    /// Files a used block as free.
    pub fn link(&mut self, id: BlockId, state: State) {
        let (len, kind) = (self[id].len(), state as usize);
        let bin = bin_of(len);
        let next = self.heads[kind][bin].replace(id);
        if let Some(next) = next {
            self[next].links[0] = Some(id);
        }
        (self[id].state, self[id].links) = (state, [None, next]);
        self.filled[kind][bin / WORD] |= 1 << (bin % WORD);
        self.bytes[kind] += len;
    }

    /// Makes a free block a used one.
    pub fn unlink(&mut self, id: BlockId) {
        let (len, [previous, next]) = (self[id].len(), self[id].links);
        let kind = std::mem::replace(&mut self[id].state, State::Used) as usize;
        let bin = bin_of(len);
        match previous {
            Some(previous) => self[previous].links[1] = next,
            None => self.heads[kind][bin] = next,
        }
        match next {
            Some(next) => self[next].links[0] = previous,
            None if previous.is_none() => self.filled[kind][bin / WORD] &= !(1 << (bin % WORD)),
            None => {}
        }
        self.bytes[kind] -= len;
    }

    /// The shortest block in `state` that holds `len`, of the first `tries` in each bin.
    pub fn best_fit(&self, state: State, len: usize, tries: usize) -> Option<BlockId> {
        let mut bin = bin_of(len);
        loop {
            bin = self.next_filled(state, bin)?;
            let mut best = (usize::MAX, None);
            for id in self.in_bin(state, bin).take(tries) {
                if (len..best.0).contains(&self[id].len()) {
                    best = (self[id].len(), Some(id));
                }
            }
            if best.1.is_some() {
                return best.1;
            }
            bin += 1;
        }
    }

    /// The first block of the longest bin in `state`.
    #[inline]
    pub fn longest(&self, state: State) -> Option<BlockId> {
        let words = &self.filled[state as usize];
        let number = words.iter().rposition(|&word| word != 0)?;
        self.heads[state as usize][number * WORD + words[number].ilog2() as usize]
    }

    /// The blocks in `state`, the longest bin first.
    pub fn longest_first(&self, state: State) -> impl Iterator<Item = BlockId> {
        let words = self.filled[state as usize].into_iter().enumerate().rev();
        let bins = words.flat_map(|(number, word)| {
            let lower = |word: &u64| word.checked_ilog2().map(|bit| word ^ 1 << bit);
            let bits = iter::successors(Some(word), lower).map_while(u64::checked_ilog2);
            bits.map(move |bit| number * WORD + bit as usize)
        });
        bins.flat_map(move |bin| self.in_bin(state, bin))
    }

    fn next_filled(&self, state: State, from: usize) -> Option<usize> {
        let (words, mut mask) = (&self.filled[state as usize], u64::MAX << (from % WORD));
        (from / WORD..words.len()).find_map(|number| {
            let word = words[number] & std::mem::replace(&mut mask, u64::MAX);
            (word != 0).then(|| number * WORD + word.trailing_zeros() as usize)
        })
    }

    fn in_bin(&self, state: State, bin: usize) -> impl Iterator<Item = BlockId> {
        iter::successors(self.heads[state as usize][bin], |&id| self[id].links[1])
    }
}

impl Index<BlockId> for Bins {
    type Output = Description;

    fn index(&self, id: BlockId) -> &Description {
        &self.blocks[id.0.get() as usize - 1]
    }
}

impl IndexMut<BlockId> for Bins {
    fn index_mut(&mut self, id: BlockId) -> &mut Description {
        &mut self.blocks[id.0.get() as usize - 1]
    }
}
