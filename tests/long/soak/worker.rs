//! One thread's traffic.

use std::future::{poll_fn, ready};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use bytes::{Buf, Bytes};
use fastrand::Rng;
use ringbin::{Cache, InsertError, Loaded, Update};

use super::Run;
use super::curve::Curves;
use super::held::Held;
use super::pulse::Pulse;
use super::setup::Setup;
use super::tally::Tally;
use super::truth::{self, ARCHIVED, KEYS, Truth, stamp_of};
use crate::common::*;

/// The threads that mix every operation, and the further ones that only loop on `get_many`.
pub const THREADS: usize = 8;
pub const READERS: usize = 2;

/// Enough keys for a batch to cross the seams of the cache's pipeline.
const LONGEST_BATCH: usize = 100;

/// Calls between two visits to the gate.
const BURST: usize = 500;

/// The calls after which a cache is resized, unless chance has done that already.
const FIRST_RESIZE: u64 = 10_000;

/// The longest value of each phase. They are far apart, so that the index moves both ways.
const LONGEST: [usize; 6] = [200, 4, 3_000, 30, 20_000, 1];
const PHASE_MILLIS: usize = 5_000;

/// What a closure panics with on purpose.
struct Planned;

/// Runs `f`, which may call [`give_up`]. Any other panic goes on.
fn surviving(f: impl FnOnce()) {
    match panic::catch_unwind(AssertUnwindSafe(f)) {
        Err(payload) if !payload.is::<Planned>() => panic::resume_unwind(payload),
        _ => {}
    }
}

/// Panics, and prints nothing.
fn give_up() -> ! {
    panic::resume_unwind(Box::new(Planned))
}

pub struct Worker<'a> {
    thread: usize,
    rng: Rng,
    setup: Setup,
    held: &'a Held,
    cache: &'a Cache,
    truth: &'a Truth,
    tally: &'a Tally,
    folder: &'a Path,
    pulse: &'a Pulse,
    curves: Curves,
}

impl<'a> Worker<'a> {
    pub fn new(thread: usize, run: Run<'a>, pulse: &'a Pulse) -> Self {
        Self {
            thread,
            rng: Rng::with_seed(run.seed ^ thread as u64),
            setup: run.setup,
            held: &run.truth.held[thread % THREADS],
            cache: run.cache,
            truth: run.truth,
            tally: run.tally,
            folder: run.folder,
            pulse,
            curves: Curves::default(),
        }
    }

    pub fn burst(&mut self) {
        for _ in 0..BURST {
            match self.rng.u8(..100) {
                0..35 => self.write(),
                35..45 => self.change(),
                45..85 => self.read(),
                85..96 => self.read_through(),
                96..98 => self.read_many_through(),
                _ => self.truth.tick(),
            }
        }
        self.sweep();
        let _call = self.pulse.time();
        self.curves.check(self.setup, self.cache, self.tally);
        self.tally.calls.add(BURST);
    }

    /// Reads the same keys over and over, so that writers get next to no gap between the calls.
    pub fn read_batches(&mut self) {
        let (cache, truth, count) = (self.cache, self.truth, self.rng.usize(1..=LONGEST_BATCH));
        let numbers: Vec<_> = (0..count).map(|_| self.any_number()).collect();
        let keys: Vec<_> = numbers.iter().copied().map(key).collect();
        let floors: Vec<_> = numbers.iter().map(|&n| truth.floor(n)).collect();
        let mut hits = 0;
        for turn in 0..BURST {
            let (_call, mut next) = (self.pulse.time(), 0);
            cache.get_many(&keys, |at, value| {
                assert_eq!(at, next);
                next += 1;
                hits += usize::from(value.is_some());
                // Checking them all would take far longer than reading them.
                if let Some(value) = value.filter(|_| turn == 0 || at == turn % count) {
                    truth.check(numbers[at], floors[at], value);
                }
            });
            assert_eq!(next, count);
        }
        self.tally.hits.add(hits);
        self.tally.misses.add(BURST * count - hits);
        self.tally.batches.add(BURST);
    }

    /// A few keys take half the calls, so that threads meet. The rest keep the cache full.
    fn any_number(&mut self) -> usize {
        let shift = self.rng.u32(..2) * self.rng.u32(..KEYS.ilog2());
        self.rng.usize(..KEYS + ARCHIVED) >> shift
    }

    fn own_number(&mut self) -> usize {
        self.any_number() % KEYS / THREADS * THREADS + self.thread
    }

    fn len(&mut self) -> usize {
        let phase = self.truth.now().as_millis() as usize / PHASE_MILLIS;
        // In any phase a few are large, so that hot keys go between small values and shared ones.
        let longest = if self.rng.u8(..32) == 0 {
            self.setup.longest_value() >> self.rng.u8(..6)
        } else {
            LONGEST[phase % LONGEST.len()]
        };
        self.rng.usize(..=longest.min(self.setup.longest_value()))
    }

    fn ttl(&mut self) -> Duration {
        ms(self.rng.u64(..10_000) >> self.rng.u8(..12))
    }

    /// Writes the key's next version by way of `store`.
    fn put(
        &mut self,
        number: usize,
        len: usize,
        ttl: Option<Duration>,
        store: impl FnOnce([u8; 8], Vec<u8>) -> Result<(), InsertError>,
    ) {
        let value = truth::value(number, self.truth.begin_write(number), len);
        let size = key(number).len() + value.len();
        match store(key(number), value) {
            Ok(()) => {
                self.truth.end_write(number, ttl);
                self.tally.stored.add(1);
            }
            Err(InsertError::TooLarge { max, .. }) if size > max => {
                self.truth.end_write(number, None);
                self.tally.refused.add(1);
            }
            Err(error) => panic!("{size} bytes: {error}"),
        }
    }

    fn write(&mut self) {
        let _call = self.pulse.time();
        let (cache, number, len, ttl) = (self.cache, self.own_number(), self.len(), self.ttl());
        match self.rng.u16(..10_000) {
            0 if self.setup != Setup::Small => {
                // The stamp and the key take 12, so this is within a byte of the limit.
                let len = cache.max_entry_size() - 13 + self.rng.usize(..3);
                self.put(number, len, None, |key, value| cache.insert(key, value));
            }
            1..300 => {
                let numbers = (number..KEYS).step_by(THREADS).take(self.rng.usize(..40));
                let entry = |n| (key(n), truth::value(n, self.truth.begin_write(n), len));
                cache.insert_many(numbers.clone().map(entry)).unwrap();
                self.tally.stored.add(numbers.len());
                numbers.for_each(|number| self.truth.end_write(number, None));
            }
            300..2_500 => self.put(number, len, Some(ttl), |key, value| {
                cache.insert_with_ttl(key, value, ttl)
            }),
            2_500..3_000 => self.put(number, len, None, |key, value| {
                let (head, body) = value.split_at(len / 3);
                cache.insert_buf(key, head.chain(body))
            }),
            _ => self.put(number, len, None, |key, value| cache.insert(key, value)),
        }
    }

    fn change(&mut self) {
        let _call = self.pulse.time();
        let (cache, truth, number) = (self.cache, self.truth, self.own_number());
        let (key, len, ttl, floor) = (key(number), self.len(), self.ttl(), truth.floor(number));
        let update = |update| {
            cache.update(key, |old| {
                old.inspect(|old| truth.check(number, floor, old));
                update
            })
        };
        match self.rng.u8(..8) {
            0 => self.put(number, len, None, |_, new| update(Update::Set(new.into()))),
            1 => self.put(number, len, Some(ttl), |_, new| {
                update(Update::SetWithTtl(new.into(), ttl))
            }),
            2 => update(Update::Keep).unwrap(),
            3 => surviving(|| _ = cache.update(key, |_| give_up())),
            4 => {
                truth.forget_deadline(number);
                cache.set_ttl(key, self.rng.bool().then_some(ttl));
            }
            5 => _ = cache.evict_one().map(|e| self.held.offer(&e.key, e.value)),
            way => {
                truth.begin_write(number);
                match way {
                    6 => update(Update::Remove).unwrap(),
                    _ if self.rng.bool() => _ = cache.remove(key),
                    _ => {
                        if let Some(value) = cache.take(key) {
                            truth.check(number, floor, &value);
                            self.held.offer(&key, value);
                        }
                    }
                }
                // As a value that has expired: only a loader may bring this version.
                truth.end_write(number, Some(Duration::ZERO));
            }
        }
    }

    fn read(&mut self) {
        let _call = self.pulse.time();
        let (cache, truth, tally) = (self.cache, self.truth, self.tally);
        let numbers = [(); 3].map(|()| self.any_number());
        let (keys, floors) = (numbers.map(key), numbers.map(|n| truth.floor(n)));
        let check = |at: usize, value: &[u8]| truth.check(numbers[at], floors[at], value);
        let count = |found: Option<()>| found.map_or(&tally.misses, |()| &tally.hits).add(1);
        let (key, mut out) = (keys[0], Vec::new());
        let check_and_hold = |value: Bytes| {
            check(0, &value);
            self.held.offer(&key, value);
        };
        let check_ttl = |left: Option<Duration>| {
            let idle = self.setup.time_to_idle();
            assert!(idle.is_none_or(|idle| left.is_some_and(|left| left <= idle)));
        };
        match self.rng.u8(..40) {
            0 => _ = cache.contains_key(key),
            1 => _ = cache.ttl(key).map(check_ttl),
            2 => _ = cache.peek(key).map(check_and_hold),
            3..10 => cache.get_many(&keys, |at, value| count(value.map(|v| check(at, v)))),
            10..20 => count(cache.get_into(key, &mut out).map(|_| check(0, &out))),
            20..30 => count(cache.view(key, |value| check(0, value))),
            30..32 => count(cache.get_entry(key).map(|entry| {
                check_ttl(entry.ttl);
                check_and_hold(entry.value);
            })),
            _ => count(cache.get(key).map(check_and_hold)),
        }
    }

    fn read_through(&mut self) {
        let _call = self.pulse.time();
        let (cache, truth, tally) = (self.cache, self.truth, self.tally);
        let (number, len, ttl) = (self.any_number(), self.len(), self.ttl());
        let (floor, fate, slow) = (truth.floor(number), self.rng.u8(..16), self.rng.u8(..64));
        let load = || {
            tally.loads.add(1);
            let value = truth::value(number, truth.stamp_to_load(number), len);
            // Let others join the load, or overtake it.
            if slow == 0 {
                thread::yield_now();
            }
            let loaded = match fate {
                0 => give_up(),
                1 | 2 => return Err(()),
                3 => return Ok(None),
                4..8 => Loaded::with_ttl(value, ttl),
                _ => value.into(),
            };
            tally.offered.add(1);
            Ok(Some(loaded))
        };
        let held = self.held;
        let check = |answer: Result<Option<Bytes>, ()>| match answer {
            Ok(Some(value)) => {
                truth.check(number, floor, &value);
                held.offer(&key(number), value);
            }
            Ok(None) => {}
            Err(()) => assert!(matches!(fate, 1 | 2), "another caller's error"),
        };
        tally.read_throughs.add(1);
        match self.rng.u8(..6) {
            0 => return surviving(|| check(cache.get_or_load(key(number), load))),
            // Its error may be another caller's.
            1 => {
                return surviving(|| {
                    check(cache.get_or_load_shared(key(number), load).or(Ok(None)))
                });
            }
            2 => {
                let make = || load().ok().flatten().unwrap_or_else(|| give_up());
                return surviving(|| check(Ok(Some(cache.get_or_insert_with(key(number), make)))));
            }
            _ => {}
        }

        // It is ready on its second poll, if it is not dropped first.
        let mut answer = None;
        let load = poll_fn(|_| match answer.take() {
            Some(answer) => Poll::Ready(answer),
            None => {
                answer = Some(load());
                Poll::Pending
            }
        });
        let polls = self.rng.usize(1..10);
        surviving(|| {
            let mut call = pin!(cache.get_or_load_async(key(number), load));
            let context = &mut Context::from_waker(Waker::noop());
            for _ in 0..polls {
                if let Poll::Ready(answer) = call.as_mut().poll(context) {
                    return check(answer);
                }
            }
        });
    }

    fn read_many_through(&mut self) {
        let _call = self.pulse.time();
        let (cache, truth, tally) = (self.cache, self.truth, self.tally);
        let (numbers, len, ttl) = ([(); 5].map(|()| self.any_number()), self.len(), self.ttl());
        let floors = numbers.map(|number| truth.floor(number));
        let (keys, is_async) = (numbers.map(key), self.rng.u8(..4) == 0);
        let mut load = |keys: Vec<Bytes>| {
            tally.loads.add(1);
            match self.rng.u8(..16) {
                0 => give_up(),
                1 => return Err(()),
                2 => thread::yield_now(),
                _ => {}
            }
            tally.offered.add(keys.len());
            Ok(keys.into_iter().map(move |key| {
                let value = truth::value(number(&key), truth.stamp_to_load(number(&key)), len);
                (key, Loaded::with_ttl(value, ttl))
            }))
        };
        tally.read_throughs.add(numbers.len());
        surviving(|| {
            let values = if is_async {
                // It is dropped if it has to wait for another's load.
                let call = pin!(cache.get_or_load_many_async(&keys, |keys| ready(load(keys))));
                match call.poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(values) => values,
                    Poll::Pending => return,
                }
            } else {
                cache.get_or_load_many(&keys, load)
            };
            for (at, value) in values.unwrap_or_default().into_iter().enumerate() {
                if let Some(value) = value {
                    truth.check(numbers[at], floors[at], &value);
                    self.held.offer(&key(numbers[at]), value);
                }
            }
        });
    }

    /// Now and then, one of the operations on the whole cache.
    fn sweep(&mut self) {
        let (cache, tally) = (self.cache, self.tally);
        let held = self.held;
        let verify = |cache: &Cache| cache.iter().for_each(|e| held.offer(&e.key, e.value));
        let _call = self.pulse.time();
        // Even the shortest run has a resize.
        let is_resize_due = tally.resizes_begun.get() == 0 && tally.calls.get() >= FIRST_RESIZE;
        let way = if is_resize_due {
            11
        } else {
            self.rng.u16(..1_000)
        };
        match way {
            0 => cache.clear(),
            1..3 => cache.retain(|key, value| !stamp_of(key, value).is_multiple_of(5)),
            3..5 => surviving(|| cache.retain(|_, _| self.rng.u8(..) != 0 || give_up())),
            5..8 => _ = cache.purge_expired(),
            8..11 => verify(cache),
            11..16 => {
                let capacity = self.rng.choice(self.setup.capacities()).unwrap();
                tally.resizes_begun.add(1);
                cache.resize(capacity).unwrap();
                tally.resizes.add(1);
            }
            16..18 => {
                // The threads share the path, so saves race with each other and with restores.
                let path = self.folder.join("latest");
                let _save = self.pulse.time_with_disk();
                cache.save(&path).unwrap();
                let _rest = self.pulse.time();
                let copy = Cache::new(2 * MIB).unwrap();
                let restored = copy.restore(&path).unwrap();
                assert!(copy.len() <= restored.entries);
                verify(&copy);
                tally.saves.add(1);
            }
            18..22 => {
                let restored = cache.restore(truth::archive(self.folder)).unwrap();
                tally.stored.add(restored.entries);
            }
            22..50 => assert!(cache.len().max(cache.stats().entries as usize) <= KEYS + ARCHIVED),
            50..60 => held.verify(),
            60..62 => _ = cache.remove_keys(|key| number(key).is_multiple_of(7)),
            62..64 => assert!(cache.keys().all(|key| number(&key) < KEYS + ARCHIVED)),
            _ => {}
        }
    }
}
