//! Plain transcriptions of the published algorithms, and tests that the policies match them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::{Cache, Policy};

type Key = u16;

/// A cache of keys alone. Every list is oldest first, and time is in milliseconds.
trait Textbook {
    /// The keys held, in the order that `iter` should give them.
    fn keys(&self) -> Vec<Key>;
    fn hit(&mut self, key: Key, now: u64);
    fn miss(&mut self, key: Key, now: u64);
    fn remove(&mut self, key: Key);

    fn overwrite(&mut self, key: Key, now: u64) {
        self.hit(key, now);
    }
}

fn take(list: &mut Vec<Key>, key: Key) -> bool {
    let at = list.iter().position(|&held| held == key);
    at.map(|at| list.remove(at)).is_some()
}

fn renew(list: &mut Vec<Key>, key: Key) -> bool {
    take(list, key).then(|| list.push(key)).is_some()
}

/// Puts both through the same reads, writes and removals. There are too few keys to overflow a row
/// of the ghost table, which is the one way that a policy may depart from its definition.
fn assert_agree(policy: Policy, size: usize, mut textbook: impl Textbook) {
    let clock = Arc::new(AtomicU64::new(0));
    let reading = clock.clone();
    let cache = Cache::builder(4 << 20)
        .policy(policy)
        .max_entries(size)
        .hash_seed(1)
        .clock(move || Duration::from_millis(reading.load(Relaxed)))
        .build()
        .unwrap();

    let mut rng = fastrand::Rng::with_seed(size as u64);
    let mut held = Vec::new();
    for now in 0..4_000 {
        clock.store(now, Relaxed);
        let span = rng.choice([size / 4 + 1, size + 9, size * 3 / 2 + 20]);
        let key = rng.usize(..span.unwrap()) as Key;
        let (bytes, value) = (key.to_le_bytes(), &[0; 3][..rng.usize(..3)]);
        match (held.contains(&key), rng.u8(..20)) {
            (true, 0) => {
                assert!(cache.remove(bytes));
                textbook.remove(key);
            }
            (true, 1..4) => {
                cache.insert(bytes, value).unwrap();
                textbook.overwrite(key, now);
            }
            (true, _) => {
                assert!(cache.get(bytes).is_some(), "{policy} of {size} at {now}");
                textbook.hit(key, now);
            }
            (false, _) => {
                assert!(cache.get(bytes).is_none(), "{policy} of {size} at {now}");
                cache.insert(bytes, value).unwrap();
                textbook.miss(key, now);
            }
        }
        held = textbook.keys();
        if now % 50 == 0 {
            cache.check(0);
            let keys = (cache.iter()).map(|entry| Key::from_le_bytes([entry.key[0], entry.key[1]]));
            assert_eq!(
                keys.collect::<Vec<_>>(),
                held,
                "{policy} of {size} at {now}"
            );
        }
    }
    assert!(cache.stats().evictions > 100);
}

const SIZES: [usize; 4] = [2, 7, 40, 210];

#[derive(Default)]
struct Midpoint {
    size: usize,
    most_young: usize,
    wait: u64,
    old: Vec<Key>,
    young: Vec<Key>,
    entered: HashMap<Key, u64>,
}

impl Textbook for Midpoint {
    fn keys(&self) -> Vec<Key> {
        [&self.old[..], &self.young].concat()
    }

    fn hit(&mut self, key: Key, now: u64) {
        if now - self.entered[&key] >= self.wait {
            self.remove(key);
            self.young.push(key);
        }
        if self.young.len() > self.most_young {
            self.old.push(self.young.remove(0));
        }
    }

    fn overwrite(&mut self, key: Key, now: u64) {
        renew(&mut self.old, key);
        self.hit(key, now);
    }

    fn miss(&mut self, key: Key, now: u64) {
        if self.keys().len() == self.size {
            self.old.remove(0);
        }
        self.old.push(key);
        self.entered.insert(key, now);
    }

    fn remove(&mut self, key: Key) {
        assert!(take(&mut self.old, key) || take(&mut self.young, key));
    }
}

#[test]
fn midpoint_lru_matches_its_definition() {
    for (size, (percent, wait)) in SIZES
        .into_iter()
        .zip([(37, 3), (90, 0), (5, 20), (37, 100)])
    {
        let policy = Policy::MidpointLru {
            old_share: percent as f64 / 100.0,
            promote_after: Duration::from_millis(wait),
        };
        let textbook = Midpoint {
            size,
            most_young: size * (100 - percent) / 100,
            wait,
            ..Midpoint::default()
        };
        assert_agree(policy, size, textbook);
    }
}

#[derive(Default)]
struct TwoQueue {
    size: usize,
    a1_in: Vec<Key>,
    /// A key that has come back leaves a blank.
    a1_out: Vec<Option<Key>>,
    am: Vec<Key>,
}

impl Textbook for TwoQueue {
    fn keys(&self) -> Vec<Key> {
        [&self.a1_in[..], &self.am].concat()
    }

    fn hit(&mut self, key: Key, _: u64) {
        renew(&mut self.am, key);
    }

    fn overwrite(&mut self, key: Key, _: u64) {
        assert!(renew(&mut self.am, key) || renew(&mut self.a1_in, key));
    }

    fn miss(&mut self, key: Key, _: u64) {
        let mut ghosts = self.a1_out.iter_mut();
        let ghost = ghosts.find_map(|ghost| ghost.take_if(|ghost| *ghost == key));
        if self.keys().len() == self.size {
            if self.a1_in.len() > self.size / 4 {
                self.a1_out.push(Some(self.a1_in.remove(0)));
            } else {
                self.am.remove(0);
            }
        }
        if self.a1_out.len() > self.size / 2 {
            self.a1_out.remove(0);
        }
        match ghost {
            Some(_) => self.am.push(key),
            None => self.a1_in.push(key),
        }
    }

    fn remove(&mut self, key: Key) {
        assert!(take(&mut self.a1_in, key) || take(&mut self.am, key));
    }
}

#[test]
fn two_queue_matches_the_paper() {
    for size in SIZES {
        let textbook = TwoQueue {
            size,
            ..TwoQueue::default()
        };
        assert_agree(Policy::TwoQueue, size, textbook);
    }
}

#[derive(Default)]
struct LruK {
    size: usize,
    k: usize,
    resident: Vec<Key>,
    uses: HashMap<Key, Vec<u64>>,
    evicted: Vec<Key>,
}

impl Textbook for LruK {
    fn keys(&self) -> Vec<Key> {
        let mut keys = self.resident.clone();
        keys.sort_by_cached_key(|key| {
            let uses = &self.uses[key];
            (uses.iter().nth_back(self.k - 1), uses.last())
        });
        keys
    }

    fn hit(&mut self, key: Key, now: u64) {
        self.uses.entry(key).or_default().push(now);
    }

    fn miss(&mut self, key: Key, now: u64) {
        let mut retained = self.evicted.iter().rev().take(self.resident.len());
        if !retained.any(|&evicted| evicted == key) {
            self.uses.remove(&key);
        }
        if self.resident.len() == self.size {
            let victim = self.keys()[0];
            take(&mut self.resident, victim);
            self.evicted.push(victim);
        }
        self.resident.push(key);
        self.hit(key, now);
    }

    fn remove(&mut self, key: Key) {
        take(&mut self.resident, key);
        self.uses.remove(&key);
    }
}

#[test]
fn lru_k_matches_the_paper() {
    for (size, k) in [(2, 2), (7, 8), (40, 1), (40, 3), (120, 2)] {
        let textbook = LruK {
            size,
            k: k.into(),
            ..LruK::default()
        };
        assert_agree(Policy::LruK { k }, size, textbook);
    }
}

#[test]
fn sampling_every_entry_is_exact_lru() {
    for size in SIZES {
        let lru = LruK {
            size,
            k: 1,
            ..LruK::default()
        };
        assert_agree(Policy::SampledLru { samples: u8::MAX }, size, lru);
    }
}

#[derive(Default)]
struct Lirs {
    size: usize,
    stack: Vec<Key>,
    queue: Vec<Key>,
    lir: HashSet<Key>,
}

impl Lirs {
    fn most_lir(&self) -> usize {
        self.size * 99 / 100
    }

    fn prune(&mut self) {
        let bottom = self.stack.iter().position(|key| self.lir.contains(key));
        self.stack.drain(..bottom.unwrap_or(0));
    }
}

impl Textbook for Lirs {
    fn keys(&self) -> Vec<Key> {
        let lir = self.stack.iter().filter(|key| self.lir.contains(key));
        self.queue.iter().chain(lir).copied().collect()
    }

    fn hit(&mut self, key: Key, _: u64) {
        take(&mut self.queue, key);
        if renew(&mut self.stack, key) {
            self.lir.insert(key);
        } else {
            self.stack.push(key);
            self.queue.push(key);
        }
        self.prune();
        if self.lir.len() > self.most_lir() {
            let bottom = self.stack.remove(0);
            self.lir.remove(&bottom);
            self.queue.push(bottom);
            self.prune();
        }
    }

    fn miss(&mut self, key: Key, now: u64) {
        if self.lir.len() + self.queue.len() == self.size {
            self.queue.remove(0);
        }
        if self.lir.len() < self.most_lir() && !self.stack.contains(&key) {
            self.stack.push(key);
        }
        self.hit(key, now);
    }

    fn remove(&mut self, key: Key) {
        take(&mut self.stack, key);
        take(&mut self.queue, key);
        self.lir.remove(&key);
        self.prune();
    }
}

#[test]
fn lirs_matches_the_paper_with_its_stack_and_its_pruning() {
    for size in [7, 40, 210] {
        let textbook = Lirs {
            size,
            ..Lirs::default()
        };
        assert_agree(Policy::Lirs, size, textbook);
    }
}
