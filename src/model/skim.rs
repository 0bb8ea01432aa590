//! A run with checks that cost little, for a fuzzer to explore with.
//!
//! Each answer must be the latest value that was written and is still live, or a miss, and the
//! structure is checked now and then. Whether a miss was deserved is left to a full trial.

use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::holder::Holder;
use super::life::{Life, after};
use super::load::{Follower, Landing, Load, succeeded};
use super::op::{Answer, NEVER_STORED, Op, key, number_of, retains};
use super::saved::Saved;
use super::script::{Subject, play};
use super::setup::Setup;
use super::watch::Watch;
use crate::{Cache, InsertError, Stats, Update};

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
    /// The counts that need no knowledge of evictions. `inserts` includes the replacements.
    expected: Stats,
    saved: Option<Saved>,
}

pub fn run(setup: &Setup, choices: &mut Choices) {
    let mut skim: Skim = play(setup, choices);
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
            expected: Stats::default(),
            saved: None,
        }
    }

    fn cache(&self) -> &Cache {
        &self.cache
    }

    fn call(&mut self, op: &Op) {
        self.step(op);
    }

    fn insert_many(&mut self, entries: &[(Bytes, Bytes)]) {
        let (max, life) = (self.cache.max_entry_size(), self.life_for(None));
        let fits = |(key, value): &&(Bytes, Bytes)| key.len() + value.len() <= max;
        for entry @ (key, value) in entries {
            match fits(&entry) {
                true => self.store(key, value, life),
                false => *self.slot(key) = None,
            }
        }
        let result = (self.cache).insert_many(entries.iter().map(|(key, value)| (key, value)));
        assert_eq!(result.is_ok(), entries.iter().all(|entry| fits(&entry)));
        self.expected.rejections += entries.iter().filter(|it| !fits(it)).count() as u64;
    }

    fn get_many(&mut self, keys: &[Bytes]) {
        (self.cache.clone()).get_many(keys, |position, value| self.read(&keys[position], value));
    }

    fn load(&mut self, load: &Load, watch: &mut Watch) {
        _ = load.check(&self.cache.clone(), self, watch);
    }

    fn save(&mut self) {
        let mut rows = Vec::new();
        for entry in self.cache.iter() {
            let life = *self.saw(&entry.key, Some(&entry.value)).unwrap();
            let value = Bytes::copy_from_slice(&entry.value);
            rows.push((key(number_of(&entry.key)), value, life));
        }
        self.saved = Some(Saved::new(&self.cache, rows, self.now));
    }

    fn restore(&mut self) {
        let Some(saved) = &self.saved else { return };
        let (stored, rows) = saved.restore(&self.cache, self.now, self.setup.to_live);
        self.expected.inserts += stored as u64;
        for (key, value, life) in rows {
            *self.slot(&key) = Some(Written { value, life });
        }
        // No value from the snapshot may have taken the place of a newer one.
        self.call(&Op::Iter);
        self.check();
    }

    fn see_time(&mut self, millis: u64) {
        self.now = self.now.max(millis.into());
    }

    fn let_go(&mut self) {
        self.holder.let_go(0);
    }
}

impl Follower for Skim {
    fn now(&self) -> u128 {
        self.now
    }

    fn life(&mut self, key: &[u8]) -> Life {
        self.found(key, true).unwrap().life
    }

    fn expected(&mut self) -> &mut Stats {
        &mut self.expected
    }

    fn holder(&mut self) -> &mut Holder {
        &mut self.holder
    }

    fn follow_read(&mut self, key: &Bytes, value: Option<Bytes>) {
        self.read(key, value.as_deref());
    }

    fn meddle(&mut self, op: &Op) -> bool {
        self.step(op)
    }

    fn land(&mut self, landings: &[(Bytes, Landing)]) {
        for (at, (key, landing)) in landings.iter().enumerate() {
            match landing {
                // Only the last is sure to be there, since each may evict those before it.
                Landing::Stores(value, ttl, age) if at + 1 == landings.len() => {
                    self.wrote(
                        key,
                        value,
                        self.life_for(*ttl).refreshed_after(self.now, *age),
                        Ok(()),
                    );
                }
                Landing::Stores(value, ttl, age) => self.store(
                    key,
                    value,
                    self.life_for(*ttl).refreshed_after(self.now, *age),
                ),
                Landing::Removes => *self.slot(key) = None,
                Landing::Cancelled(_) | Landing::Nothing => {}
            }
            self.saw(key, self.cache.peek(key).as_deref());
        }
        assert!(!self.cache.contains_key(NEVER_STORED));
    }
}

impl Skim {
    /// Makes a call and checks its answer. Says whether it succeeded.
    fn step(&mut self, op: &Op) -> bool {
        let answer = op.perform(&self.cache);
        let has_succeeded = succeeded(&answer);
        self.holder.keep(&answer);
        match (op, answer) {
            (
                Op::Insert(key, value, ttl) | Op::InsertBuf(key, value, ttl),
                Answer::Stored(result),
            ) => {
                *self.slot(key) = None;
                self.wrote(key, value, self.life_for(*ttl), result);
            }
            (Op::Update(key, update), Answer::Updated(old, result)) => {
                let kept = self.saw(key, old.as_deref()).copied();
                match update {
                    Update::Keep => {}
                    Update::Remove => *self.slot(key) = None,
                    Update::Set(value) => {
                        self.wrote(key, value, self.life_for(None).inheriting(kept), result);
                    }
                    Update::SetWithTtl(value, ttl) => {
                        self.wrote(key, value, self.life_for(Some(*ttl)), result);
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
                    written.life.set_deadline(deadline);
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
        has_succeeded
    }

    fn slot(&mut self, key: &[u8]) -> &mut Option<Written> {
        let number = number_of(key);
        if number >= self.latest.len() {
            self.latest.resize_with(number + 1, || None);
        }
        &mut self.latest[number]
    }

    fn life_for(&self, ttl: Option<Duration>) -> Life {
        self.setup.life(self.now, ttl)
    }

    fn store(&mut self, key: &Bytes, value: &Bytes, life: Life) {
        let value = value.clone();
        *self.slot(key) = Some(Written { value, life });
        self.expected.inserts += 1;
    }

    fn wrote(&mut self, key: &Bytes, value: &Bytes, life: Life, result: Result<(), InsertError>) {
        let fits = key.len() + value.len() <= self.cache.max_entry_size();
        assert_eq!(result.is_ok(), fits);
        if !fits {
            self.expected.rejections += 1;
            return;
        }
        self.store(key, value, life);
        if life.lasts_at(self.now) {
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
        self.expected.hits += u64::from(value.is_some());
        self.expected.misses += u64::from(value.is_none());
    }

    fn check(&self) {
        self.cache.check(self.holder.bytes());
        let stats = self.cache.stats();
        let gone = stats.removals + stats.evictions + stats.expirations;
        assert_eq!(stats.inserts, stats.entries + gone);
        let counts = |it: Stats| {
            let (reads, writes) = (
                [it.hits, it.misses],
                [it.inserts + it.replacements, it.rejections],
            );
            (reads, writes, [it.loads, it.load_failures, it.refreshes])
        };
        assert_eq!(counts(stats), counts(self.expected));
    }
}
