//! One run: a cache is put through random calls, and checked after each.
//!
//! The reference follows one entry at a time, and only by listening. So a twin makes the same
//! calls in batches, often with no listener, and must come out the same. For the same reason, both
//! load a batch one key at a time, and restore entries one at a time with no file.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::mpsc::Receiver;

use bytes::Bytes;

use super::choices::Choices;
use super::holder::Holder;
use super::life::Life;
use super::load::{Follower, Landing, Load, succeeded};
use super::op::{AGES, Answer, Op};
use super::reference::Reference;
use super::script::{Subject, play};
use super::setup::{Notice, Setup};
use super::watch::Watch;
use crate::{Cache, Stats};

/// The most entries that a snapshot keeps, since each costs a check of the whole cache.
const MOST_SAVED: usize = 40;

/// Something hard that a run has come upon. Tests make sure that their runs see them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    IndexGrew,
    IndexShrank,
    CallDuringRehash,
    Relocation,
    CrowdedOut,
    ShrinkEvicted,
    Expiration,
    Rejection,
    LargeReplacedSmall,
    EvictedForAnotherSegment,
}

#[cfg(test)]
impl Sight {
    pub const ALL: [Self; 10] = [
        Self::IndexGrew,
        Self::IndexShrank,
        Self::CallDuringRehash,
        Self::Relocation,
        Self::CrowdedOut,
        Self::ShrinkEvicted,
        Self::Expiration,
        Self::Rejection,
        Self::LargeReplacedSmall,
        Self::EvictedForAnotherSegment,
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
    /// The values held of the cache, and of its twin.
    holders: [Holder; 2],
    /// The calls that restore the last snapshot.
    saved: Vec<Op>,
}

pub fn run(setup: &Setup, choices: &mut Choices) -> BTreeSet<Sight> {
    let mut trial: Trial = play(setup, choices);
    trial.call(&Op::Iter);
    trial.twin.check(trial.holders[1].bytes());
    drop((trial.cache, trial.twin));
    trial.holders.iter_mut().for_each(|holder| holder.let_go(0));
    trial.seen
}

impl Subject for Trial {
    fn new(setup: &Setup, capacity: usize, twin_listens: bool) -> Self {
        // A listener holds large values for a moment, which changes where others go.
        let twin_listens = twin_listens || setup.largest_inline.is_some();
        let (cache, notices) = setup.build(capacity, true);
        let (twin, twin_notices) = setup.build(capacity, twin_listens);
        Self {
            reference: Reference::new(setup.clone(), &cache),
            setup: setup.clone(),
            cache,
            notices,
            twin,
            twin_notices: twin_listens.then_some(twin_notices),
            seen: BTreeSet::new(),
            holders: Default::default(),
            saved: Vec::new(),
        }
    }

    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn call(&mut self, op: &Op) {
        let answer = op.perform(&self.twin);
        self.holders[1].keep(&answer);
        assert_eq!(self.step(op, true), answer, "the twin's answer to {op:?}");
        self.compare_twin();
    }

    fn insert_many(&mut self, entries: &[(Bytes, Bytes)]) {
        let result = self.twin.insert_many(entries.iter().cloned());
        let ops = (entries.iter().cloned()).map(|(key, value)| Op::Insert(key, value, None));
        let steps: Vec<_> = ops.map(|op| self.step(&op, false)).collect();
        let refusal = (steps.into_iter()).find(|step| *step != Answer::Stored(Ok(())));
        assert_eq!(refusal, result.is_err().then_some(Answer::Stored(result)));
        self.compare_twin();
    }

    fn get_many(&mut self, keys: &[Bytes]) {
        let mut answers = Vec::new();
        self.twin.get_many(keys, |position, value| {
            assert_eq!(position, answers.len());
            answers.push(Answer::Value(value.map(Bytes::copy_from_slice)));
        });
        let steps = keys
            .iter()
            .map(|key| self.step(&Op::Get(key.clone()), false));
        assert_eq!(steps.collect::<Vec<_>>(), answers);
        self.compare_twin();
    }

    fn load(&mut self, load: &Load, watch: &mut Watch) {
        for load in load.singly() {
            // A peek may read the clock, so the twin does that too.
            load.peek(&self.twin);
            let twins = load.perform(&self.twin, |_| {
                if let Some(op) = &load.meddling {
                    self.holders[1].keep(&op.perform(&self.twin));
                }
            });
            assert_eq!(load.check(&self.cache.clone(), self, watch), twins);
            self.compare_twin();
        }
    }

    fn save(&mut self) {
        self.call(&Op::Iter);
        let entries: Vec<_> = self.cache.iter().collect();
        let kept = entries.iter().step_by(entries.len() / MOST_SAVED + 1);
        let copy = Bytes::copy_from_slice;
        self.saved = (kept.map(|it| {
            Op::Restore(
                copy(&it.key),
                copy(&it.value),
                it.ttl.map(|ttl| ttl.min(AGES)),
            )
        }))
        .collect();
    }

    fn restore(&mut self) {
        self.saved.clone().iter().for_each(|op| self.call(op));
    }

    fn see_time(&mut self, millis: u64) {
        self.reference.see_time(millis);
    }

    fn let_go(&mut self) {
        self.holders.iter_mut().for_each(|holder| holder.let_go(0));
    }
}

impl Follower for Trial {
    fn now(&self) -> u128 {
        self.reference.now
    }

    fn life(&mut self, key: &[u8]) -> Life {
        self.reference.life(key)
    }

    fn expected(&mut self) -> &mut Stats {
        &mut self.reference.stats
    }

    fn holder(&mut self) -> &mut Holder {
        &mut self.holders[0]
    }

    fn follow_read(&mut self, key: &Bytes, value: Option<Bytes>) {
        let (op, heard) = (Op::Get(key.clone()), self.listen());
        (self.reference).follow(&op, &Answer::Value(value), heard, &self.cache);
    }

    fn meddle(&mut self, op: &Op) -> bool {
        succeeded(&self.step(op, true))
    }

    fn land(&mut self, landings: &[(Bytes, Landing)]) {
        let [(key, landing)] = landings else {
            panic!("{landings:?} are not of one key");
        };
        let (_context, heard) = (Context(&self.setup, landing), self.listen());
        (self.reference).follow_landing(key, landing, heard, &self.cache);
    }
}

impl Trial {
    /// Checks the structure, and gives the latest notices, which the twin must have had too.
    fn listen(&self) -> Vec<Notice> {
        self.cache.check(self.holders[0].bytes());
        let heard: Vec<_> = self.notices.try_iter().collect();
        if let Some(twin_notices) = &self.twin_notices {
            let twin_heard: Vec<_> = twin_notices.try_iter().take(heard.len()).collect();
            assert_eq!(heard, twin_heard);
        }
        heard
    }

    /// Makes one call on the cache, and checks all that can be checked.
    fn step(&mut self, op: &Op, holds: bool) -> Answer {
        let _context = Context(&self.setup, op);
        let before = self.cache.stats();
        let answer = op.perform(&self.cache);
        if holds {
            self.holders[0].keep(&answer);
        }
        let heard = self.listen();
        self.reference.follow(op, &answer, heard, &self.cache);

        let sights = sights(op, before, self.cache.stats());
        self.seen.extend(sights);
        let counts = [
            (Sight::CrowdedOut, self.reference.crowded_out),
            (Sight::LargeReplacedSmall, self.reference.moves_to_heap),
            (
                Sight::EvictedForAnotherSegment,
                self.reference.evictions_for_others,
            ),
        ];
        self.seen.extend(
            counts
                .into_iter()
                .filter(|&(_, count)| count > 0)
                .map(|(sight, _)| sight),
        );
        if self.cache.unhashed() > 0 {
            self.seen.insert(Sight::CallDuringRehash);
        }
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
struct Context<'a>(&'a Setup, &'a dyn Debug);

impl Drop for Context<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("during {:.300}\nof {:?}", format!("{:?}", self.1), self.0);
        }
    }
}
