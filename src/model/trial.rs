//! One run: a cache is put through random calls, and checked after each.
//!
//! The reference follows one entry at a time, and only by listening. So a twin makes the same
//! calls in batches, often with no listener, and must come out the same.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::op::{Answer, Op, Workload};
use super::reference::Reference;
use super::setup::{Notice, Setup};
use crate::{Cache, Policy, Stats};

/// More than the cache has in flight at once, so that a batch crosses its seams.
const BATCH: usize = 70;

/// Something hard that a run has come upon. Tests make sure that their runs see them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    IndexGrew,
    IndexShrank,
    Relocation,
    CrowdedOut,
    ShrinkEvicted,
    Expiration,
    Rejection,
    ClassChange,
    EvictedForAnotherClass,
}

#[cfg(test)]
impl Sight {
    pub const ALL: [Self; 9] = [
        Self::IndexGrew,
        Self::IndexShrank,
        Self::Relocation,
        Self::CrowdedOut,
        Self::ShrinkEvicted,
        Self::Expiration,
        Self::Rejection,
        Self::ClassChange,
        Self::EvictedForAnotherClass,
    ];
}

struct Trial {
    setup: Setup,
    reference: Reference,
    cache: Cache,
    notices: Receiver<Notice>,
    twin: Cache,
    twin_notices: Option<Receiver<Notice>>,
    seen: BTreeSet<Sight>,
}

pub fn run(policy: Policy, choices: &mut Choices) -> BTreeSet<Sight> {
    let mut trial = Trial::new(Setup::choose(policy, choices), choices);
    let mut workload = Workload::default();
    workload.shift(choices);
    while choices.remain() {
        match choices.within(0..=63) {
            0..49 => trial.call(&workload.op(choices, &trial.cache)),
            49..54 => {
                let max = trial.cache.max_entry_size();
                let entries = workload.keys(choices, BATCH).into_iter().map(|key| {
                    // One choice for the whole batch, so that few bytes fill a cache.
                    let share = [key.first().map_or(0, |byte| byte.wrapping_mul(157))];
                    let room = max.saturating_sub(key.len());
                    (key, workload.value(&mut Choices::new(&share), room))
                });
                trial.insert_many(&entries.collect::<Vec<_>>());
            }
            54..56 => trial.get_many(&workload.keys(choices, BATCH)),
            56..60 => trial.move_clock(choices),
            60..62 => workload.shift(choices),
            62 => {
                let capacity = trial.setup.choose_capacity(choices);
                trial.call(&Op::Resize(capacity));
                assert_eq!(trial.cache.capacity(), capacity);
            }
            // Now and then, enough to take a count to its ceiling.
            _ => {
                let reads = choices.pick(&[2, 3, 4, 5, 6, 7, 8, 260]);
                trial.get_many(&vec![workload.key(choices); reads]);
            }
        }
    }
    trial.call(&Op::Iter);
    trial.twin.check();
    std::mem::take(&mut trial.seen)
}

impl Trial {
    fn new(setup: Setup, choices: &mut Choices) -> Self {
        let (capacity, twin_listens) = (setup.choose_capacity(choices), choices.one_in(3));
        let (cache, notices) = setup.build(capacity, true);
        let (twin, twin_notices) = setup.build(capacity, twin_listens);
        Self {
            reference: Reference::new(setup.clone(), &cache),
            setup,
            cache,
            notices,
            twin,
            twin_notices: twin_listens.then_some(twin_notices),
            seen: BTreeSet::new(),
        }
    }

    fn call(&mut self, op: &Op) {
        let answer = op.perform(&self.twin);
        assert_eq!(self.step(op), answer, "the twin's answer to {op:?}");
        self.compare_twin();
    }

    fn insert_many(&mut self, entries: &[(Bytes, Bytes)]) {
        let result = self.twin.insert_many(entries.iter().cloned());
        let ops = (entries.iter().cloned()).map(|(key, value)| Op::Insert(key, value, None));
        let refusal = (ops.map(|op| self.step(&op))).find(|step| *step != Answer::Stored(Ok(())));
        assert_eq!(refusal, result.is_err().then_some(Answer::Stored(result)));
        self.compare_twin();
    }

    fn get_many(&mut self, keys: &[Bytes]) {
        let mut answers = Vec::new();
        self.twin.get_many(keys, |position, value| {
            assert_eq!(position, answers.len());
            answers.push(Answer::Value(value.map(Bytes::copy_from_slice)));
        });
        let steps = keys.iter().map(|key| self.step(&Op::Get(key.clone())));
        assert_eq!(steps.collect::<Vec<_>>(), answers);
        self.compare_twin();
    }

    fn move_clock(&mut self, choices: &mut Choices) {
        let (now, most) = (
            self.setup.clock.load(Relaxed),
            choices.pick(&[2, 10, 80, 80, 80, 1 << 29, 1 << 33]),
        );
        let span = choices.within(1..=most) as u64;
        let then = if choices.one_in(4) {
            // Time stands still at the latest reading that a cache took, so have each take one.
            let (never_stored, ttl) = (Bytes::from_static(b"?"), Some(Duration::ZERO));
            self.call(&Op::SetTtl(never_stored, ttl));
            now.saturating_sub(span)
        } else {
            now + span
        };
        self.setup.clock.store(then, Relaxed);
        self.reference.see_time(then);
    }

    /// Makes one call on the cache, and checks all that can be checked.
    fn step(&mut self, op: &Op) -> Answer {
        let _context = Context(&self.setup, op);
        let before = self.cache.stats();
        let answer = op.perform(&self.cache);
        self.cache.check();

        let heard: Vec<_> = self.notices.try_iter().collect();
        if let Some(twin_notices) = &self.twin_notices {
            let twin_heard: Vec<_> = twin_notices.try_iter().take(heard.len()).collect();
            assert_eq!(heard, twin_heard);
        }
        self.reference.follow(op, &answer, heard, &self.cache);

        let sights = sights(op, before, self.cache.stats());
        self.seen.extend(sights);
        let counts = [
            (Sight::CrowdedOut, self.reference.crowded_out),
            (Sight::ClassChange, self.reference.class_changes),
            (
                Sight::EvictedForAnotherClass,
                self.reference.evictions_for_others,
            ),
        ];
        self.seen.extend(
            counts
                .into_iter()
                .filter(|&(_, count)| count > 0)
                .map(|(sight, _)| sight),
        );
        answer
    }

    fn compare_twin(&self) {
        assert_eq!(self.twin.stats(), self.cache.stats(), "{:?}", self.setup);
        let surplus = self.twin_notices.iter().flat_map(Receiver::try_iter).next();
        assert_eq!(surplus, None);
    }
}

fn sights(op: &Op, before: Stats, after: Stats) -> impl Iterator<Item = Sight> {
    let rose = |count: fn(Stats) -> u64| count(after) > count(before);
    let resized = matches!(op, Op::Resize(_));
    let shrank = after.index_bytes < before.index_bytes;
    let sights = [
        (Sight::IndexGrew, !resized && rose(|s| s.index_bytes)),
        (Sight::IndexShrank, !resized && shrank),
        (Sight::Relocation, rose(|s| s.relocated_bytes)),
        (Sight::ShrinkEvicted, resized && rose(|s| s.evictions)),
        (Sight::Expiration, rose(|s| s.expirations)),
        (Sight::Rejection, rose(|s| s.rejections)),
    ];
    (sights.into_iter()).filter_map(|(sight, seen)| seen.then_some(sight))
}

/// Says what was going on, if a check fails.
struct Context<'a>(&'a Setup, &'a Op);

impl Drop for Context<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("during {:.300}\nof {:?}", format!("{:?}", self.1), self.0);
        }
    }
}
