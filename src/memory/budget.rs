//! An amount that threads share: bytes of memory, entries, or bytes of payload.
//!
//! Two totals only ever grow, what has been given and what has been taken, and what is free is their
//! difference. A thread that must have some takes it at once, on credit, and may use it when the
//! first total has caught up with the second as it left it. So claims are met in the order that they
//! were made, and a large one cannot be starved by small ones.

use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::AtomicU64;

/// More than anything that can be counted, and far enough from a wrap to subtract.
const MOST: u64 = 1 << 62;

#[derive(Default)]
pub struct Budget {
    given: AtomicU64,
    taken: AtomicU64,
}

fn wide(amount: usize) -> u64 {
    (amount as u64).min(MOST)
}

impl Budget {
    /// What is free, or below zero what is owed.
    #[inline]
    pub fn balance(&self) -> i64 {
        let taken = self.taken.load(Relaxed);
        self.given.load(Acquire).wrapping_sub(taken) as i64
    }

    /// What is owed.
    #[inline]
    pub fn debt(&self) -> usize {
        self.balance()
            .min(0)
            .unsigned_abs()
            .try_into()
            .unwrap_or(usize::MAX)
    }

    pub fn give(&self, amount: usize) {
        if amount > 0 {
            self.given.fetch_add(wide(amount), Release);
        }
    }

    /// Takes `amount` whether or not it is free. Those who come later must make up for it.
    pub fn overdraw(&self, amount: usize) {
        self.claim(amount).spend_all();
    }

    /// Takes as much of `most` as is free, unless that is under `least` or something is owed.
    #[inline]
    pub fn try_take(&self, least: usize, most: usize) -> Option<Grant<'_>> {
        let mut amount = 0;
        let take = |taken: u64| {
            let free = u64::try_from(self.given.load(Acquire).wrapping_sub(taken) as i64).ok()?;
            amount = free.min(wide(most));
            (amount >= wide(least)).then(|| taken.wrapping_add(amount))
        };
        let before = self.taken.fetch_update(Relaxed, Relaxed, take).ok()?;
        Some(self.grant(before, amount as usize))
    }

    /// Joins the queue for `amount`, which may be used once the grant [is met](Grant::is_met).
    pub fn claim(&self, amount: usize) -> Grant<'_> {
        self.grant(self.taken.fetch_add(wide(amount), Relaxed), amount)
    }

    fn grant(&self, taken_before: u64, amount: usize) -> Grant<'_> {
        Grant {
            budget: self,
            amount,
            met_at: taken_before.wrapping_add(wide(amount)),
        }
    }
}

/// A part of a budget. What has not been spent goes back when this is dropped.
pub struct Grant<'a> {
    budget: &'a Budget,
    amount: usize,
    met_at: u64,
}

impl Grant<'_> {
    /// What must yet be given before this claim, and every earlier one, is covered.
    pub fn shortfall(&self) -> usize {
        let given = self.budget.given.load(Acquire);
        let shortfall = (self.met_at.wrapping_sub(given) as i64).max(0);
        shortfall.try_into().unwrap_or(usize::MAX)
    }

    pub fn amount(&self) -> usize {
        self.amount
    }

    pub fn is_met(&self) -> bool {
        self.shortfall() == 0
    }

    /// Passes `amount` to an owner that will give it back itself, if there is so much.
    pub fn spend(&mut self, amount: usize) -> bool {
        let rest = self.amount.checked_sub(amount);
        rest.inspect(|&rest| self.amount = rest).is_some()
    }

    pub fn spend_all(mut self) -> usize {
        mem::take(&mut self.amount)
    }
}

impl Drop for Grant<'_> {
    #[inline]
    fn drop(&mut self) {
        self.budget.give(self.amount);
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn claims_are_met_in_order_and_nobody_takes_ahead_of_them() {
        let budget = Budget::default();
        budget.give(10);
        let (large, small) = (budget.claim(30), budget.claim(1));
        assert_eq!((large.shortfall(), small.shortfall()), (20, 21));
        budget.give(20);
        assert!(large.is_met() && !small.is_met() && budget.try_take(0, 1).is_none());

        drop(large);
        assert_eq!(small.spend_all(), 1);
        assert!(budget.try_take(30, 40).is_none());
        assert_eq!(budget.try_take(1, 40).unwrap().spend_all(), 29);
        assert_eq!(budget.balance(), 0);
    }
}
