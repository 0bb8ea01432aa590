//! The default policy's rules, one at a time. `tests/policies` shows what they are worth.

use std::ops::Range;

use ringbin::{Cache, Policy};

use crate::common::*;

const ENTRIES: usize = 1_000;
const PROBATION: usize = ENTRIES / 20;
const LEN: usize = 24;

/// A cache with one segment, and a supply of keys that it has never seen.
struct Subject {
    cache: Cache,
    next: usize,
}

impl Subject {
    /// One bound by its entries, and one by their payload.
    fn empty() -> [Self; 2] {
        let roomy = || builder(Policy::S3Fifo, MIB).segments(1);
        let payload = ENTRIES * (key(0).len() + LEN);
        [roomy().max_entries(ENTRIES), roomy().max_payload(payload)].map(|builder| Self {
            cache: builder.build().unwrap(),
            next: 0,
        })
    }

    /// Past the first fill, and in the middle of a scan.
    fn full() -> [Self; 2] {
        Self::empty().map(|mut subject| {
            subject.add(2 * ENTRIES);
            subject
        })
    }

    fn add(&mut self, count: usize) -> Range<usize> {
        let numbers = self.next..self.next + count;
        insert_all(&self.cache, numbers.clone(), LEN);
        self.next = numbers.end;
        numbers
    }

    fn read(&self, number: usize) {
        assert!(self.cache.view(key(number), |_| ()).is_some());
    }

    /// How many of `numbers` are left once probation has turned over, and so have reached main.
    fn in_main(&mut self, numbers: Range<usize>) -> usize {
        self.add(2 * PROBATION);
        // A lookup would tell the policy that it should have kept them.
        let held = self.cache.iter().map(|entry| number(&entry.key));
        held.filter(|n| numbers.contains(n)).count()
    }

    /// Drains the cache, and panics unless `numbers` go in that order.
    #[track_caller]
    fn assert_evicts_in_order(&self, numbers: &[usize]) {
        let victims = std::iter::from_fn(|| self.cache.evict_one()).map(|entry| number(&entry.key));
        let found: Vec<_> = victims.filter(|victim| numbers.contains(victim)).collect();
        assert_eq!(found, numbers);
    }
}

#[test]
fn the_first_fill_goes_to_main_once_probation_has_its_share_and_so_does_one_after_a_clear() {
    for mut subject in Subject::empty() {
        for _ in 0..2 {
            let [early, _, late] = [PROBATION, 1, ENTRIES - PROBATION - 1].map(|n| subject.add(n));
            assert_eq!(subject.in_main(early), 0);
            assert_eq!(subject.in_main(late.clone()), late.len());
            subject.cache.clear();
        }
    }
}

#[test]
fn a_read_in_the_newest_quarter_of_probation_counts_only_in_the_first_fill() {
    let promoted = |subject: &mut Subject, later: usize| {
        let newcomer = subject.add(1);
        subject.add(later);
        subject.read(newcomer.start);
        subject.add(ENTRIES);
        subject.in_main(newcomer) == 1
    };
    for mut subject in Subject::empty() {
        let percents = [0, 0, 20, 30, 90];
        let found = percents.map(|percent| promoted(&mut subject, PROBATION * percent / 100));
        assert_eq!(found, [true, false, false, true, true]);
    }
}

#[test]
fn main_gives_a_lap_for_each_read_and_a_third_only_for_a_later_epoch() {
    for mut subject in Subject::full() {
        // They entered main in this order.
        let [lasting, burst, twice, once] = [500, 600, 700, 800];
        for (number, reads) in [(lasting, 2), (burst, 10), (twice, 2), (once, 1)] {
            (0..reads).for_each(|_| subject.read(number));
        }
        subject.add(ENTRIES);
        subject.read(lasting);
        subject.assert_evicts_in_order(&[once, burst, twice, lasting]);
    }
}

#[test]
fn the_read_that_earns_a_place_in_main_earns_no_lap_there() {
    for mut subject in Subject::full() {
        let (resident, newcomer) = (500, subject.add(PROBATION / 2).start);
        subject.read(resident);
        subject.read(newcomer);
        subject.add(2 * PROBATION);
        subject.assert_evicts_in_order(&[newcomer, resident]);
    }
}

#[test]
fn keys_that_return_soon_after_their_eviction_enter_main() {
    for mut subject in Subject::full() {
        let numbers = subject.add(10);
        assert_eq!(subject.in_main(numbers.clone()), 0);
        insert_all(&subject.cache, numbers.clone(), LEN);
        // It can take two signs of reuse to show that the scan is over.
        assert_eq!(subject.in_main(numbers.start + 2..numbers.end), 8);
    }
}
