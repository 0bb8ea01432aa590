//! The latest sizes of recent keys, for rows that give none: a 304, or a Redis `GET`.

use xxhash_rust::xxh3::xxh3_64;

use super::request::Key;

/// A fixed number, so that memory does not grow with the log. A key that has been forgotten keeps
/// its size only while it is cached.
const CELLS: usize = 1 << 16;

/// A hash and a size in each cell.
pub struct Sizes(Vec<[u64; 2]>);

impl Sizes {
    pub fn new() -> Self {
        Self(vec![[0; 2]; CELLS])
    }

    pub fn remember(&mut self, key: Key, size: u64) {
        let hash = xxh3_64(key.as_ref());
        self.0[hash as usize % CELLS] = [hash, size];
    }

    pub fn recall(&self, key: Key) -> Option<u64> {
        let hash = xxh3_64(key.as_ref());
        let [held, size] = self.0[hash as usize % CELLS];
        (held == hash).then_some(size)
    }
}
