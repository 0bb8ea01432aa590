//! Values that a thread keeps while their entries leave, and their cache too.

use std::collections::HashMap;
use std::sync::Mutex;

use fastrand::Rng;
use ringbin::{Bytes, Cache};

use super::truth::{Stamp, stamp_of};
use crate::common::*;

/// Each level's values are held twice as long as those of the level before, so some see a few calls
/// go by, and some see clears, resizes and later caches.
const LEVELS: usize = 16;
const PER_LEVEL: usize = 3;

/// Shorter values are plentiful, and would crowd out those that are shared.
const WORTH_HOLDING: usize = 1_000;

struct Value {
    key: [u8; 8],
    stamp: Stamp,
    bytes: Bytes,
}

impl Value {
    fn verify(&self) {
        assert_eq!(
            stamp_of(&self.key, &self.bytes),
            self.stamp,
            "a held value changed"
        );
    }
}

struct State {
    rng: Rng,
    values: Vec<Value>,
}

pub struct Held(Mutex<State>);

impl Held {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new(State {
            rng: Rng::with_seed(seed),
            values: Vec::new(),
        }))
    }

    /// Verifies a value, and may hold it in place of another, which is verified one last time.
    pub fn offer(&self, key: &[u8], bytes: Bytes) {
        let (key, stamp) = (key.try_into().unwrap(), stamp_of(key, &bytes));
        let State { rng, values } = &mut *self.0.lock().unwrap();
        if bytes.len() < WORTH_HOLDING && rng.u8(..) != 0 {
            return;
        }
        let value = Value { key, stamp, bytes };
        if values.len() < LEVELS * PER_LEVEL {
            return values.push(value);
        }
        let level = (rng.u32(..).trailing_zeros() as usize).min(LEVELS - 1);
        let slot = level * PER_LEVEL + rng.usize(..PER_LEVEL);
        std::mem::replace(&mut values[slot], value).verify();
    }

    pub fn verify(&self) {
        self.0.lock().unwrap().values.iter().for_each(Value::verify);
    }
}

/// The memory that is the callers' own: the pages of the held values that `cache` does not store.
/// No call may be under way.
pub fn memory_outside(cache: Option<&Cache>, held: &[Held]) -> usize {
    // By address, since several may hold the same bytes.
    let mut pages = HashMap::new();
    for held in held {
        for Value { key, bytes, .. } in &held.0.lock().unwrap().values {
            let stored = cache.and_then(|cache| cache.peek(key));
            if stored.is_none_or(|stored| stored.as_ptr() != bytes.as_ptr()) {
                pages.insert(bytes.as_ptr(), pages_kept_by(bytes));
            }
        }
    }
    pages.values().sum()
}
