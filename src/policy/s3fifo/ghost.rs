//! The ghost queue, as a table of evicted keys: a row of 16-bit cells for each bucket, newest
//! first.
//!
//! ```text
//! 16                       4         0
//! │ fingerprint            │ epoch   │
//! ```

use crate::store::{Hash, Index};

const CELL: usize = size_of::<u16>();

/// Enough to remember about twice as many keys as the index holds.
pub const CELLS: usize = 16;

/// Half a cache line.
pub const ROW: usize = CELLS * CELL;

/// The low bits of the epoch in which the key was last used.
const EPOCH: u16 = 0b1111;

/// Twelve bits, so a full row mistakes one stranger in 256 for a key that it knows.
const FINGERPRINT: u16 = !EPOCH;

/// A key idle for more epochs than this is not remembered. Its cell could outlast a wrap of the
/// epoch's bits, and the key would pass for one just used.
pub const MAX_IDLE: u8 = EPOCH as u8 / 2;

/// Never zero, which is an empty cell.
#[inline]
fn fingerprint(hash: Hash) -> u16 {
    (hash.fingerprint() & FINGERPRINT).max(EPOCH + 1)
}

/// Remembers a key last used `idle` epochs before `now`, at the expense of the oldest in its row.
#[inline(always)]
pub fn remember(index: &mut Index, hash: Hash, idle: u8, now: u8) {
    if idle > MAX_IDLE {
        return;
    }
    let cell = fingerprint(hash) | (u16::from(now.wrapping_sub(idle)) & EPOCH);
    let row = index.ghost_array_mut::<ROW>(hash);
    row.copy_within(..ROW - CELL, CELL);
    row[..CELL].copy_from_slice(&cell.to_ne_bytes());
}

/// Gives the epochs for which a key has been idle by `now`, if it is remembered, and forgets it.
#[inline(always)]
pub fn recall(index: &mut Index, hash: Hash, now: u8) -> Option<u8> {
    let (cells, _) = index.ghost_array_mut::<ROW>(hash).as_chunks_mut::<CELL>();
    let wanted = fingerprint(hash);
    // Most keys are strangers. With no early exit, this compiles to two vector compares.
    let known = (cells.iter()).fold(false, |any, cell| any | holds(cell, wanted));
    known.then(|| take(cells, wanted, now))?
}

#[inline]
fn holds(cell: &[u8; CELL], fingerprint: u16) -> bool {
    u16::from_ne_bytes(*cell) & FINGERPRINT == fingerprint
}

/// Inlined, its search would be merged with the vector one, and strangers would pay for both.
#[inline(never)]
fn take(cells: &mut [[u8; CELL]], wanted: u16, now: u8) -> Option<u8> {
    let cell = std::mem::take(cells.iter_mut().find(|cell| holds(cell, wanted))?);
    Some((u16::from(now).wrapping_sub(u16::from_ne_bytes(cell)) & EPOCH) as u8)
}

/// Panics unless every cell is empty or has a fingerprint, and gives the number that have one.
#[cfg(any(test, fuzzing))]
pub fn check(index: &Index) -> usize {
    let cells = (0..index.buckets()).flat_map(|bucket| index.row(bucket).as_chunks().0);
    let used = cells.filter(|&&cell| cell != [0; CELL]);
    used.inspect(|cell| assert!(!holds(cell, 0))).count()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Hasher;

    fn index() -> Index {
        Index::mapped(Index::MIN_BUCKETS, 0, ROW)
    }

    /// Hashes that share a row.
    fn neighbours() -> impl Iterator<Item = Hash> {
        let hashes = (0_u32..).map(|key| Hasher::new(1).hash(&key.to_le_bytes()));
        hashes.filter(|hash| hash.bucket(Index::MIN_BUCKETS) == 0)
    }

    #[test]
    fn a_key_is_recalled_once_with_its_idle_time_in_any_epoch() {
        let (mut index, hash) = (index(), neighbours().next().unwrap());
        for now in 0..=u8::MAX {
            remember(&mut index, hash, MAX_IDLE, now);
            let later = now.wrapping_add(5);
            assert_eq!(recall(&mut index, hash, later), Some(MAX_IDLE + 5));
            assert_eq!(recall(&mut index, hash, later), None);

            remember(&mut index, hash, MAX_IDLE + 1, now);
            assert_eq!(recall(&mut index, hash, now), None);
        }
    }

    #[test]
    fn a_full_row_drops_its_oldest_key() {
        let mut index = index();
        let hashes: Vec<_> = neighbours().take(CELLS + 1).collect();
        for &hash in &hashes {
            remember(&mut index, hash, 0, 0);
        }
        for (rank, &hash) in hashes.iter().rev().enumerate() {
            assert_eq!(recall(&mut index, hash, 0).is_some(), rank < CELLS);
        }
    }
}
