//! The readers and writers, and what they find.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use ringbin::redis::NearCache;
use tokio::sync::RwLock;
use tokio::time::sleep;

use super::BOUND;
use super::history::{History, Outcome};
use crate::redis_server::{Server, wait_until};

/// A slot each: one on every primary in order, and then a second on each.
pub const TAGS: [&str; 6] = ["b", "c", "a", "f", "g", "d"];
const KEYS_PER_TAG: usize = 8;

pub struct Key {
    pub name: String,
    /// Its place in [`TAGS`].
    pub tag: usize,
    /// The near cache that writes it. With none, it changes only at a fault, straight on the
    /// server, so no later write mends a stale copy of it.
    pub writer: Option<usize>,
    /// Only such a key expires or is removed, so the loss of any other cannot pass for that.
    is_fleeting: bool,
    history: Mutex<History>,
}

impl Key {
    pub fn write_on(&self, owner: &Server) {
        let value = self.history.lock().unwrap().begin(None);
        // It may take the cluster to be down for a moment.
        wait_until(|| {
            owner
                .try_run::<()>(&format!("SET {} {value}", self.name))
                .is_ok()
        });
        self.history
            .lock()
            .unwrap()
            .end(Outcome::Acknowledged)
            .unwrap();
    }
}

#[derive(Default)]
pub struct Tally {
    pub reads: u64,
    pub writes: u64,
    pub failed_reads: u64,
    pub failed_writes: u64,
    pub stalest: Duration,
    pub violations: Vec<String>,
}

pub struct Workload {
    pub caches: Vec<NearCache>,
    pub keys: Vec<Key>,
    pub tally: Mutex<Tally>,
    /// Writers share it, so whoever holds it alone sees the keys at rest.
    pub writing: RwLock<()>,
    /// Its keys are written without a pause, so that their redirects crowd each other.
    pub busy_tag: Mutex<Option<usize>>,
    pub is_over: AtomicBool,
}

impl Workload {
    pub fn new(caches: Vec<NearCache>) -> Self {
        let key = |number| {
            let tag = number / KEYS_PER_TAG;
            let name = format!("{{{}}}{number}", TAGS[tag]);
            Key {
                history: Mutex::new(History::new(&name)),
                name,
                tag,
                writer: (number % KEYS_PER_TAG != 1).then_some(number % caches.len()),
                is_fleeting: number % 4 == 0,
            }
        };
        Self {
            keys: (0..TAGS.len() * KEYS_PER_TAG).map(key).collect(),
            caches,
            tally: Mutex::default(),
            writing: RwLock::default(),
            busy_tag: Mutex::default(),
            is_over: AtomicBool::default(),
        }
    }

    pub async fn keep_writing(self: Arc<Self>, key: usize, mut random: Rng) {
        let key = &self.keys[key];
        let Some(cache) = key.writer else { return };
        while !self.is_over.load(Relaxed) {
            let ttl = key.is_fleeting.then(|| match random.u8(..4) {
                0 => Duration::ZERO,
                _ => Duration::from_millis(random.u64(1..60)),
            });
            let is_written = self.write(cache, key, ttl).await;
            self.read(cache, &[key]).await;
            let pause = Duration::from_millis(random.u64(..80));
            let is_busy = *self.busy_tag.lock().unwrap() == Some(key.tag);
            if !(is_busy && is_written) {
                sleep(pause).await;
            }
        }
    }

    /// The keys of each reader. A miss on a silent node holds a reader up, so most have only some:
    /// those of one slot, or those that seldom miss.
    pub fn reading_lists(&self) -> Vec<Vec<usize>> {
        let list = |wanted: &dyn Fn(&Key) -> bool| {
            (0..self.keys.len())
                .filter(|&at| wanted(&self.keys[at]))
                .collect()
        };
        let by_slot = (0..TAGS.len()).map(|tag| list(&|key| key.tag == tag));
        by_slot
            .chain([list(&|key| key.writer.is_none()), list(&|_| true)])
            .collect()
    }

    pub async fn keep_reading(self: Arc<Self>, cache: usize, keys: Vec<usize>, mut random: Rng) {
        while !self.is_over.load(Relaxed) {
            let count = if random.bool() { 1 } else { random.usize(2..8) };
            let chosen: Vec<_> = (0..count)
                .map(|_| &self.keys[keys[random.usize(..keys.len())]])
                .collect();
            self.read(cache, &chosen).await;
            sleep(Duration::from_millis(1)).await;
        }
    }

    async fn write(&self, cache: usize, key: &Key, ttl: Option<Duration>) -> bool {
        let (_writing, near) = (self.writing.read().await, &self.caches[cache]);
        let value = key.history.lock().unwrap().begin(ttl);
        let result = match ttl {
            None => near.insert(&key.name, value).await,
            Some(Duration::ZERO) => near.remove(&key.name).await.map(drop),
            Some(ttl) => near.insert_with_ttl(&key.name, value, ttl).await,
        };
        let outcome = match &result {
            Ok(()) => Outcome::Acknowledged,
            Err(error) if error.may_have_written() => Outcome::MayHaveWritten,
            Err(_) => Outcome::NotWritten,
        };
        if let Err(fault) = key.history.lock().unwrap().end(outcome) {
            self.report(format!("{fault}: {} {result:?}", key.name));
        }
        let mut tally = self.tally.lock().unwrap();
        match result {
            Ok(()) => tally.writes += 1,
            Err(_) => tally.failed_writes += 1,
        }
        result.is_ok()
    }

    async fn read(&self, cache: usize, keys: &[&Key]) {
        let names: Vec<_> = keys.iter().map(|key| &key.name).collect();
        let (near, began) = (&self.caches[cache], Instant::now());
        let found = match names[..] {
            [name] => near.get(name).await.map(|value| vec![value]),
            _ => near.get_many(&names).await,
        };
        let Ok(found) = found else {
            self.tally.lock().unwrap().failed_reads += 1;
            return;
        };
        assert_eq!(found.len(), keys.len());
        self.tally.lock().unwrap().reads += keys.len() as u64;
        for (key, found) in keys.iter().zip(found) {
            let must_be_latest =
                (key.writer == Some(cache)).then_some("its own write was not read");
            self.check(key, found.as_deref(), began, must_be_latest);
        }
    }

    /// `must_be_latest` is the violation to report if the answer had been overwritten at all.
    pub fn check(
        &self,
        key: &Key,
        found: Option<&[u8]>,
        began: Instant,
        must_be_latest: Option<&str>,
    ) {
        let verdict = key.history.lock().unwrap().judge(found, began);
        let fault = match verdict {
            Err(fault) => fault.into(),
            Ok(staleness) => {
                let stale = staleness.overwritten.max(staleness.expired);
                let mut tally = self.tally.lock().unwrap();
                tally.stalest = tally.stalest.max(stale);
                match must_be_latest.filter(|_| !staleness.overwritten.is_zero()) {
                    Some(fault) => format!("{fault} (stale by {stale:?})"),
                    None if stale > BOUND => format!("beyond the bound (stale by {stale:?})"),
                    None => return,
                }
            }
        };
        let found = found.map(String::from_utf8_lossy);
        self.report(format!("{fault}: {} is {found:?}", key.name));
    }

    pub fn is_sound(&self) -> bool {
        self.tally.lock().unwrap().violations.is_empty()
    }

    pub fn report(&self, violation: String) {
        self.tally.lock().unwrap().violations.push(violation);
    }
}
