//! The course of a run: calls, batches, and moves of the clock, as the choices decide them.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::load::Load;
use super::op::{NEVER_STORED, Op, Workload};
use super::setup::Setup;
use super::watch::Watch;
use crate::Cache;

/// More than the cache has in flight at once, so that a batch crosses its seams.
const BATCH: usize = 70;

/// A cache, and whatever watches it. The same choices give every subject the same run.
pub trait Subject {
    /// Batches go to a cache that has a listener only if it `listens`.
    fn new(setup: &Setup, capacity: usize, listens: bool) -> Self;
    fn cache(&self) -> &Cache;
    fn call(&mut self, op: &Op);
    fn insert_many(&mut self, entries: &[(Bytes, Bytes)]);
    fn get_many(&mut self, keys: &[Bytes]);
    fn load(&mut self, load: &Load, watch: &mut Watch);
    fn save(&mut self);
    /// Restores the last snapshot, if there is one, among the entries that the cache has now.
    fn restore(&mut self);
    fn see_time(&mut self, millis: u64);
    /// Drops the values that it holds.
    fn let_go(&mut self);
}

pub fn play<S: Subject>(setup: &Setup, choices: &mut Choices) -> S {
    let mut subject = S::new(setup, setup.choose_capacity(choices), choices.one_in(3));
    let mut workload = Workload::default();
    workload.shift(choices);
    let mut watch = Watch::new(setup);
    while choices.remain() {
        match choices.within(0..=63) {
            0..16 if setup.loads => {
                let load = Load::choose(setup, &mut workload, choices, subject.cache());
                subject.load(&load, &mut watch);
            }
            // Seldom, since it waits for the disk.
            16 if setup.saves && choices.one_in(3) => subject.save(),
            16 | 17 if setup.saves => subject.restore(),
            0..49 => {
                let op = workload.op(choices, subject.cache());
                subject.call(&op);
                watch.see(&op, subject.cache());
            }
            49..54 => {
                let max = subject.cache().max_entry_size();
                let entries = workload.keys(choices, BATCH).into_iter().map(|key| {
                    // One choice for the whole batch, so that few bytes fill a cache.
                    let share = [key.first().map_or(0, |byte| byte.wrapping_mul(157))];
                    let room = max.saturating_sub(key.len());
                    (key, workload.value(&mut Choices::new(&share), room))
                });
                subject.insert_many(&entries.collect::<Vec<_>>());
            }
            54..56 => subject.get_many(&workload.keys(choices, BATCH)),
            56..60 => move_clock(setup, &mut subject, choices),
            60 => workload.shift(choices),
            61 => {
                subject.let_go();
                workload.shift(choices);
            }
            62 => {
                let op = setup.choose_resize(choices, subject.cache());
                subject.call(&op);
                assert!(matches!(op, Op::Resize(it) if it == subject.cache().capacity()));
                watch.see(&op, subject.cache());
            }
            // Now and then, enough to take a count to its ceiling.
            _ => {
                let reads = choices.pick(&[2, 3, 4, 5, 6, 7, 8, 260]);
                subject.get_many(&vec![workload.key(choices); reads]);
            }
        }
        watch.check_curve(subject.cache());
    }
    subject
}

fn move_clock(setup: &Setup, subject: &mut impl Subject, choices: &mut Choices) {
    let now = setup.clock.load(Relaxed);
    let most = choices.pick(&[2, 10, 80, 80, 80, 1 << 29, 1 << 33]);
    let span = choices.within(1..=most) as u64;
    let then = if choices.one_in(4) {
        // Time stands still at the latest reading that a cache took, so have each take one.
        subject.call(&Op::SetTtl(NEVER_STORED, Some(Duration::ZERO)));
        now.saturating_sub(span)
    } else {
        now + span
    };
    setup.clock.store(then, Relaxed);
    subject.see_time(then);
}
