//! A small number for each thread, which no other thread has while it lives.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

/// Both are beyond any table. A thread has the second while its locals are being destroyed.
const NOT_YET: usize = usize::MAX;
const GIVEN_UP: usize = usize::MAX - 1;

/// The lowest is reused first, so that numbers stay below the most threads there have been at once.
static FREE: Mutex<BinaryHeap<Reverse<usize>>> = Mutex::new(BinaryHeap::new());
static MOST_TAKEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// It has no destructor, so it is cheap to reach.
    static NUMBER: Cell<usize> = const { Cell::new(NOT_YET) };
    static ID: ThreadId = const { ThreadId };
}

/// Gives the thread's number back when the thread ends.
pub struct ThreadId;

impl ThreadId {
    /// This thread's number, or a huge one if it has not [taken](Self::take) any.
    #[inline(always)]
    pub fn number() -> usize {
        NUMBER.get()
    }

    #[inline]
    pub fn take() {
        if NUMBER.get() == NOT_YET {
            Self::take_first();
        }
    }

    #[cold]
    fn take_first() {
        let take = |_: &Self| match FREE.lock().pop() {
            Some(Reverse(number)) => number,
            None => MOST_TAKEN.fetch_add(1, SeqCst),
        };
        NUMBER.set(ID.try_with(take).unwrap_or(GIVEN_UP));
    }

    /// More than any number that has been taken.
    #[inline]
    pub fn most_taken() -> usize {
        MOST_TAKEN.load(SeqCst)
    }
}

impl Drop for ThreadId {
    fn drop(&mut self) {
        FREE.lock().push(Reverse(NUMBER.replace(GIVEN_UP)));
    }
}
