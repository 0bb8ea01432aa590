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
const WORD: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockId(NonZeroU32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Free and resident, but with no whole page in it to give back.
    Sliver,
    /// Free and resident.
    Idle,
    /// Whole pages that the system has.
    Vacant,
    /// The cache's, and in no bin.
    Used,
    /// Held only by callers, and in no bin.
    Held,
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub start: usize,
    pub len: u32,
    pub state: State,
    /// Its neighbours in its mapping.
    pub before: Option<BlockId>,
    pub after: Option<BlockId>,
    /// Its neighbours in its bin.
    links: [Option<BlockId>; 2],
}

impl Block {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn end(&self) -> usize {
        self.start + self.len()
    }
}

/// Kept apart from the bytes that they describe, since a free block's pages may be the system's.
#[derive(Default)]
pub struct Bins {
    blocks: Vec<Block>,
    /// The first of the entries of `blocks` that describe nothing, which are linked by `after`.
    unused: Option<BlockId>,
    count: usize,
    /// For each free state, the first block of each bin, and a bit for each bin that has one.
    heads: Vec<[Option<BlockId>; BINS]>,
    filled: [[u64; BINS.div_ceil(WORD)]; 3],
    /// The bytes in each free state.
    bytes: [usize; 3],
}

fn bin_of(len: usize) -> usize {
    let lines = len / BLOCK_ALIGN;
    let shift = (lines | 1 << STEP_BITS).ilog2() - STEP_BITS;
    ((shift as usize) << STEP_BITS) + (lines >> shift)
}

impl Bins {
    /// The memory that describes `count` blocks.
    pub const fn overhead(count: usize) -> usize {
        size_of::<[[Option<BlockId>; BINS]; 3]>() + count * size_of::<Block>()
    }

    /// The most blocks that there have been at once, whose descriptions stay resident.
    pub fn high_water(&self) -> usize {
        self.blocks.len()
    }

    pub fn bytes(&self, state: State) -> usize {
        self.bytes[state as usize]
    }

    /// Makes sure that `more` blocks can be [added](Self::add), unless there is no memory for it.
    pub fn try_reserve(&mut self, more: usize) -> bool {
        if self.heads.is_empty() && self.heads.try_reserve_exact(self.bytes.len()).is_ok() {
            self.heads.resize(self.bytes.len(), [None; BINS]);
        }
        let lacking = (self.count + more).saturating_sub(self.blocks.len());
        !self.heads.is_empty()
            && self.count + more < u32::MAX as usize
            && self.blocks.try_reserve(lacking).is_ok()
    }

    /// A used block with no neighbours.
    pub fn add(&mut self, start: usize, len: usize) -> BlockId {
        let block = Block {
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
        BlockId(NonZeroU32::new(self.blocks.len() as u32).expect("a block was just added"))
    }

    /// Forgets a block that is in no bin.
    pub fn remove(&mut self, id: BlockId) {
        self.count -= 1;
        self[id].after = self.unused.replace(id);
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
    type Output = Block;

    fn index(&self, id: BlockId) -> &Block {
        &self.blocks[id.0.get() as usize - 1]
    }
}

impl IndexMut<BlockId> for Bins {
    fn index_mut(&mut self, id: BlockId) -> &mut Block {
        &mut self.blocks[id.0.get() as usize - 1]
    }
}
