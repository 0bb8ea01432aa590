//! A run with checks that cost little, for a fuzzer to explore with.
//!
//! Each answer must be the latest value that was written and is still live, or a miss, and the
//! structure is checked now and then. Whether a miss was deserved is left to a full trial.

use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::holder::Holder;
use super::life::{Life, after};
use super::op::{Answer, Op, key, number_of, retains};
use super::script::{Subject, play};
use super::setup::Setup;
use crate::{Cache, InsertError, Policy, Update};

/// Damage to the structure seldom heals, so a late check still finds it.
const CALLS_PER_CHECK: usize = 128;

struct Written {
    value: Bytes,
    life: Life,
}

struct Skim {
    setup: Setup,
    cache: Cache,
    /// By the number of the key. An entry that has been missed is forgotten, so it cannot return.
    latest: Vec<Option<Written>>,
    now: u128,
    calls: usize,
    holder: Holder,
}

pub fn run(policy: Policy, choices: &mut Choices) {
    let mut skim: Skim = play(&Setup::choose(policy, choices), choices);
    skim.check();
    drop(skim.cache);
    skim.holder.let_go(0);
}

impl Subject for Skim {
    fn new(setup: &Setup, capacity: usize, listens: bool) -> Self {
        let mut builder = setup.builder(capacity);
        if listens {
            builder = builder.on_removal(|_, _, _| {});
        }
        Self {
            setup: setup.clone(),
            cache: builder.build().unwrap(),
            latest: Vec::new(),
            now: 0,
            calls: 0,
            holder: Holder::default(),
        }
    }

    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn call(&mut self, op: &Op) {
        let answer = op.perform(&self.cache);
        self.holder.keep(&answer);
        match (op, answer) {
            (
                Op::Insert(key, value, ttl) | Op::InsertBuf(key, value, ttl),
                Answer::Stored(result),
            ) => {
                self.wrote(key, value, self.deadline_for(*ttl), result);
            }
            (Op::Update(key, update), Answer::Updated(old, result)) => {
                let kept = self.saw(key, old.as_deref()).map(|life| life.deadline);
                match update {
                    Update::Keep => {}
                    Update::Remove => *self.slot(key) = None,
                    Update::Set(value) => {
                        self.wrote(key, value, kept.unwrap_or(self.deadline_for(None)), result);
                    }
                    Update::SetWithTtl(value, ttl) => {
                        self.wrote(key, value, self.deadline_for(Some(*ttl)), result);
                    }
                }
            }
            (Op::Remove(key), Answer::Flag(present)) => {
                self.found(key, present);
                *self.slot(key) = None;
            }
            (Op::Get(key) | Op::GetInto(key), Answer::Value(value)) => {
                self.read(key, value.as_deref());
            }
            (Op::Take(key), Answer::Value(value)) => {
                self.saw(key, value.as_deref());
                *self.slot(key) = None;
            }
            (Op::GetEntry(key), Answer::Entries(entry)) => {
                self.read(key, entry.first().map(|it| &*it.value))
            }
            (Op::RemoveKeys(modulus), _) => {
                for (number, slot) in self.latest.iter_mut().enumerate() {
                    slot.take_if(|_| !retains(*modulus, &key(number), &[]));
                }
            }
            (Op::Peek(key), Answer::Value(value)) => _ = self.saw(key, value.as_deref()),
            (Op::Contains(key), Answer::Flag(present)) => _ = self.found(key, present),
            (Op::Ttl(key), Answer::Ttl(ttl)) => {
                let life = self.found(key, ttl.is_some()).map(|written| written.life);
                assert_eq!(ttl, life.map(|life| life.ttl(self.now)));
            }
            (Op::SetTtl(key, ttl), Answer::Flag(present)) => {
                let deadline = after(self.now, *ttl);
                if let Some(written) = self.found(key, present) {
                    written.life.deadline = deadline;
                }
            }
            (Op::EvictOne | Op::Iter, Answer::Entries(entries)) => {
                for entry in entries {
                    let life = self.saw(&entry.key, Some(&entry.value)).copied();
                    assert_eq!(Some(entry.ttl), life.map(|life| life.ttl(self.now)));
                    if let Op::EvictOne = op {
                        *self.slot(&entry.key) = None;
                    }
                }
            }
            (Op::Retain(modulus), _) => {
                for (number, slot) in self.latest.iter_mut().enumerate() {
                    slot.take_if(|written| !retains(*modulus, &key(number), &written.value));
                }
            }
            (Op::Clear, _) => self.latest.clear(),
            (Op::Purge | Op::Resize(_) | Op::Keys, _) => {}
            (op, answer) => panic!("{answer:?} is no answer to {op:?}"),
        }
        self.calls += 1;
        if self.calls.is_multiple_of(CALLS_PER_CHECK) {
            self.check();
        }
    }

    fn insert_many(&mut self, entries: &[(Bytes, Bytes)]) {
        let (max, deadline) = (self.cache.max_entry_size(), self.deadline_for(None));
        let fits = |(key, value): &&(Bytes, Bytes)| key.len() + value.len() <= max;
        for (key, value) in entries.iter().take_while(fits) {
            self.store(key, value, deadline);
        }
        let result = (self.cache).insert_many(entries.iter().map(|(key, value)| (key, value)));
        assert_eq!(result.is_ok(), entries.iter().all(|entry| fits(&entry)));
    }

    fn get_many(&mut self, keys: &[Bytes]) {
        (self.cache.clone()).get_many(keys, |position, value| self.read(&keys[position], value));
    }

    fn see_time(&mut self, millis: u64) {
        self.now = self.now.max(millis.into());
    }

    fn let_go(&mut self) {
        self.holder.let_go(0);
    }
}

impl Skim {
    fn slot(&mut self, key: &[u8]) -> &mut Option<Written> {
        let number = number_of(key);
        if number >= self.latest.len() {
            self.latest.resize_with(number + 1, || None);
        }
        &mut self.latest[number]
    }

    fn deadline_for(&self, ttl: Option<Duration>) -> Option<u128> {
        after(self.now, ttl.or(self.setup.to_live))
    }

    fn store(&mut self, key: &Bytes, value: &Bytes, deadline: Option<u128>) -> Life {
        let idle = after(self.now, self.setup.to_idle);
        let life = Life { deadline, idle };
        let value = value.clone();
        *self.slot(key) = Some(Written { value, life });
        life
    }

    fn wrote(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        deadline: Option<u128>,
        result: Result<(), InsertError>,
    ) {
        let fits = key.len() + value.len() <= self.cache.max_entry_size();
        assert_eq!(result.is_ok(), fits);
        if fits && self.store(key, value, deadline).lasts_at(self.now) {
            assert!(self.cache.contains_key(key), "promise 2: {key:?} is absent");
        }
    }

    /// Takes the cache's word that `key` is absent, but not that it is `present`.
    fn found(&mut self, key: &[u8], present: bool) -> Option<&mut Written> {
        let (now, slot) = (self.now, self.slot(key));
        slot.take_if(|_| !present);
        let live = slot.as_mut().filter(|it| it.life.lasts_at(now));
        assert_eq!(live.is_some(), present, "{key:?} should be gone");
        live
    }

    fn saw(&mut self, key: &[u8], value: Option<&[u8]>) -> Option<&mut Life> {
        let written = self.found(key, value.is_some())?;
        assert_eq!(value, Some(&written.value[..]), "promise 1: {key:?}");
        Some(&mut written.life)
    }

    fn read(&mut self, key: &[u8], value: Option<&[u8]>) {
        let idle = after(self.now, self.setup.to_idle);
        if let Some(life) = self.saw(key, value) {
            life.idle = idle;
        }
    }

    fn check(&self) {
        self.cache.check(self.holder.bytes());
        let stats = self.cache.stats();
        let gone = stats.removals + stats.evictions + stats.expirations;
        assert_eq!(stats.inserts, stats.entries + gone);
    }
}
