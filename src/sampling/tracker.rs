//! Playing the sampled calls through the miniatures, and counting where they differ.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::curve::{Curve, OWN, SCALES};
use super::duel::Duel;
use super::miniature::{Hashed, Miniature, Original};
use super::sample::{ALL, Name, Sample};
use crate::memory::{Pages, Region};
use crate::policy::Admission;
use crate::time::{Expiry, Time};

/// The curve takes one part in this many of the capacity, within these bounds for each miniature of a
/// capacity. More memory would mean more samples, each of which costs time.
const CURVE_PART: usize = 8;
const CURVE_BYTES: (usize, usize) = (52 << 10, 512 << 10);

/// A duel alone takes this many times the square root of the capacity, within these bounds. That is 2% of
/// 1 MiB and 0.5% of 16 MiB, for 200 and 1,000 entries in each miniature.
const DUEL_ROOTS: usize = 20;
const DUEL_BYTES: (usize, usize) = (14 << 10, 80 << 10);

/// A cache with less to spare than this has no duel.
const LEAST_FOR_DUEL: usize = 256 << 10;

/// A miniature has at least this much, which is enough for any policy that it may have to run.
const LEAST: [usize; 2] = [6 << 10, 2 << 10];

/// The most small entries, in bytes, that a miniature of the cache's own capacity stands for. More would cost
/// time while the cache is not full. Under a limit on entries it is the second, so that any sum fits in 31 bits.
const MOST_SAMPLED: [usize; 2] = [384 << 10, 256 << 20];

/// Large entries alone fill at most one part in this many of a miniature's room.
const LARGE_PART: usize = 2;

/// The bar falls by one part in this many at a time.
const STEP: u64 = 8;

/// A real cache loses some memory to the gaps that removed and expired entries leave, and a sample is
/// larger or smaller by chance. So each lookup on which the cache differs from its own miniatures moves all
/// the miniatures' memory by a step towards agreement. The bounds are what those can explain.
const FILL_STEP: f64 = 0.001;
const FILL: (f64, f64) = (0.8, 1.1);

/// Hot keys are looked at again after this many stubs have been added, which is too few for one to leave
/// even the smallest probation, or after this many calls.
const PERIOD: (u32, u32) = (8, 4096);

/// A write that follows a miss of its key adds the first of these to the evidence that the program fills
/// the cache on a miss, up to the second, and a miss of a key that exists takes one off.
const EVIDENCE: (u8, u8) = (4, 64);

/// The keys that are remembered as lately missed.
const RECENT: usize = 32;

/// What a cache asks of its miniatures.
#[derive(Clone, Copy)]
pub struct Questions {
    pub curve: bool,
    pub duel: bool,
}

impl Questions {
    /// The miniatures of each capacity.
    fn sides(&self) -> usize {
        1 + usize::from(self.duel)
    }

    /// The memory that the answers take of a `capacity`, of which `spare` is more than the least.
    pub fn bytes(&self, capacity: usize, spare: usize) -> usize {
        if self.curve {
            (capacity / CURVE_PART).clamp(CURVE_BYTES.0, CURVE_BYTES.1 * self.sides())
        } else if self.duel && spare >= LEAST_FOR_DUEL {
            (DUEL_ROOTS * capacity.isqrt()).clamp(DUEL_BYTES.0, DUEL_BYTES.1)
        } else {
            0
        }
    }
}

/// How a call has looked a key up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookup {
    /// As an access, which the statistics count.
    Read,
    /// Without a trace, perhaps to insert the key if it is absent.
    Peek,
    /// To change or remove the entry, whatever it finds.
    Change,
}

/// What a tracker knows of the program, which a resize does not change.
#[derive(Clone, Copy, Default)]
pub struct Learnt {
    /// That the program inserts what it has missed.
    evidence: u8,
    /// The latest write's, which is the best guess for that of a load.
    time_to_live: Option<Duration>,
    /// That of the cache's own capacity.
    duel: Duel,
}

/// A set of miniatures, by their positions.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Set(u16);

impl Set {
    fn has(self, at: usize) -> bool {
        self.0 >> at & 1 == 1
    }
}

pub struct Tracker {
    /// In order of capacity. Under the default policy each capacity has a shut one and then an open one.
    miniatures: Box<[Miniature]>,
    questions: Questions,
    /// Where the duel's answer goes.
    admission: Option<Arc<Admission>>,
    time_to_idle: Option<Duration>,
    pub(super) curve: Option<Box<Curve>>,
    pub(super) learnt: Learnt,
    missed: [Name; RECENT],
    /// What the miniatures' memory is multiplied by.
    fill: f64,
    /// The stubs added and the calls seen since hot keys were last looked at.
    period: (u32, u32),
    /// The writes of keys sampled by their size since every stub was last shown to the sample.
    unswept: usize,
}

impl Tracker {
    pub(super) fn new(
        questions: Questions,
        capacity: usize,
        original: impl Fn(usize) -> Original,
    ) -> io::Result<(Self, Sample)> {
        let curve = questions.curve.then(|| Box::new(Curve::new(capacity)));
        let scales = match questions.curve {
            true => &SCALES[..],
            false => &SCALES[OWN..=OWN],
        };
        let (sides, bytes) = (questions.sides(), questions.bytes(capacity, usize::MAX));
        let each = |scale: &f64| vec![original((capacity as f64 * scale) as usize); sides];
        let originals: Vec<_> = scales.iter().flat_map(each).collect();
        // Whole pages, less half a kibibyte for the mapping's description and the reference counts.
        let boxed = size_of::<(Self, Sample)>()
            + size_of::<Curve>() * usize::from(questions.curve)
            + originals.len() * Miniature::BYTES;
        let mut rest = (bytes - boxed - Sample::bytes(bytes) - 512) & !0xfff;
        let mut memory = Region::map(rest, Pages::Small)?;
        let miniatures = (0..originals.len()).map(|at| {
            let all: f64 = originals[at..].iter().map(|it| it.bytes() as f64).sum();
            let part = (rest as f64 * originals[at].bytes() as f64 / all) as usize;
            let part = part.clamp(LEAST[sides - 1], rest);
            rest -= part;
            Miniature::new(originals[at], at % sides == 1, &mut memory, part)
        });
        let mut tracker = Self {
            miniatures: miniatures.collect::<io::Result<_>>()?,
            questions,
            admission: None,
            time_to_idle: None,
            curve,
            learnt: Learnt::default(),
            missed: [Name::default(); RECENT],
            fill: 1.0,
            period: (0, 0),
            unswept: 0,
        };

        let (own, room) = (original(capacity), tracker.miniatures[tracker.own()].room());
        // A stub counts as one entry, so a limit on those needs one bar for all.
        let is_counted = own.limits.entries < usize::MAX;
        let most = MOST_SAMPLED[usize::from(is_counted)];
        let bar = ALL as f64 * (most as f64 / own.memory as f64).min(1.0);
        let large = room / LARGE_PART * usize::from(!is_counted);
        let slope = ALL * large as u64 / own.bytes() as u64;
        let sample = Sample::new(bar as u64, slope, bytes);
        tracker.scale(&sample, Time::START);
        Ok((tracker, sample))
    }

    /// The position of the first miniature of the cache's own capacity.
    fn own(&self) -> usize {
        OWN * self.questions.sides() * usize::from(self.questions.curve)
    }

    /// Begins with what another has `learnt`, when the cache has counted `reads`.
    pub(super) fn follow(
        &mut self,
        learnt: Option<Learnt>,
        admission: &Arc<Admission>,
        reads: [u64; 2],
        to_idle: Option<Duration>,
    ) {
        (self.learnt, self.time_to_idle) = (learnt.unwrap_or_default(), to_idle);
        self.admission = self.questions.duel.then(|| Arc::clone(admission));
        self.curve.iter_mut().for_each(|it| it.before = reads);
        self.publish();
    }

    fn publish(&self) {
        if let Some(admission) = &self.admission {
            admission.set_rate(self.learnt.duel.rate as f32);
        }
    }

    fn scale(&mut self, sample: &Sample, now: Time) {
        let rate = sample.bar() as f64 / ALL as f64;
        (self.miniatures.iter_mut()).for_each(|it| it.scale(rate, self.fill, now));
    }

    /// The miniatures that `test` holds for.
    fn those(&mut self, mut test: impl FnMut(&mut Miniature) -> bool) -> Set {
        let all = self.miniatures.iter_mut().enumerate();
        Set(all.fold(0, |set, (at, it)| set | u16::from(test(it)) << at))
    }

    /// `held` is the entry's size and expiry, if the cache has it.
    pub(super) fn look_up(
        &mut self,
        sample: &Sample,
        kind: Lookup,
        name: Name,
        held: Option<(usize, Expiry)>,
        now: Time,
    ) {
        let (hashed, idle) = (Hashed::new(name), now.after_any(self.time_to_idle));
        let mut known = held.map(|it| it.0);
        let lacking = self.those(|it| {
            let size = match kind {
                Lookup::Read => it.read(&hashed, now, idle),
                _ => it.peek(&hashed, now),
            };
            known = known.or(size);
            size.is_none()
        });
        if let Some(size) = known {
            self.count(sample, kind, (held.is_some(), lacking), size, now);
        } else if name.is_below(sample.bar()) {
            self.count(sample, kind, (false, lacking), 0, now);
        }
        let is_stranger = lacking.0.count_ones() as usize == self.miniatures.len();
        // The curve must count each read on which they differ. A duel is the better for one key counting little.
        let agree = if held.is_some() {
            lacking == Set(0)
        } else {
            is_stranger
        };
        match kind != Lookup::Change && (agree || self.curve.is_none()) {
            true => sample.warm(name, held.is_some()),
            false => sample.cool(name),
        }
        // A cache that had missed would have been given the value, if that is the program's habit. An entry
        // that none has is from before they began.
        let would_fill = !agree && (self.learnt.evidence > EVIDENCE.0 || is_stranger);
        if let Some((size, expiry)) = held.filter(|_| kind != Lookup::Change && would_fill) {
            let loaded = now.after(self.learnt.time_to_live.unwrap_or_default());
            let deadline = expiry.deadline.max(loaded);
            let entry = (size, Expiry { deadline, idle });
            self.store(sample, name, entry, lacking, now);
            self.period.0 += 1;
        }
        if held.is_none() && kind != Lookup::Change {
            self.missed[name.place(RECENT)] = name;
            let evidence = &mut self.learnt.evidence;
            *evidence = evidence.saturating_sub(known.is_some().into());
        }
        self.count_call(sample);
    }

    /// Counts a lookup of an entry of `size`, by whether the cache has it and by the miniatures that do not.
    fn count(&mut self, sample: &Sample, kind: Lookup, found: (bool, Set), size: usize, now: Time) {
        let ((is_held, lacking), sides) = (found, self.questions.sides());
        let lookups = ALL as f64 / sample.bar_for(size).min(ALL) as f64;
        let pair = |first: usize| [first, first + sides - 1].map(|at| !lacking.has(at));
        let own = pair(self.own());
        let own_hits = self.learnt.duel.hits(own);
        self.learnt.duel.count(own, lookups);
        if let Some(curve) = &mut self.curve {
            let pairs = std::array::from_fn(|at| pair(at * sides));
            curve.count(pairs, own_hits, lookups, kind == Lookup::Read);
        }
        if f64::from(is_held) != own_hits {
            let step = FILL_STEP * (f64::from(is_held) - own_hits);
            self.fill = (self.fill + step).clamp(FILL.0, FILL.1);
            self.scale(sample, now);
        }
    }

    pub(super) fn write(&mut self, sample: &Sample, name: Name, entry: (usize, Expiry), now: Time) {
        let hashed = Hashed::new(name);
        let lacking = self.those(|it| it.peek(&hashed, now).is_none());
        let (missed, learnt) = (&mut self.missed[name.place(RECENT)], &mut self.learnt);
        let is_fill = *missed == name;
        if is_fill {
            *missed = Name::default();
            learnt.evidence = (learnt.evidence + EVIDENCE.0).min(EVIDENCE.1);
        }
        learnt.time_to_live = now.until(entry.1.deadline).or(learnt.time_to_live);
        // A cache that had hit would not have seen the write that follows a miss.
        let getting = if is_fill { lacking } else { Set(u16::MAX) };
        self.store(sample, name, entry, getting, now);
        match lacking {
            Set(0) => sample.warm(name, true),
            _ => self.period.0 += 1,
        }
        self.count_call(sample);
    }

    /// Writes an entry to the miniatures that are `getting` it.
    fn store(
        &mut self,
        sample: &Sample,
        name: Name,
        (size, expiry): (usize, Expiry),
        getting: Set,
        now: Time,
    ) {
        let Some(share) = sample.admit(name, size) else {
            return self.remove(sample, name, now);
        };
        let hashed = Hashed::new(name);
        for (at, miniature) in self.miniatures.iter_mut().enumerate() {
            if getting.has(at) {
                miniature.write(&hashed, (size, share), expiry, now);
            }
        }
        self.unswept += usize::from(!name.is_below(sample.bar()));
        let is_crowded = self.miniatures.iter().any(Miniature::is_crowded);
        if is_crowded || self.unswept > sample.memory() {
            self.unswept = 0;
            sample.lower_to(sample.bar() - sample.bar() / STEP * u64::from(is_crowded));
            for miniature in &mut self.miniatures {
                miniature.resample(now, |name, size| sample.admit(name, size));
            }
            self.scale(sample, now);
        }
    }

    pub(super) fn remove(&mut self, sample: &Sample, name: Name, now: Time) {
        let hashed = Hashed::new(name);
        (self.miniatures.iter_mut()).for_each(|it| it.remove(&hashed, now));
        sample.cool(name);
    }

    pub(super) fn set_deadline(&mut self, sample: &Sample, name: Name, deadline: Time, now: Time) {
        let hashed = Hashed::new(name);
        (self.miniatures.iter_mut()).for_each(|it| it.set_deadline(&hashed, deadline, now));
        sample.cool(name);
    }

    pub(super) fn clear(&mut self, sample: &Sample, now: Time) {
        self.miniatures.iter_mut().for_each(|it| it.clear(now));
        sample.lower_to(sample.bar());
        self.learnt.duel = Duel::default();
        self.publish();
        sample.cool_all();
    }

    fn count_call(&mut self, sample: &Sample) {
        self.period.1 += 1;
        if self.period.0 < PERIOD.0 && self.period.1 < PERIOD.1 {
            return;
        }
        self.period = (0, 0);
        sample.cool_all();
        let (Some(admission), own) = (&self.admission, self.own()) else {
            return;
        };
        for (at, pair) in self.miniatures.chunks_mut(2).enumerate() {
            let duel = match &mut self.curve {
                Some(curve) if 2 * at != own => &mut curve.duels[at],
                _ => &mut self.learnt.duel,
            };
            if duel.advance(pair[0].take_cachefuls().max(pair[1].take_cachefuls())) {
                pair[0].refill();
                if 2 * at == own {
                    admission.refill();
                }
            }
        }
        self.publish();
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn check(&self) {
        self.miniatures.iter().for_each(Miniature::check);
    }
}
