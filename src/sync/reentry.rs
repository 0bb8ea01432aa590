//! Turns a call to a cache from one of its own locked closures into a panic.
//!
//! Left alone, such a call would deadlock only when it reached the same segment: one time in 256,
//! and so in production rather than in a test. A call to another cache is let through, so two
//! threads that nest the same two caches in opposite orders can still deadlock.

use std::cell::{Cell, RefCell};

use crate::sync::thread_local;

/// Tells a cache from the others that exist at the same time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CacheId(usize);

impl CacheId {
    const NONE: Self = Self(0);

    #[inline]
    pub fn of<T>(shared: &T) -> Self {
        Self(std::ptr::from_ref(shared).addr())
    }

    /// Panics if this thread is in one of this cache's locked closures.
    #[inline]
    #[track_caller]
    pub fn enter(self) {
        if INNERMOST.with(Cell::get) != Self::NONE {
            self.enter_from_closure();
        }
    }

    #[cold]
    #[track_caller]
    fn enter_from_closure(self) {
        assert!(
            !self.is_locked_here(),
            "re-entrant call: a closure given to view, get_many, update, retain or remove_keys \
             runs under a segment's lock, and must not call the same cache, \
             which could deadlock; copy what you need and make the call after the closure returns"
        );
    }

    /// Whether this thread is in one of this cache's locked closures.
    pub fn is_locked_here(self) -> bool {
        INNERMOST.with(Cell::get) == self
            || OUTER
                .try_with(|outer| outer.borrow().contains(&self))
                .unwrap_or(false)
    }

    /// Runs the user's `closure` while a lock of this cache is held.
    #[inline]
    pub fn locked<R>(self, closure: impl FnOnce() -> R) -> R {
        let _scope = Scope::new(self);
        closure()
    }
}

thread_local! {
    /// The cache whose closure this thread is in. It has no destructor, so it is cheap to reach.
    static INNERMOST: Cell<CacheId> = const { Cell::new(CacheId::NONE) };
    /// The caches whose closures are around that one.
    static OUTER: RefCell<Vec<CacheId>> = const { RefCell::new(Vec::new()) };
}

struct Scope {
    outer: CacheId,
}

impl Scope {
    #[inline]
    fn new(cache: CacheId) -> Self {
        let outer = INNERMOST.with(|innermost| innermost.replace(cache));
        if outer != CacheId::NONE {
            edit_outer(&|caches| caches.push(outer));
        }
        Self { outer }
    }
}

impl Drop for Scope {
    #[inline]
    fn drop(&mut self) {
        INNERMOST.with(|innermost| innermost.set(self.outer));
        if self.outer != CacheId::NONE {
            edit_outer(&|caches| _ = caches.pop());
        }
    }
}

/// Does nothing in a thread whose locals are being destroyed.
#[cold]
fn edit_outer(edit: &dyn Fn(&mut Vec<CacheId>)) {
    let _ = OUTER.try_with(|outer| edit(&mut outer.borrow_mut()));
}
