//! Made-up loads, each in terms of the number of entries that the cache holds.

use fastrand::Rng;
use ringbin::Cache;

#[derive(Clone, Copy)]
pub enum Op {
    Write(u64),
    /// A read that inserts nothing on a miss.
    Read(u64),
    /// A read that inserts on a miss.
    Fetch(u64),
}

/// A kind of traffic. Its lags and sets are shares of the entries that the cache holds.
#[derive(Clone, Copy, Debug)]
pub enum Traffic {
    /// Each value is written, and read again after each of these lags.
    ReadLater(&'static [f64]),
    /// The same with one read, whose lag is anything up to this.
    ReadSometime(f64),
    /// The same with one lag, among four times as many reads of keys that were never written.
    ReadAmongStrays(f64),
    /// The same with one lag, while a tenth of the cache holds values that are written only once and
    /// read all the time.
    ReadBesideFixed(f64),
    /// Only one value in so many is ever read, after this lag.
    ReadSeldom(u64, f64),
    /// So many values are written, and then all are read.
    Batches(f64),
    /// Each key is fetched, and one in so many is fetched once more after this lag.
    FetchedAgain(u64, f64),
    /// Fetches from a window of this width, which slides along the keys.
    Drift(f64),
    /// Fetches from a set of this size, which is replaced at a stroke now and then.
    Shifts(f64),
    /// Fetches of keys whose popularity fades, with this mean age.
    Fading(f64),
    /// Conversations of eight turns, each of which reads its state and writes it back. They pause for
    /// this long on average.
    Conversations(f64),
    /// Sessions that fetch a few times at once, and come back thrice after pauses of up to this.
    Sessions(f64),
    Scan,
    /// Fetches from a set of this size, between which a scan brings three times as many new keys.
    ScanBeside(f64),
    Loop(f64),
    /// An exponent of 1, over this many keys.
    Zipf(f64),
}

impl Traffic {
    /// The operations with which about `rounds` times `entries` new values arrive, under keys from
    /// `first` on.
    pub fn ops(self, entries: u64, rounds: u64, first: u64) -> Vec<Op> {
        use Op::*;
        let (mut rng, mut ops) = (Rng::with_seed(first), Vec::new());
        let part = |share: f64| ((share * entries as f64) as u64).max(1);
        let exponential = |rng: &mut Rng, mean| part(-(1.0 - rng.f64()).ln() * mean);
        // What is to happen at each later step.
        let mut planned = vec![Vec::new(); (rounds * entries) as usize];
        for step in 0..rounds * entries {
            let key = first + step;
            let mut plan = |lag: u64, op: Op| {
                if let Some(due) = planned.get_mut((step + lag) as usize) {
                    Vec::push(due, op);
                }
            };
            match self {
                Self::ReadLater(lags) => {
                    plan(0, Write(key));
                    lags.iter().for_each(|&lag| plan(part(lag), Read(key)));
                }
                Self::ReadSometime(most) => {
                    plan(0, Write(key));
                    plan(rng.u64(..part(most)), Read(key));
                }
                Self::ReadAmongStrays(lag) => {
                    plan(0, Write(key));
                    plan(part(lag), Read(key));
                    (0..4).for_each(|_| plan(0, Read(rng.u64(..) | STRAY)));
                }
                Self::ReadBesideFixed(lag) => {
                    plan(0, Write(key));
                    plan(part(lag), Read(key));
                    plan(0, Read(first + step % part(0.1)));
                }
                Self::ReadSeldom(one_in, lag) => {
                    plan(0, Write(key));
                    if rng.u64(..one_in) == 0 {
                        plan(part(lag), Read(key));
                    }
                }
                Self::Batches(share) => {
                    plan(0, Write(key));
                    plan(part(share) - step % part(share), Read(key));
                }
                Self::FetchedAgain(one_in, lag) => {
                    plan(0, Fetch(key));
                    if rng.u64(..one_in) == 0 {
                        plan(part(lag), Fetch(key));
                    }
                }
                Self::Drift(width) => {
                    (0..6).for_each(|_| plan(0, Fetch(key + rng.u64(..part(width)))))
                }
                Self::Shifts(size) => {
                    let set = key - step % part(size);
                    (0..6).for_each(|_| plan(0, Fetch(set + rng.u64(..part(size)))));
                }
                Self::Fading(age) => {
                    (0..4).for_each(|_| plan(exponential(&mut rng, age), Fetch(key)))
                }
                Self::Conversations(pause) => {
                    plan(0, Write(key));
                    (1..8).fold(0, |lag, _| {
                        let lag = lag + exponential(&mut rng, pause);
                        plan(lag, Read(key));
                        plan(lag, Write(key));
                        lag
                    });
                }
                Self::Sessions(pause) => {
                    _ = (0..4).fold(0, |lag, _| {
                        (0..3).for_each(|more| plan(lag + more, Fetch(key)));
                        lag + rng.u64(..part(pause))
                    })
                }
                Self::Scan => plan(0, Fetch(key)),
                Self::ScanBeside(size) if step % 4 == 0 => {
                    plan(0, Fetch(first + rng.u64(..part(size))))
                }
                Self::ScanBeside(_) => plan(0, Fetch(key + entries)),
                Self::Loop(size) => plan(0, Fetch(first + step % part(size))),
                Self::Zipf(keys) => {
                    let mut rank = || (part(keys) as f64).powf(rng.f64()) as u64;
                    (0..3).for_each(|_| plan(0, Fetch(first + rank())));
                }
            }
            ops.append(&mut planned[step as usize]);
        }
        ops
    }
}

/// Marks a key that is never written, and whose reads are not counted.
const STRAY: u64 = 1 << 63;

/// A capacity, and the sizes of the values that fill it.
#[derive(Clone, Copy, Debug)]
pub enum Sizes {
    Small,
    Large,
    /// So large that most segments have one or two.
    Huge,
    /// From 64 bytes to 32 KiB, with as many values in each doubling.
    Mixed,
}

impl Sizes {
    pub const ALL: [Self; 4] = [Self::Small, Self::Large, Self::Huge, Self::Mixed];

    pub fn capacity(self) -> usize {
        match self {
            Self::Small => 1 << 20,
            Self::Large | Self::Mixed => 8 << 20,
            Self::Huge => 16 << 20,
        }
    }

    fn len_of(self, key: u64) -> usize {
        let draw = Rng::with_seed(key).f64();
        match self {
            Self::Small => 500,
            Self::Large => 7_000 + (2_000.0 * draw) as usize,
            Self::Huge => 100_000,
            Self::Mixed => (64.0 * 512_f64.powf(draw)) as usize,
        }
    }

    /// About how many values the cache holds.
    fn entries(self) -> u64 {
        let total: usize = (0..10_000).map(|key| self.len_of(key)).sum();
        (self.capacity() / 8 * 7 / (total / 10_000)) as u64
    }
}

/// One kind of traffic for a while, and then another, which is measured once the cache is warm.
#[derive(Clone, Copy, Debug)]
pub struct Load(pub Traffic, pub Traffic);

/// The cachefuls of new values for which each stage lasts.
const BEFORE: u64 = 6;
const WARMING: u64 = 6;
const MEASURED: u64 = 8;

impl Load {
    pub fn inserts_on_a_miss(self) -> bool {
        let is_fetch = |op: &Op| matches!(op, Op::Fetch(_));
        self.1.ops(10, 1, 0).iter().any(is_fetch)
    }

    /// The percentage of the measured reads that hit.
    pub fn run(self, cache: &Cache, sizes: Sizes) -> f64 {
        let (entries, value) = (sizes.entries(), [0; 100_000]);
        let replay = |ops: &[Op]| {
            let (mut hits, mut reads) = (0, 0);
            for &op in ops {
                let (Op::Write(key) | Op::Read(key) | Op::Fetch(key)) = op;
                let is_read = !matches!(op, Op::Write(_));
                let is_hit = is_read && cache.view(key.to_le_bytes(), |_| ()).is_some();
                hits += u32::from(is_hit);
                reads += u32::from(is_read && key < STRAY);
                if !is_hit && !matches!(op, Op::Read(_)) {
                    let value = &value[..sizes.len_of(key)];
                    cache.insert(key.to_le_bytes(), value).unwrap();
                }
            }
            100.0 * f64::from(hits) / f64::from(reads)
        };
        replay(&self.0.ops(entries, BEFORE, 1 << 40));
        let ops = self.1.ops(entries, WARMING + MEASURED, 2 << 40);
        let (warming, measured) =
            ops.split_at(ops.len() / (WARMING + MEASURED) as usize * WARMING as usize);
        replay(warming);
        replay(measured)
    }
}

/// The loads that the default policy's constants were chosen on.
pub const TUNED: &[Load] = {
    use Traffic::*;
    &[
        Load(Scan, ReadLater(&[0.15])),
        Load(Zipf(20.0), ReadLater(&[0.4])),
        Load(Loop(2.0), ReadLater(&[0.1, 0.3, 0.5])),
        Load(Zipf(20.0), ReadSeldom(10, 0.5)),
        Load(ReadLater(&[0.2]), ReadBesideFixed(0.2)),
        Load(Scan, Batches(0.4)),
        Load(Zipf(20.0), FetchedAgain(1, 0.25)),
        Load(Scan, FetchedAgain(1, 0.42)),
        Load(Loop(2.0), FetchedAgain(5, 0.55)),
        Load(Scan, Drift(0.6)),
        Load(Loop(2.0), Fading(0.3)),
        Load(Zipf(20.0), Conversations(0.05)),
        Load(ReadLater(&[0.3]), Loop(2.0)),
        Load(Drift(0.6), Zipf(20.0)),
        Load(Conversations(0.05), ScanBeside(0.5)),
        Load(Loop(1.5), ReadLater(&[0.25])),
        Load(Scan, ReadLater(&[0.2, 0.35])),
        Load(Zipf(10.0), ReadSometime(0.6)),
        Load(Scan, ReadAmongStrays(0.3)),
        Load(Scan, ReadSeldom(4, 0.7)),
        Load(Loop(3.0), FetchedAgain(2, 0.5)),
        Load(Zipf(10.0), FetchedAgain(10, 0.3)),
        Load(Scan, Drift(0.8)),
        Load(Zipf(10.0), Shifts(0.7)),
        Load(Scan, Sessions(0.3)),
        Load(Loop(1.5), Conversations(0.1)),
        Load(Sessions(0.3), Loop(1.5)),
        Load(Batches(0.3), Zipf(50.0)),
        Load(ReadLater(&[0.2]), ScanBeside(0.7)),
    ]
};
