//! Playing the sampled calls through the miniatures, and counting where they differ.

use std::io;
use std::time::Duration;

use super::miniature::{Hashed, Miniature, Original};
use super::point::CurvePoint;
use super::sample::{ALL, Name, Sample};
use crate::memory::{Pages, Region};
use crate::time::{Expiry, Time};

/// The capacities of the points, as multiples of the cache's.
pub const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];

/// The point of the cache's own capacity.
const OWN: usize = 2;

/// The curve takes one part in this many of the capacity, within these bounds. More memory would mean
/// more samples, each of which costs time.
const PART: usize = 8;
const BYTES: (usize, usize) = (52 << 10, 512 << 10);

/// A miniature has at least this much, which is enough for any policy.
const LEAST: usize = 6 << 10;

/// The most that the miniature of the cache's own capacity stands for, so that any sum fits in 31 bits.
const MOST_SAMPLED: usize = 256 << 20;

/// Large entries alone fill at most one part in this many of a miniature's room.
const LARGE_PART: usize = 3;

/// The bar falls by one part in this many at a time.
const STEP: u64 = 8;

/// The sample forgets a large entry's key after some 4,000 newer ones, so it is reminded this often of those
/// that a miniature still has.
const SWEEP: u32 = 256;

/// A real cache loses some memory to the gaps that removed and expired entries leave. So each read on which
/// it differs from its own miniature moves all the miniatures' memory by a step towards agreement. The
/// bounds are what gaps can explain.
const FILL_STEP: f64 = 0.001;
const FILL: (f64, f64) = (0.8, 1.1);

/// Hot keys are looked at again after this many stubs have been added, which is too few for one to leave
/// even the smallest probation, or after this many calls.
const PERIOD: (u32, u32) = (8, 512);

/// A write that follows a miss of its key adds the first of these to the evidence that the program fills
/// the cache on a miss, up to the second, and a miss of a key that exists takes one off.
const EVIDENCE: (u8, u8) = (4, 64);

/// The keys that are remembered as lately missed, and as lately used.
const RECENT: usize = 64;

/// The miniatures for one capacity, and what they have counted.
pub struct Tracker {
    miniatures: [Miniature; SCALES.len()],
    /// The bar and the slope that the sample starts with.
    start: (u64, u64),
    /// How many more hits each would have had than the cache.
    gains: [f64; SCALES.len()],
    /// The cache's misses and hits when this was made.
    before: [u64; 2],
    /// As last given, since no count may fall.
    points: [CurvePoint; SCALES.len()],
    missed: [Option<Name>; RECENT],
    used: [Option<Name>; RECENT],
    /// That the program inserts what it has missed.
    evidence: u8,
    /// What the miniatures' memory is multiplied by.
    fill: f64,
    /// The latest write's, which is the best guess for that of a load.
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
    /// The stubs added and the calls seen since hot keys were last looked at.
    period: (u32, u32),
    /// The writes of keys sampled by their size since every stub was last shown to the sample.
    unswept: u32,
}

impl Tracker {
    /// The memory that the whole curve takes out of `capacity`.
    pub fn bytes(capacity: usize) -> usize {
        (capacity / PART).clamp(BYTES.0, BYTES.1)
    }

    /// For a cache of `capacity`. `original` tells what a cache of any capacity would be like. It is boxed
    /// here, so that a cache without one does not make room for it on the stack.
    #[inline(never)]
    pub fn new(capacity: usize, original: impl Fn(usize) -> Original) -> io::Result<Box<Self>> {
        let capacities = SCALES.map(|scale| (capacity as f64 * scale) as usize);
        let originals = capacities.map(original);
        // Whole pages, less a kibibyte for the mapping's description and the reference counts.
        let mut bytes = (Self::bytes(capacity) - size_of::<(Self, Sample)>() - (1 << 10)) & !0xfff;
        let mut memory = Region::map(bytes, Pages::Small)?;
        let [a, b, c, d, e] = std::array::from_fn(|at| {
            let rest: f64 = originals[at..].iter().map(|it| it.bytes() as f64).sum();
            let part = (bytes as f64 * originals[at].bytes() as f64 / rest) as usize;
            let part = part.clamp(LEAST, bytes);
            bytes -= part;
            Miniature::new(originals[at], &mut memory, part)
        });
        let (miniatures, own) = ([a?, b?, c?, d?, e?], originals[OWN]);

        let bar = ALL as f64 * (MOST_SAMPLED as f64 / own.memory as f64).min(1.0);
        // A stub counts as one entry, so a limit on those needs one bar for all.
        let large =
            miniatures[OWN].room() / LARGE_PART * usize::from(own.limits.entries == usize::MAX);
        Ok(Box::new(Self {
            miniatures,
            start: (bar as u64, ALL * large as u64 / own.bytes() as u64),
            gains: Default::default(),
            before: [0; 2],
            points: capacities.map(|capacity| CurvePoint {
                capacity,
                ..CurvePoint::default()
            }),
            missed: [None; RECENT],
            used: [None; RECENT],
            evidence: 0,
            fill: 1.0,
            time_to_live: None,
            time_to_idle: None,
            period: (0, 0),
            unswept: 0,
        }))
    }

    /// Begins when the cache has counted `reads`.
    pub(super) fn begin(&mut self, sample: &Sample, reads: [u64; 2], to_idle: Option<Duration>) {
        (self.before, self.time_to_idle) = (reads, to_idle);
        sample.restart(self.start.0, self.start.1);
        self.scale(sample, Time::START);
    }

    /// Takes the place of `self`, and keeps what that has learnt of the program.
    pub(super) fn restart(&mut self, new: Self, sample: &Sample, reads: [u64; 2]) {
        let old = std::mem::replace(self, new);
        self.evidence = old.evidence;
        self.begin(sample, reads, old.time_to_idle);
    }

    fn scale(&mut self, sample: &Sample, now: Time) {
        let rate = sample.bar() as f64 / ALL as f64;
        self.miniatures
            .iter_mut()
            .for_each(|it| it.scale(rate, self.fill, now));
    }

    /// `held` is the entry's size and expiry, if the cache has it.
    pub(super) fn read(
        &mut self,
        sample: &Sample,
        name: Name,
        held: Option<(usize, Expiry)>,
        now: Time,
    ) {
        let hashed = Hashed::new(name);
        let idle = now.after_any(self.time_to_idle);
        let sizes = self
            .miniatures
            .each_mut()
            .map(|it| it.read(&hashed, now, idle));
        let known = held.map(|it| it.0).or(sizes.into_iter().flatten().next());
        if let Some(size) = known {
            let stands_for = ALL as f64 / sample.bar_for(size).min(ALL) as f64;
            let own = f64::from(sizes[OWN].is_some());
            if held.is_some() != sizes[OWN].is_some() {
                let step = if held.is_some() {
                    FILL_STEP
                } else {
                    -FILL_STEP
                };
                self.fill = (self.fill + step).clamp(FILL.0, FILL.1);
                self.scale(sample, now);
            }
            for (gain, found) in self.gains.iter_mut().zip(sizes) {
                *gain += stands_for * (f64::from(found.is_some()) - own);
            }
        }

        let lacking = sizes.map(|size| size.is_none());
        match held {
            None => {
                sample.cool(name);
                self.missed[name.place(RECENT)] = Some(name);
                self.evidence = self.evidence.saturating_sub(known.is_some().into());
            }
            Some(_) if !lacking.contains(&true) => self.warm(sample, name),
            // A cache that had missed would have been given the value, if that is the program's habit. An entry
            // that none has is from before they began.
            Some((size, expiry)) if self.evidence > EVIDENCE.0 || !lacking.contains(&false) => {
                let deadline = expiry
                    .deadline
                    .max(now.after(self.time_to_live.unwrap_or_default()));
                self.store(
                    sample,
                    name,
                    (size, Expiry { deadline, idle }),
                    lacking,
                    now,
                );
                self.period.0 += 1;
            }
            Some(_) => {}
        }
        self.count_call(sample);
    }

    pub(super) fn write(&mut self, sample: &Sample, name: Name, entry: (usize, Expiry), now: Time) {
        let hashed = Hashed::new(name);
        let lacking = self.miniatures.each_ref().map(|it| !it.has(&hashed, now));
        let is_fill = self.missed[name.place(RECENT)]
            .take_if(|it| *it == name)
            .is_some();
        self.evidence = (self.evidence + EVIDENCE.0 * u8::from(is_fill)).min(EVIDENCE.1);
        self.time_to_live = now.until(entry.1.deadline).or(self.time_to_live);
        // A cache that had hit would not have seen the write that follows a miss.
        self.store(
            sample,
            name,
            entry,
            lacking.map(|lacks| lacks || !is_fill),
            now,
        );
        match lacking.contains(&true) {
            true => self.period.0 += 1,
            false => self.warm(sample, name),
        }
        self.count_call(sample);
    }

    /// Writes an entry to the miniatures that `get` it.
    fn store(
        &mut self,
        sample: &Sample,
        name: Name,
        (size, expiry): (usize, Expiry),
        get: [bool; SCALES.len()],
        now: Time,
    ) {
        let Some(share) = sample.admit(name, size) else {
            return self.remove(sample, name, now);
        };
        let hashed = Hashed::new(name);
        for (miniature, _) in self.miniatures.iter_mut().zip(get).filter(|it| it.1) {
            miniature.write(&hashed, (size, share), expiry, now);
        }
        self.unswept += u32::from(!name.is_below(sample.bar()));
        let is_crowded = self.miniatures.iter().any(Miniature::is_crowded);
        if is_crowded || self.unswept > SWEEP {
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
        self.miniatures
            .iter_mut()
            .for_each(|it| it.remove(&hashed, now));
        sample.cool(name);
    }

    pub(super) fn set_deadline(&mut self, sample: &Sample, name: Name, deadline: Time, now: Time) {
        let hashed = Hashed::new(name);
        self.miniatures
            .iter_mut()
            .for_each(|it| it.set_deadline(&hashed, deadline, now));
        sample.cool(name);
    }

    pub(super) fn clear(&mut self, sample: &Sample, now: Time) {
        self.miniatures.iter_mut().for_each(|it| it.clear(now));
        sample.cool_all();
    }

    /// Every miniature has a key that has just been used. After a second such use, more teach them little.
    fn warm(&mut self, sample: &Sample, name: Name) {
        if self.used[name.place(RECENT)].replace(name) == Some(name) {
            sample.set_hot(name);
        }
    }

    fn count_call(&mut self, sample: &Sample) {
        self.period.1 += 1;
        if self.period.0 >= PERIOD.0 || self.period.1 >= PERIOD.1 {
            (self.period, self.used) = ((0, 0), [None; RECENT]);
            sample.cool_all();
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn check(&self) {
        self.miniatures.iter().for_each(Miniature::check);
    }

    pub(super) fn points(&mut self, reads: [u64; 2]) -> Vec<CurvePoint> {
        let [misses, hits] = [0, 1].map(|at| reads[at].wrapping_sub(self.before[at]));
        let all = hits.saturating_add(misses);
        for (point, gain) in self.points.iter_mut().zip(self.gains) {
            let estimate = hits.saturating_add_signed(gain.round() as i64);
            point.hits = estimate
                .min(all.saturating_sub(point.misses))
                .max(point.hits);
            point.misses = all.saturating_sub(point.hits).max(point.misses);
        }
        self.points.to_vec()
    }
}
