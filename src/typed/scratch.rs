//! Buffers that a thread reuses, so that a typed call allocates nothing of its own.

use std::cell::Cell;

/// A thread keeps buffers of up to this many bytes in all. Beside the work on more, an allocation
/// is cheap.
const MOST_KEPT: usize = 64 << 10;

thread_local! {
    /// Taken while it is in use, since the user's `Serialize` may make a typed call of its own.
    static SPARE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) };
}

#[derive(Default)]
pub struct Scratch {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Scratch {
    /// Runs `work` with empty buffers.
    #[inline]
    pub fn with<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        let mut scratch = SPARE
            .try_with(Cell::take)
            .unwrap_or_default()
            .unwrap_or_default();
        let result = work(&mut scratch);
        if scratch.key.capacity() + scratch.value.capacity() <= MOST_KEPT {
            scratch.key.clear();
            scratch.value.clear();
            let _ = SPARE.try_with(|spare| spare.set(Some(scratch)));
        }
        result
    }
}
