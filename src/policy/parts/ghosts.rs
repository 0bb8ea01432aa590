//! Evicted keys, each with a stamp that lets a policy say exactly when it is forgotten.
//!
//! The start of each row of the ghost table is a queue of cells, newest first:
//!
//! ```text
//! 0             2          6
//! │ fingerprint │ stamp    │ whatever else the policy keeps │
//! ```
//!
//! A row that overflows forgets its oldest key early, and about one stranger in 65,536 matches
//! each cell. Either costs a policy a little accuracy and nothing more.
//!
//! Keys that were removed or that expired are not remembered, and an index that changes size loses
//! track of nearly all.

use super::field::Field;
use crate::store::{Hash, Index};

const FINGERPRINT: Field<2> = Field(0);
const STAMP: Field<4> = Field(FINGERPRINT.end());

/// The fingerprint of an empty cell.
const VACANT: u64 = 0;

/// The shape of a row.
#[derive(Clone, Copy)]
pub struct Ghosts {
    pub cells: usize,
    /// The bytes that a cell has beyond its stamp.
    pub extra: usize,
}

#[inline]
fn fingerprint(hash: Hash) -> u64 {
    u64::from(hash.fingerprint()).max(VACANT + 1)
}

impl Ghosts {
    const fn cell(self) -> usize {
        STAMP.end() + self.extra
    }

    /// The bytes of a row.
    pub const fn row(self) -> usize {
        self.cells * self.cell()
    }

    /// Remembers a key, at the expense of the oldest in its row.
    #[inline]
    pub fn remember(self, index: &mut Index, hash: Hash, stamp: u32, extra: &[u8]) {
        let row = &mut index.ghost_row_mut(hash)[..self.row()];
        row.copy_within(..self.row() - self.cell(), self.cell());
        FINGERPRINT.set(row, fingerprint(hash));
        STAMP.set(row, stamp.into());
        row[STAMP.end()..self.cell()].copy_from_slice(extra);
    }

    /// Forgets a key. If it was remembered, gives its stamp and fills `extra`.
    #[inline]
    pub fn recall(self, index: &mut Index, hash: Hash, extra: &mut [u8]) -> Option<u32> {
        let row = &mut index.ghost_row_mut(hash)[..self.row()];
        let mut starts = (0..self.cells).map(|cell| cell * self.cell());
        let start = starts.find(|&at| FINGERPRINT.get(&row[at..]) == fingerprint(hash))?;

        let rest = &mut row[start..];
        let stamp = STAMP.get(rest) as u32;
        extra.copy_from_slice(&rest[STAMP.end()..self.cell()]);
        rest.copy_within(self.cell().., 0);
        FINGERPRINT.set(&mut row[self.row() - self.cell()..], VACANT);
        Some(stamp)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Hasher;

    #[test]
    fn a_row_is_a_queue_in_which_a_recalled_key_makes_room() {
        let (ghosts, buckets) = (Ghosts { cells: 5, extra: 1 }, Index::MIN_BUCKETS);
        let mut index = Index::mapped(buckets, 0, ghosts.row());

        let mut rows = vec![Vec::new(); buckets];
        let mut rng = fastrand::Rng::with_seed(1);
        for stamp in 0..5_000 {
            let key = rng.u8(..40);
            let (hash, mut extra) = (Hasher::new(1).hash(&[key]), [0]);
            let row: &mut Vec<(u8, u32)> = &mut rows[hash.bucket(buckets)];
            let expected = row.iter().position(|&(held, _)| held == key);
            let found = ghosts.recall(&mut index, hash, &mut extra);
            let found = found.map(|stamp| (extra[0], stamp));
            assert_eq!(found, expected.map(|at| row.remove(at)));
            if rng.u8(..4) > 0 {
                ghosts.remember(&mut index, hash, stamp, &[key]);
                row.insert(0, (key, stamp));
                row.truncate(ghosts.cells);
            }
        }
    }
}
