//! Made-up blobs of mixed sizes, each a different slice of one pool of random bytes.

use std::io::Write;

use fastrand::Rng;

use crate::{Result, Source};

pub const LONGEST: usize = 16 << 10;

const POOL_LEN: usize = 1 << 20;

#[derive(Debug)]
pub struct Generated {
    count: usize,
    pool: Vec<u8>,
}

impl Generated {
    pub fn new(count: usize) -> Self {
        let mut pool = vec![0; POOL_LEN];
        Rng::with_seed(0).fill(&mut pool);
        Self { count, pool }
    }

    fn value(&self, blob: usize) -> &[u8] {
        let mut rng = Rng::with_seed(blob as u64);
        // Mostly small, with a long tail, as in most caches.
        let len = match rng.u32(..1000) {
            0..700 => rng.usize(8..128),
            700..980 => rng.usize(128..512),
            980..999 => rng.usize(512..4096),
            _ => rng.usize(4096..LONGEST),
        };
        &self.pool[rng.usize(..POOL_LEN - len)..][..len]
    }
}

impl Source for Generated {
    fn count(&self) -> usize {
        self.count
    }

    fn buffer_len(&self) -> usize {
        LONGEST
    }

    fn key(&self, blob: usize, key: &mut Vec<u8>) {
        write!(key, "blob/{blob}").expect("a Vec takes any write");
    }

    fn load<'a>(&'a self, blob: usize, _: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        Ok(self.value(blob))
    }

    fn matches(&self, blob: usize, value: &[u8]) -> bool {
        value == self.value(blob)
    }
}
