//! Seeded loads on which LRU does well: values that are looked up a while after they were written, by any
//! kind of call, among others that nobody reads.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use fastrand::Rng;
use ringbin::{Cache, Policy, Update};

const MIB: usize = 1 << 20;

static ZEROS: [u8; 4 * MIB] = [0; 4 * MIB];

/// How a value is looked up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    Get,
    GetMany,
    ContainsKey,
    Take,
    Remove,
    Update,
    GetOrLoad,
    GetOrLoadMany,
}

impl Call {
    const ALL: [Self; 8] = {
        use Call::*;
        [
            Get,
            GetMany,
            ContainsKey,
            Take,
            Remove,
            Update,
            GetOrLoad,
            GetOrLoadMany,
        ]
    };

    /// Whether the call writes the value itself, if it is absent.
    fn writes(self) -> bool {
        self >= Self::Update
    }

    fn hits(self, cache: &Cache, key: [u8; 8], value: &'static [u8]) -> bool {
        let mut hit = true;
        match self {
            Self::Get => hit = cache.get(key).is_some(),
            Self::GetMany => cache.get_many(&[key], |_, found| hit = found.is_some()),
            Self::ContainsKey => hit = cache.contains_key(key),
            Self::Take => hit = cache.take(key).is_some(),
            Self::Remove => hit = cache.remove(key),
            Self::Update => {
                let set = |old: Option<&[u8]>| {
                    hit = old.is_some();
                    Update::Set(value.into())
                };
                cache.update(key, set).unwrap();
            }
            Self::GetOrLoad => {
                cache.get_or_insert_with(key, || {
                    hit = false;
                    value
                });
            }
            Self::GetOrLoadMany => {
                let load = |keys: Vec<_>| {
                    hit = false;
                    Ok::<_, ()>(keys.into_iter().map(|key| (key, value)))
                };
                cache.get_or_load_many(&[key], load).unwrap();
            }
        }
        hit
    }
}

/// Values of one length. Times are in cachefuls.
#[derive(Clone, Copy, Debug)]
pub enum Stream {
    /// Length. Nobody looks them up.
    Unread(usize),
    /// Length, call, the one in so many that is looked up, the lookups of it, and the time between them.
    Later(usize, Call, u64, u32, f64),
    /// Length, and the share of the cache that they fill. Each is loaded in turn, again and again.
    Loop(usize, f64),
}

impl Stream {
    fn len(self) -> usize {
        let (Self::Unread(len) | Self::Later(len, ..) | Self::Loop(len, _)) = self;
        len
    }
}

#[derive(Clone, Debug)]
pub struct Load {
    pub mib: usize,
    pub segments: Option<usize>,
    /// What fills the cache beforehand: values of this length, each read so many times and never again.
    pub dead: (usize, u32),
    /// Each brings as many bytes as the others.
    pub streams: Vec<Stream>,
}

impl Load {
    pub fn generate(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (mib, segments) = [
            (1, None),
            (1, Some(1)),
            (4, None),
            (16, Some(1)),
            (16, Some(256)),
        ][rng.usize(..5)];
        // From some 30,000 values in the cache down to 64.
        let mut len = || (mib as f64 * 32.0 * 512_f64.powf(rng.f64())) as usize;
        let lens = [len(), len(), len(), len()];
        let mut streams: Vec<_> = (0..rng.usize(1..=2))
            .map(|at| {
                let (call, time) = (Call::ALL[rng.usize(..8)], 0.05 + 0.5 * rng.f64());
                let lookups = if matches!(call, Call::Take | Call::Remove) {
                    1
                } else {
                    rng.u32(1..=3)
                };
                // So that a cacheful has at least thirty lookups.
                let one_in =
                    [1, 1, 2, 10, 100][rng.usize(..5)].min((mib * MIB / lens[at] / 90).max(1));
                match rng.usize(..4) {
                    0 => Stream::Loop(lens[at], time / 2.0 + 0.05),
                    _ => Stream::Later(
                        lens[at],
                        call,
                        one_in as u64,
                        lookups,
                        time / f64::from(lookups),
                    ),
                }
            })
            .collect();
        streams.extend(rng.bool().then_some(Stream::Unread(lens[2])));
        let dead = (lens[3], rng.u32(..4));
        Self {
            mib,
            segments,
            dead,
            streams,
        }
    }

    /// An empty cache for it.
    pub fn cache(&self, policy: Policy) -> Cache {
        let builder = Cache::builder(self.mib * MIB)
            .policy(policy)
            .hash_seed(1)
            .huge_pages(false);
        let builder = self
            .segments
            .into_iter()
            .fold(builder, |it, count| it.segments(count));
        builder.build().unwrap()
    }

    /// What [`play`] gives for its streams, in a cache that is full of its dead values.
    pub fn run(&self, cache: &Cache) -> f64 {
        let dead = (0..(self.mib * MIB / cost(self.dead.0)) as u64).map(|key| (!key).to_le_bytes());
        dead.clone()
            .for_each(|key| cache.insert(key, &ZEROS[..self.dead.0]).unwrap());
        (0..self.dead.1).for_each(|_| dead.clone().for_each(|key| _ = cache.get(key)));
        play(cache, &self.streams, 0)
    }
}

/// About what a value takes of a cache.
fn cost(len: usize) -> usize {
    len + 24
}

/// The percentage of the lookups that hit in three cachefuls, after six have been written. Each `act` has
/// keys of its own.
pub fn play(cache: &Cache, streams: &[Stream], act: u64) -> f64 {
    let capacity = cache.capacity();
    // Time is in bytes brought. An event is a stream's next value, or a lookup of an earlier one.
    let firsts = (0..streams.len()).map(|stream| Reverse((0, stream, 0_u64, true)));
    let (mut events, mut rng): (BinaryHeap<_>, _) = (firsts.collect(), Rng::with_seed(1));
    // Whole turns of a long loop.
    let turn = |stream: &Stream| match *stream {
        Stream::Loop(_, share) if share > 1.0 => (3.0 / share).ceil() * share,
        _ => 3.0,
    };
    let measured = (streams.iter().map(turn).fold(0.0, f64::max) * capacity as f64) as usize;
    let (mut written, mut start, mut counts) = (0, None, [0.0; 2]);
    while let Some(Reverse((now, at, number, is_new))) = events.pop() {
        // A loop that hits writes nothing, so the wait has an end.
        let is_warm = written >= 6 * capacity || now >= 24 * capacity;
        if is_warm && now > *start.get_or_insert(now) + measured {
            break;
        }
        let (stream, key) = (streams[at], |number: u64| {
            (number << 8 | act << 4 | at as u64).to_le_bytes()
        });
        let (value, step) = (&ZEROS[..stream.len()], cost(stream.len()));
        if is_new {
            events.push(Reverse((now + step * streams.len(), at, number + 1, true)));
        }
        let (call, number) = match stream {
            Stream::Loop(_, share) => (
                Call::GetOrLoad,
                number % (share * (capacity / step) as f64) as u64,
            ),
            Stream::Later(_, call, ..) if !is_new => (call, number),
            _ => {
                written += step;
                // The first call of a loading stream is a miss like any other.
                let is_miss =
                    matches!(stream, Stream::Later(_, call, ..) if call >= Call::GetOrLoad);
                counts[0] += f64::from(is_miss && start.is_some());
                match stream {
                    Stream::Later(_, call, ..) if call.writes() => {
                        _ = call.hits(cache, key(number), value)
                    }
                    _ => cache.insert(key(number), value).unwrap(),
                }
                if let Stream::Later(_, _, one_in, lookups, time) = stream
                    && rng.u64(..one_in) == 0
                {
                    let due = |nth| now + (f64::from(nth) * time * capacity as f64) as usize;
                    events.extend((1..=lookups).map(|nth| Reverse((due(nth), at, number, false))));
                }
                continue;
            }
        };
        let hit = call.hits(cache, key(number), value);
        written += step * usize::from(!hit && call.writes());
        counts[usize::from(hit)] += f64::from(start.is_some());
    }
    100.0 * counts[1] / (counts[0] + counts[1])
}

/// Loads that programs really have, and on which a main that stays shut hits next to nothing.
pub fn ordinary() -> Vec<Load> {
    use {Call::*, Stream::*};
    let load = |mib, dead, streams: &[Stream]| Load {
        mib,
        segments: None,
        dead,
        streams: streams.to_vec(),
    };
    vec![
        // A rate limiter's counters.
        load(16, (100, 0), &[Later(100, Update, 1, 1, 0.3)]),
        load(16, (200, 0), &[Later(200, Take, 2, 1, 0.3)]),
        load(16, (200, 0), &[Later(200, ContainsKey, 2, 1, 0.3)]),
        load(16, (200, 0), &[Later(200, Get, 100, 1, 0.3)]),
        load(16, (200, 0), &[Later(200, Get, 1, 3, 1.0 / 6.0)]),
        load(
            16,
            (200, 0),
            &[Later(64 << 10, Get, 1, 1, 0.3), Unread(200)],
        ),
        load(256, (4 * MIB, 0), &[Loop(1_000, 0.5)]),
        load(64, (200, 2), &[Loop(512 << 10, 0.625)]),
    ]
}
