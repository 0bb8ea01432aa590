//! Who has how much of what the segments share: memory, and the limits on entries and payload.
//!
//! A segment takes from a pool in batches and returns what it has no use for. In a full cache the
//! pools are empty, so writers only read these lines.
//!
//! All the batches of a limit together are under 1% of it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize};

use super::class::{ByClass, Class};
use crate::policy::Measure;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    Memory,
    Limit(Measure),
}

/// The state of one resource.
#[derive(Default)]
pub struct Account {
    /// What no segment has. Below zero, it is a debt that segments must pay.
    pool: AtomicI64,
    held: ByClass<AtomicI64>,
    total: AtomicUsize,
}

fn signed(amount: usize) -> i64 {
    amount.try_into().unwrap_or(i64::MAX)
}

fn unsigned(amount: i64) -> usize {
    amount.max(0).try_into().unwrap_or(usize::MAX)
}

impl Account {
    #[inline]
    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// Makes the pool take up the difference.
    pub fn set_total(&self, total: usize) {
        let old = self.total.swap(total, Relaxed);
        self.pool.fetch_add(signed(total) - signed(old), Relaxed);
    }

    /// Whether the pool has `amount`, and so no debt.
    #[inline]
    pub fn has(&self, amount: usize) -> bool {
        self.pool.load(Relaxed) >= signed(amount)
    }

    /// What the pool lacks of `amount`.
    pub fn lacks(&self, amount: usize) -> usize {
        unsigned(signed(amount).saturating_sub(self.pool.load(Relaxed)))
    }

    #[inline]
    pub fn pool(&self) -> usize {
        unsigned(self.pool.load(Relaxed))
    }

    pub fn held_by(&self, class: Class) -> usize {
        unsigned(self.held[class].load(Relaxed))
    }

    /// Takes as much as there is of `most` for a segment of `class`, or nothing if that is under
    /// `least`.
    #[inline]
    pub fn take(&self, class: Class, least: usize, most: usize) -> usize {
        let (least, most) = (signed(least), signed(most));
        let rest = |pool: i64| (pool >= least).then(|| pool - pool.min(most));
        let Ok(before) = self.pool.fetch_update(Relaxed, Relaxed, rest) else {
            return 0;
        };
        self.held[class].fetch_add(before.min(most), Relaxed);
        unsigned(before.min(most))
    }

    /// Records that a segment of one class has given `amount` straight to one of another.
    pub fn pass(&self, from: Class, to: Class, amount: usize) {
        self.held[from].fetch_sub(signed(amount), Relaxed);
        self.held[to].fetch_add(signed(amount), Relaxed);
    }

    /// Takes `amount` out of the total, at the pool's expense.
    pub fn set_aside(&self, amount: usize) {
        self.total.fetch_sub(amount, Relaxed);
        self.pool.fetch_sub(signed(amount), Relaxed);
    }

    /// Records that a segment of `class` which had `old` has `new`, at the pool's gain or expense.
    pub fn record(&self, class: Class, old: usize, new: usize) {
        let change = signed(new) - signed(old);
        if change != 0 {
            self.held[class].fetch_add(change, Relaxed);
            self.pool.fetch_sub(change, Relaxed);
        }
    }
}

/// Aligned, so that a change here takes no line from the readers of the cache's settings.
#[derive(Default)]
#[repr(align(64))]
pub struct Ledger {
    accounts: [Account; 3],
    /// The memory that each class's segments last said they could lend without evicting.
    spare: ByClass<AtomicI64>,
    /// Whether expired entries were lately found in a class, whose memory is then as good as spare.
    has_expired: ByClass<AtomicBool>,
    /// The part of each resource that a class should have: the bits of an `f32`.
    shares: ByClass<AtomicU32>,
    /// Whether a class takes new entries. If not, they go to the next.
    open: ByClass<AtomicBool>,
    /// The segment of each class that is to be asked next.
    hands: ByClass<AtomicUsize>,
}

impl Ledger {
    #[inline]
    pub fn account(&self, resource: Resource) -> &Account {
        &self.accounts[match resource {
            Resource::Memory => 0,
            Resource::Limit(Measure::Entries) => 1,
            Resource::Limit(Measure::Bytes) => 2,
        }]
    }

    #[inline]
    pub fn memory(&self) -> &Account {
        self.account(Resource::Memory)
    }

    #[inline]
    pub fn spare(&self, class: Class) -> usize {
        unsigned(self.spare[class].load(Relaxed))
    }

    #[inline]
    pub fn has_expired(&self, class: Class) -> bool {
        self.has_expired[class].load(Relaxed)
    }

    pub fn set_has_expired(&self, class: Class, has: bool) {
        if self.has_expired(class) != has {
            self.has_expired[class].store(has, Relaxed);
        }
    }

    pub fn record_spare(&self, class: Class, old: usize, new: usize) {
        self.spare[class].fetch_add(signed(new) - signed(old), Relaxed);
    }

    /// What a whole class should have of `resource`.
    #[inline]
    pub fn target(&self, resource: Resource, class: Class) -> usize {
        let share = f32::from_bits(self.shares[class].load(Relaxed));
        (self.account(resource).total() as f64 * f64::from(share)) as usize
    }

    #[inline]
    pub fn is_open(&self, class: Class) -> bool {
        self.open[class].load(Relaxed)
    }

    pub fn set_shares(&self, shares: ByClass<f32>, open: ByClass<bool>) {
        for class in Class::ALL {
            self.shares[class].store(shares[class].to_bits(), Relaxed);
            self.open[class].store(open[class], Relaxed);
        }
    }

    /// The next of a class's `count` segments, in turn.
    pub fn next_donor(&self, class: Class, count: usize) -> usize {
        self.hands[class].fetch_add(1, Relaxed) % count
    }
}
