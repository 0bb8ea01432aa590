//! One segment of stubs, which behaves as a whole cache of some capacity does.

use std::io;
use std::sync::Arc;

use super::sample::Name;
use crate::memory::Region;
use crate::policy::{Admission, AnyPolicy, Policy};
use crate::segment::{Context, Limits, Segment};
use crate::store::{Hash, Hasher, Index, Key, LINE, Layout, NewRecord, STUB_KEY, Usage};
use crate::time::{Expiry, Time};

const HAS_TIME: &str = "a call that has the time";

/// Probation's ring, in percent. Its share is one of the sizes, and it may take a quarter of the stubs
/// to make that up.
const PROBATION: usize = 12;

/// The percentage of its memory that a miniature fills. Beyond that it would evict for its own room.
const FILL: usize = 80;

/// What a large entry takes beside its key and value: its record, its extent's header and padding, and
/// its block's description.
const LARGE_OVERHEAD: usize = 25 + 32 + 40 + 32;

/// About how much of their memory large entries fill. The rest is gaps, idle pages and rings that wait.
const HEAP_FILL: f64 = 0.88;

/// The cache that a miniature is of.
#[derive(Clone, Copy)]
pub struct Original {
    pub policy: Policy,
    /// What it has for its entries and their index.
    pub memory: usize,
    pub max_entry: usize,
    pub largest_inline: usize,
    pub limits: Usage,
    pub evict_to: f64,
}

impl Original {
    /// The sum of sizes that it could hold.
    pub fn bytes(&self) -> usize {
        self.memory.min(self.limits.payload)
    }
}

/// What entries take of an original.
#[derive(Clone, Copy)]
struct Costs {
    original: Original,
    /// The bytes of index for each entry, there as in the miniature.
    slot_bytes: f64,
    layout: Layout,
}

impl Costs {
    /// The memory that an entry of `size` takes, or as large a part of that as it takes of `max_payload`.
    fn of(&self, size: usize, expiry: Expiry) -> f64 {
        let Original {
            memory,
            largest_inline,
            limits,
            ..
        } = self.original;
        let held = match size > largest_inline {
            true => (size + LARGE_OVERHEAD) as f64 / HEAP_FILL,
            false => self.layout.ring_for(NewRecord::len_for(size, expiry)) as f64,
        };
        (held + self.slot_bytes).max(size as f64 * memory as f64 / limits.payload as f64)
    }
}

pub struct Miniature {
    segment: Segment,
    admission: Arc<Admission>,
    costs: Costs,
    /// How much has been added since that was last asked.
    cachefuls: f64,
}

/// Names are hashes already, so no seed is better than another.
fn hasher() -> Hasher {
    Hasher::new(0)
}

/// A name with the hash that the miniatures find it by.
pub struct Hashed([u8; STUB_KEY], Hash);

impl Hashed {
    pub fn new(name: Name) -> Self {
        Self(name.to_bytes(), hasher().hash(&name.to_bytes()))
    }

    fn key(&self) -> Key<'_> {
        Key {
            bytes: &self.0,
            hash: self.1,
        }
    }
}

fn at(now: Time) -> Context<'static> {
    Context {
        now,
        removals: None,
    }
}

impl Miniature {
    /// The memory that each takes beside what it is given.
    pub const BYTES: usize = size_of::<(Self, Admission, [usize; 2])>();

    /// One that takes `bytes`, most of them from `memory`. It must be [scaled](Self::scale) before use.
    pub fn new(
        original: Original,
        is_open: bool,
        memory: &mut Region,
        bytes: usize,
    ) -> io::Result<Self> {
        let admission = Arc::<Admission>::default();
        admission.set_rate(is_open.into());
        let policy = AnyPolicy::new(original.policy, &admission)?;
        let needs = policy.requirements();
        let len = (bytes - needs.heap_bytes) / LINE * LINE;
        let layout = Layout::new(
            len,
            needs.extras,
            needs.probation.min(1) * PROBATION,
            4 << 10,
        );
        let limits = Limits {
            most: Usage::default(),
            share: Usage::default(),
            evict_to: 1.0,
        };
        let region = memory.split_to(len);
        Ok(Self {
            segment: Segment::new((region, layout), policy, hasher(), limits, 0),
            costs: Costs {
                original,
                slot_bytes: Index::entry_bytes(needs.extras),
                layout,
            },
            admission,
            cachefuls: 0.0,
        })
    }

    /// Gives it `rate` of the original's limits, and of the part of its memory that it can `fill`.
    pub fn scale(&mut self, rate: f64, fill: f64, now: Time) {
        let Original { memory, limits, .. } = self.costs.original;
        let part = |whole: usize| ((whole as f64 * rate).round() as usize).max(1);
        let most = Usage {
            entries: if limits.entries < usize::MAX {
                part(limits.entries)
            } else {
                usize::MAX
            },
            payload: part((memory as f64 * fill) as usize),
        };
        (self.segment.limits.most, self.segment.limits.share) = (most, most);
        self.segment.honour_limits(Usage::default(), &mut at(now));
    }

    /// The stubs that it has room for, if they have no deadlines.
    pub fn room(&self) -> usize {
        let len = NewRecord::stub(&Default::default(), 0, 0, Expiry::NEVER).len();
        (self.usable() as f64 / (len as f64 + self.costs.slot_bytes)) as usize
    }

    fn usable(&self) -> usize {
        self.segment.store().len() / 100 * FILL
    }

    pub fn is_crowded(&self) -> bool {
        let store = self.segment.store();
        store.live() + (store.usage().entries as f64 * self.costs.slot_bytes) as usize
            > self.usable()
    }

    /// Reads a key, and gives the size of its entry.
    pub fn read(&mut self, name: &Hashed, now: Time, idle: Time) -> Option<usize> {
        let found = self.segment.hit(name.key(), now, idle).expect(HAS_TIME);
        found.map(|(at, _)| self.segment.store().record(at).entry_size())
    }

    /// Like [`read`](Self::read), but leaves no trace.
    pub fn peek(&self, name: &Hashed, now: Time) -> Option<usize> {
        let found = self.segment.find(name.key(), now).expect(HAS_TIME);
        found.map(|(_, stub)| stub.entry_size())
    }

    pub fn refill(&self) {
        self.admission.refill();
    }

    pub fn take_cachefuls(&mut self) -> f64 {
        std::mem::take(&mut self.cachefuls)
    }

    /// Stores an entry of `size` that counts as `share` of one.
    pub fn write(&mut self, name: &Hashed, (size, share): (usize, f64), expiry: Expiry, now: Time) {
        // Only the limits evict in batches, and memory does not.
        let (original, entries) = (self.costs.original, self.segment.store().usage().entries);
        let limits = &mut self.segment.limits;
        let is_limited =
            original.limits.payload < original.memory || entries >= limits.most.entries;
        limits.evict_to = if is_limited { original.evict_to } else { 1.0 };

        let weight = STUB_KEY.max((self.costs.of(size, expiry) * share) as usize);
        if size <= original.max_entry && weight <= limits.most.payload {
            let part =
                (weight as f64 / limits.most.payload as f64).max(1.0 / limits.most.entries as f64);
            let stub = NewRecord::stub(&name.0, weight, size, expiry);
            let replaced = self.segment.counts.replacements;
            self.segment
                .insert(name.1, &stub, &mut at(now))
                .expect(HAS_TIME);
            self.cachefuls += part * f64::from(self.segment.counts.replacements == replaced);
        } else {
            self.remove(name, now);
        }
    }

    pub fn set_deadline(&mut self, name: &Hashed, deadline: Time, now: Time) {
        if let Some((_, old)) = self.segment.find(name.key(), now).expect(HAS_TIME) {
            let expiry = Expiry {
                deadline,
                ..old.expiry()
            };
            let stub = NewRecord::stub(&name.0, old.payload(), old.entry_size(), expiry);
            self.segment
                .insert(name.1, &stub, &mut at(now))
                .expect(HAS_TIME);
        }
    }

    pub fn remove(&mut self, name: &Hashed, now: Time) {
        self.segment
            .remove(name.key(), &mut at(now), |_| ())
            .expect(HAS_TIME);
    }

    /// Makes each entry count as the share that `share` gives for its name and size, or else removes it.
    pub fn resample(&mut self, now: Time, share: impl Fn(Name, usize) -> Option<f64>) {
        let costs = self.costs;
        self.segment.reweigh(&mut at(now), |stub| {
            let share = share(Name::from_bytes(stub.key), stub.entry_size())?;
            Some(
                stub.payload()
                    .min((costs.of(stub.entry_size(), stub.expiry()) * share) as usize),
            )
        });
    }

    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        self.segment.check();
    }

    pub fn clear(&mut self, now: Time) {
        self.segment.clear(&mut at(now));
    }
}
