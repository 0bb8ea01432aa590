//! Loading calls, as data: choosing them, making them, and telling a model what they should do.
//!
//! A loading call is a read of each key, then whatever its loader does, then a [`Landing`] for each
//! key that the loader was asked for.

use std::future::pending;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::holder::Holder;
use super::life::Life;
use super::op::{Answer, NEVER_STORED, Op, Workload, retains, ttl};
use super::setup::Setup;
use super::watch::Watch;
use crate::{Cache, Loaded, Lookup, Stats, Update};

/// More than the cache reads at once, so that a batch crosses its seams.
const BATCH: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Call {
    GetOrLoad,
    Shared,
    Async,
    /// It is `get_or_load` if the source has no value to give.
    GetOrInsertWith,
    Many,
    ManyAsync,
    /// Its guard is passed if the source has no value, and dropped if that fails.
    Lookup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Answers,
    Fails,
    /// The loader never finishes, and its call is dropped. A blocking loader fails instead.
    Stalls,
}

/// Why a call gave no values.
#[derive(Debug, PartialEq)]
pub enum Failure {
    Error,
    Dropped,
}

/// A call's values are copies, so that they hold none of the cache's memory.
pub type Outcome = Result<Vec<Option<Bytes>>, Failure>;

/// What the end of a load does to its key.
#[derive(Debug)]
pub enum Landing {
    /// A value, its time to live, and the age at which it is refreshed.
    Stores(Bytes, Option<Duration>, Option<Duration>),
    /// A refresh has found nothing that can be stored.
    Removes,
    /// A write has cancelled the load, which may still make room for a value of this length.
    Cancelled(usize),
    Nothing,
}

/// A model that can follow a loading call.
pub trait Follower {
    fn now(&self) -> u128;
    /// The life of an entry that the cache has.
    fn life(&mut self, key: &[u8]) -> Life;
    /// The counts that the cache should have.
    fn expected(&mut self) -> &mut Stats;
    fn holder(&mut self) -> &mut Holder;
    /// The cache has just read `key`.
    fn follow_read(&mut self, key: &Bytes, value: Option<Bytes>);
    /// Makes a call from inside the loader, and says whether it succeeded.
    fn meddle(&mut self, op: &Op) -> bool;
    /// The loads of these keys have just ended, in this order.
    fn land(&mut self, landings: &[(Bytes, Landing)]);
}

#[derive(Clone, Debug)]
pub struct Load {
    call: Call,
    fate: Fate,
    /// The keys, and what the source has for each. If a key repeats, the first counts.
    rows: Vec<(Bytes, Option<Bytes>)>,
    ttl: Option<Duration>,
    refresh_after: Option<Duration>,
    /// A call that the loader makes on the cache, often for a key that it is loading.
    pub meddling: Option<Op>,
}

impl Load {
    pub fn choose(
        setup: &Setup,
        workload: &mut Workload,
        choices: &mut Choices,
        cache: &Cache,
    ) -> Self {
        use Call::*;
        let call = choices.pick(&[
            GetOrLoad,
            Shared,
            Async,
            GetOrInsertWith,
            Many,
            ManyAsync,
            Lookup,
        ]);
        let keys = match call {
            Many | ManyAsync => workload.keys(choices, BATCH),
            _ => vec![workload.key(choices)],
        };
        // One choice for the whole batch, so that few bytes fill a cache.
        let (first, max) = (choices.within(0..=255), cache.max_entry_size());
        let row = |(at, key): (usize, &Bytes)| {
            let (share, room) = ((first + 157 * at) as u8, max.saturating_sub(key.len()));
            let value = (share >= 32).then(|| workload.value(&mut Choices::new(&[share]), room));
            (key.clone(), value)
        };
        let rows = keys.iter().enumerate().map(row).collect();
        let meddling = match choices.within(0..=15) {
            8..13 if !keys.is_empty() => {
                let own = keys[choices.within(0..=keys.len() - 1)].clone();
                Some(workload.op_on(own, choices, cache))
            }
            13..15 => Some(workload.op(choices, cache)),
            15 => Some(setup.choose_resize(choices, cache)),
            _ => None,
        };
        let fate = match choices.within(0..=7) {
            6 => Fate::Fails,
            7 => Fate::Stalls,
            _ => Fate::Answers,
        };
        Self {
            call,
            fate,
            rows,
            ttl: choices.maybe(2, ttl),
            refresh_after: choices.maybe(4, ttl),
            meddling,
        }
    }

    /// The same call for each key alone. Only the first loader meddles.
    pub fn singly(&self) -> impl Iterator<Item = Self> {
        self.rows.iter().enumerate().map(|(at, row)| Self {
            rows: vec![row.clone()],
            meddling: self.meddling.clone().filter(|_| at == 0),
            ..*self
        })
    }

    fn source(&self, key: &[u8]) -> Option<Bytes> {
        let row = self.rows.iter().find(|row| row.0 == key);
        row.expect("a key of the call").1.clone()
    }

    fn loaded(&self, key: &[u8]) -> Option<Loaded> {
        let loaded = self.source(key).map(|value| match self.ttl {
            Some(ttl) => Loaded::with_ttl(value, ttl),
            None => value.into(),
        })?;
        Some(
            self.refresh_after
                .into_iter()
                .fold(loaded, Loaded::refresh_after),
        )
    }

    fn is_dropped(&self) -> bool {
        self.fate == Fate::Stalls && matches!(self.call, Call::Async | Call::ManyAsync)
    }

    /// What the cache has for each key.
    pub fn peek(&self, cache: &Cache) -> Vec<Option<Bytes>> {
        copies(self.rows.iter().map(|(key, _)| cache.peek(key)))
    }

    /// Makes the call. Its loader first passes the keys that it is asked for to `inside`.
    pub fn perform(&self, cache: &Cache, mut inside: impl FnMut(&[Bytes])) -> Outcome {
        let keys: Vec<_> = self.rows.iter().map(|(key, _)| key.clone()).collect();
        let mut many = |asked: Vec<Bytes>| {
            inside(&asked);
            let found = |key: Bytes| self.loaded(&key).map(|loaded| (key, loaded));
            let unasked = (NEVER_STORED, Loaded::from("unasked"));
            let pairs = asked.into_iter().rev().filter_map(found).chain([unasked]);
            (self.fate == Fate::Answers)
                .then(|| pairs.collect::<Vec<_>>())
                .ok_or(())
        };
        let mut one = || many(keys.clone()).map(|_| self.loaded(&keys[0]));
        let alone = |value| vec![value];
        let values = match self.call {
            Call::GetOrInsertWith if self.fate == Fate::Answers && self.rows[0].1.is_some() => {
                let make = || one().unwrap().unwrap();
                Ok(vec![Some(cache.get_or_insert_with(&keys[0], make))])
            }
            Call::GetOrLoad | Call::GetOrInsertWith => cache.get_or_load(&keys[0], one).map(alone),
            Call::Shared => (cache.get_or_load_shared(&keys[0], one).map(alone)).map_err(drop),
            Call::Async => {
                let load = async { self.unless_stalled(one()).await };
                poll_once(cache.get_or_load_async(&keys[0], load))?.map(alone)
            }
            Call::Lookup => {
                let (old, guard) = match cache.lookup(&keys[0]) {
                    Lookup::Hit(entry) => return Ok(copies([Some(entry.value)])),
                    Lookup::Stale(entry, guard) => (Some(entry.value), guard),
                    Lookup::Miss(guard) => (None, guard),
                };
                match one() {
                    Ok(Some(loaded)) => Ok(alone(Some(guard.insert(loaded)))),
                    Ok(None) => {
                        guard.pass();
                        Ok(alone(None))
                    }
                    Err(()) => old.map(Some).map(alone).ok_or(()),
                }
            }
            Call::Many => cache.get_or_load_many(&keys, many),
            Call::ManyAsync => {
                let load = |asked| self.unless_stalled(many(asked));
                poll_once(cache.get_or_load_many_async(&keys, load))?
            }
        };
        values.map(copies).map_err(|()| Failure::Error)
    }

    async fn unless_stalled<T>(&self, answer: T) -> T {
        match self.fate {
            Fate::Stalls => pending().await,
            _ => answer,
        }
    }

    /// Makes the call, has `model` follow it, and panics unless its loader and its caller get what
    /// they should.
    pub fn check(&self, cache: &Cache, model: &mut impl Follower, watch: &mut Watch) -> Outcome {
        let cached = self.peek(cache);
        let reads = || self.rows.iter().map(|(key, _)| key).zip(&cached);
        let is_cached = |key: &Bytes| reads().any(|read| read.0 == key && read.1.is_some());
        let (mut asked, mut has_meddled, now) = (Vec::new(), false, model.now());
        let mut lives = Vec::new();
        // The call holds its hits while the loader runs.
        model.holder().lend(cached.iter().flatten());
        let outcome = self.perform(cache, |keys| {
            assert!(asked.is_empty() && !keys.is_empty(), "a needless load");
            asked = keys.to_vec();
            model.expected().loads += 1;
            model.expected().refreshes += keys.iter().filter(|key| is_cached(key)).count() as u64;
            follow_reads(reads(), keys, model, watch);
            let refreshed = keys.iter().filter(|key| is_cached(key));
            lives.extend(refreshed.map(|key| (key.clone(), model.life(key))));
            if let Some(op) = &self.meddling {
                has_meddled = model.meddle(op);
                watch.see(op, cache);
            }
        });
        model.holder().lend([]);
        if asked.is_empty() {
            follow_reads(reads(), &[], model, watch);
            assert_eq!(outcome, Ok(cached));
            return outcome;
        }

        let is_answered = self.fate == Fate::Answers;
        let answer = |(key, old): (&Bytes, &Option<Bytes>)| match asked.contains(key) {
            true if is_answered => self.source(key),
            _ => old.clone(),
        };
        let expected = if self.is_dropped() {
            Err(Failure::Dropped)
        } else if is_answered || asked.iter().all(is_cached) {
            Ok(reads().map(answer).collect())
        } else {
            Err(Failure::Error)
        };
        assert_eq!(outcome, expected, "{self:?}");

        model.expected().load_failures += u64::from(!is_answered);
        let mut landing = |key: &Bytes| {
            let meddling = self.meddling.as_ref();
            let is_cancelled = meddling.is_some_and(|op| cancels(op, has_meddled, key));
            match self.source(key) {
                _ if !is_answered => {
                    if let Some(&(_, life)) = lives.iter().find(|it| it.0 == key) {
                        watch.pause(key, life, now);
                    }
                    Landing::Nothing
                }
                Some(value) if is_cancelled => Landing::Cancelled(value.len()),
                None if is_cancelled => Landing::Nothing,
                Some(value) if key.len() + value.len() <= cache.max_entry_size() => {
                    Landing::Stores(value, self.ttl, self.refresh_after)
                }
                refused => {
                    model.expected().rejections += u64::from(refused.is_some());
                    match is_cached(key) {
                        true => Landing::Removes,
                        false => Landing::Nothing,
                    }
                }
            }
        };
        let landings: Vec<_> = asked.iter().map(|it| (it.clone(), landing(it))).collect();
        model.land(&landings);
        outcome
    }
}

/// Panics unless the loader was `asked` once for each key that is missing or due for a refresh, and
/// for no other.
fn follow_reads<'a>(
    reads: impl Iterator<Item = (&'a Bytes, &'a Option<Bytes>)>,
    asked: &[Bytes],
    model: &mut impl Follower,
    watch: &Watch,
) {
    for (key, value) in reads {
        model.follow_read(key, value.clone());
        let allowed = match value {
            Some(_) => watch.refreshes(key, model.life(key), model.now()),
            None => 1..=1,
        };
        let times = asked.iter().filter(|&it| it == key).count();
        assert!(allowed.contains(&times), "{key:?} was loaded {times} times");
    }
}

/// Whether a write was stored, or a key was found.
pub fn succeeded(answer: &Answer) -> bool {
    use Answer::*;
    matches!(answer, Stored(Ok(())) | Updated(_, Ok(())) | Flag(true))
}

/// Whether `op` cancels a load of `key`.
fn cancels(op: &Op, has_succeeded: bool, key: &Bytes) -> bool {
    match op {
        Op::Update(_, Update::Keep) => false,
        Op::Update(own, _) => own == key && has_succeeded,
        Op::Insert(own, ..) | Op::InsertBuf(own, ..) | Op::Remove(own) | Op::Take(own) => {
            own == key
        }
        Op::SetTtl(own, ttl) => own == key && (has_succeeded || *ttl == Some(Duration::ZERO)),
        Op::RemoveKeys(modulus) => !retains(*modulus, key, &[]),
        Op::Retain(_) | Op::Clear => true,
        _ => false,
    }
}

fn copies(values: impl IntoIterator<Item = Option<Bytes>>) -> Vec<Option<Bytes>> {
    let copy = |value: Option<Bytes>| value.as_deref().map(Bytes::copy_from_slice);
    values.into_iter().map(copy).collect()
}

fn poll_once<T>(call: impl Future<Output = T>) -> Result<T, Failure> {
    match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => Ok(result),
        Poll::Pending => Err(Failure::Dropped),
    }
}
