//! A random configuration, so small that its rings wrap and evict all the time.

use std::cell::OnceCell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;

use super::choices::Choices;
use super::life::{Due, Life, after};
use super::op::Op;
use crate::store::Hasher;
use crate::{Builder, Cache, Policy, RemovalCause};

/// Hash bits to keep: none; only the segment's; only the tag's; all but the tag's; a few of each.
const MASKS: [u64; 5] = [0, !0 << 40, 0xff << 32, !(0xff << 32), 0x0103_e000_0000];

/// About the least that leaves room for a heap. Runs have capacities on both sides of it.
const HEAP_ROOM: usize = 10 << 10;

/// What the curve takes of any capacity here.
const CURVE_ROOM: usize = 52 << 10;

/// What a listener was told.
#[derive(Debug, PartialEq)]
pub struct Notice {
    pub key: Bytes,
    pub value: Bytes,
    pub cause: RemovalCause,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub policy: Policy,
    pub segments: usize,
    pub max_entries: Option<usize>,
    pub max_payload: Option<usize>,
    /// `evict_to`, in percent.
    pub evict_to: usize,
    pub to_live: Option<Duration>,
    pub to_idle: Option<Duration>,
    pub mask: Option<u64>,
    /// The size above which entries go to the heap, if the cache is to have one however tiny.
    pub largest_inline: Option<usize>,
    /// Whether the run makes loading calls, and whether it saves and restores.
    pub loads: bool,
    pub saves: bool,
    pub refresh_window: Option<Duration>,
    pub tracks_curve: bool,
    seed: u64,
    origin: Duration,
    least_steps: OnceCell<usize>,
    /// The clock's reading, in milliseconds after `origin`.
    pub clock: Arc<AtomicU64>,
}

/// Gives other parameters, half of the time, to a policy that has any.
fn vary(mut policy: Policy, choices: &mut Choices) -> Policy {
    match &mut policy {
        Policy::MidpointLru {
            old_share,
            promote_after,
        } if choices.one_in(2) => {
            *old_share = choices.within(1..=99) as f64 / 100.0;
            *promote_after =
                choices.pick(&[Duration::ZERO, Duration::from_millis(5), Duration::MAX]);
        }
        Policy::SampledLru { samples } if choices.one_in(2) => {
            *samples = choices.pick(&[1, 2, 17, u8::MAX]);
        }
        Policy::LruK { k } if choices.one_in(2) => *k = choices.within(1..=8) as u8,
        _ => {}
    }
    policy
}

impl Setup {
    pub fn choose(policy: Policy, choices: &mut Choices) -> Self {
        let segments = choices.pick(&[1, 1, 2, 4, 8]);
        let lifetime = |c: &mut Choices| Duration::from_millis(c.within(0..=250) as u64);
        Self {
            policy: vary(policy, choices),
            segments,
            max_entries: choices.maybe(4, |c| c.within(segments..=120)),
            max_payload: choices.maybe(4, |c| c.within(segments..=6_000)),
            evict_to: choices.maybe(2, |c| c.within(1..=100)).unwrap_or(100),
            to_live: choices.maybe(5, lifetime),
            to_idle: choices.maybe(5, lifetime),
            mask: choices.maybe(6, |c| c.pick(&MASKS)),
            largest_inline: choices.maybe(2, |c| c.pick(&[8, 60])),
            loads: false,
            saves: false,
            refresh_window: None,
            tracks_curve: false,
            seed: choices.within(0..=255) as u64,
            origin: choices.pick(&[Duration::ZERO, Duration::new(1 << 62, 999_999)]),
            least_steps: OnceCell::new(),
            clock: Arc::default(),
        }
    }

    /// Like [`choose`](Self::choose), but it may also have loads, snapshots and the curve.
    pub fn choose_widely(policy: Policy, choices: &mut Choices) -> Self {
        let setup = Self::choose(policy, choices);
        let windows = [0, 5, 20, 40, 40, 100, 1 << 30, 1 << 40].map(Duration::from_millis);
        Self {
            loads: !choices.one_in(3),
            saves: choices.one_in(4),
            refresh_window: choices.maybe(2, |c| c.pick(&windows)),
            tracks_curve: choices.one_in(6),
            ..setup
        }
    }

    /// The life of an entry that is written at `now`, with `ttl` if it has one of its own.
    pub fn life(&self, now: u128, ttl: Option<Duration>) -> Life {
        let mut life = Life {
            deadline: after(now, ttl.or(self.to_live)),
            idle: after(now, self.to_idle),
            refresh: Due::InWindow,
        };
        if life.ends_within(self.refresh_window, now) {
            life.refresh = Due::Never;
        }
        life
    }

    /// A resize that works.
    pub fn choose_resize(&self, choices: &mut Choices, cache: &Cache) -> Op {
        Op::Resize(self.choose_capacity(choices) + cache.fixed_bytes())
    }

    pub fn segment_of(&self, key: &[u8]) -> usize {
        let mut hasher = Hasher::new(self.seed);
        hasher.mask = self.mask.unwrap_or(u64::MAX);
        hasher.hash(key).segment(self.segments)
    }

    /// A capacity that builds, from about the least to a few hundred entries for each segment.
    pub fn choose_capacity(&self, choices: &mut Choices) -> usize {
        const STEP: usize = 256;
        let curve = CURVE_ROOM * usize::from(self.tracks_curve);
        let bytes = |steps: usize| steps * STEP * self.segments + curve;
        // From below, since a refusal maps no memory.
        let builds = |&steps: &usize| self.builder(bytes(steps)).build().is_ok();
        let least = *self
            .least_steps
            .get_or_init(|| (1..64).find(builds).unwrap());
        let most_extra = choices.pick(&[500, 4_000, 16_000]);
        let lends = self.largest_inline.is_some() && !choices.one_in(5);
        let heap = if lends {
            // A segment that lends keeps a larger index than the least, by up to twice what the least takes.
            HEAP_ROOM + 2 * (bytes(least) - curve)
        } else {
            0
        };
        // A larger capacity may have more slots for readers, which the least has no room for.
        bytes(least) + STEP * usize::from(self.tracks_curve) + heap + choices.within(0..=most_extra)
    }

    /// A cache, and what its listener hears if it `listens`.
    pub fn build(&self, capacity: usize, listens: bool) -> (Cache, mpsc::Receiver<Notice>) {
        let (sender, notices) = mpsc::channel();
        let mut builder = self.builder(capacity);
        if listens {
            builder = builder.on_removal(move |key, value, cause| {
                let [key, value] = [key, value].map(Bytes::copy_from_slice);
                sender.send(Notice { key, value, cause }).unwrap();
            });
        }
        (builder.build().unwrap(), notices)
    }

    pub fn builder(&self, capacity: usize) -> Builder {
        fn with<T>(builder: Builder, option: Option<T>, set: fn(Builder, T) -> Builder) -> Builder {
            option.into_iter().fold(builder, set)
        }
        let (origin, clock) = (self.origin, self.clock.clone());
        let builder = Cache::builder(capacity)
            .policy(self.policy)
            .segments(self.segments)
            .evict_to(self.evict_to as f64 / 100.0)
            .track_curve(self.tracks_curve)
            .hash_seed(self.seed)
            .clock(move || origin + Duration::from_millis(clock.load(Relaxed)));
        let builder = with(builder, self.max_entries, Builder::max_entries);
        let builder = with(builder, self.max_payload, Builder::max_payload);
        let builder = with(builder, self.to_live, Builder::time_to_live);
        let builder = with(builder, self.to_idle, Builder::time_to_idle);
        let builder = with(builder, self.refresh_window, Builder::refresh_ahead);
        let builder = with(builder, self.largest_inline, Builder::miniature);
        with(builder, self.mask, Builder::hash_mask)
    }
}
