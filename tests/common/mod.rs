//! What the tests of the public API share.

#![allow(dead_code, reason = "each test program uses a part")]

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use ringbin::{Builder, Cache, Policy, RemovalCause};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Far longer than any test takes, even on a crowded machine.
pub const WATCHDOG: Duration = Duration::from_secs(60);

/// A seeded builder for each policy. Each is printed as it is taken, so a failure names it.
pub fn builders(capacity: usize) -> impl Iterator<Item = Builder> {
    policies().map(move |policy| builder(policy, capacity))
}

pub fn policies() -> impl Iterator<Item = Policy> {
    (Policy::ALL.iter().copied()).inspect(|policy| println!("under {policy}"))
}

pub fn builder(policy: Policy, capacity: usize) -> Builder {
    Cache::builder(capacity).policy(policy).hash_seed(1)
}

/// A cache with the default options for each policy.
pub fn caches(capacity: usize) -> impl Iterator<Item = Cache> {
    builders(capacity).map(|builder| builder.build().unwrap())
}

pub fn key(number: usize) -> [u8; 8] {
    (number as u64).to_le_bytes()
}

pub fn number(key: &[u8]) -> usize {
    u64::from_le_bytes(key.try_into().unwrap()) as usize
}

/// Inserts a zeroed value of `len` bytes under each of the numbered keys.
pub fn insert_all(cache: &Cache, numbers: impl IntoIterator<Item = usize>, len: usize) {
    let value = vec![0; len];
    for number in numbers {
        cache.insert(key(number), &value).unwrap();
    }
}

/// A value of `len` bytes that [`verify`] can tell from a torn one, and from another key's.
pub fn sealed(number: usize, salt: u8, len: usize) -> Vec<u8> {
    let seed = (number as u64 ^ (len as u64) << 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let pattern = seed.to_be_bytes().map(|byte| byte ^ salt);
    let mut value = pattern.repeat(len / pattern.len() + 1);
    value[0] = salt;
    value.truncate(len);
    value
}

#[track_caller]
pub fn verify(key: &[u8], value: &[u8]) {
    let salt = value.first().copied().unwrap_or_default();
    let (number, len) = (number(key), value.len());
    // Not `assert_eq`, which would print megabytes.
    assert!(
        value == sealed(number, salt, len),
        "key {number} has {len} wrong bytes"
    );
}

/// The most memory that holding `value` may keep: the pages that it lies on, and one more for what
/// is stored beside it.
pub fn pages_kept_by(value: &[u8]) -> usize {
    const PAGE: usize = if cfg!(target_arch = "x86_64") {
        4 * KIB
    } else {
        64 * KIB
    };
    (value.as_ptr().addr() % PAGE + value.len()).next_multiple_of(PAGE) + PAGE
}

/// Runs `test`, and fails if it hangs. Its threads are then left behind, as they cannot be joined.
#[track_caller]
pub fn watched(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    assert!(
        ended.recv_timeout(WATCHDOG) != Err(RecvTimeoutError::Timeout),
        "a hang"
    );
    if let Err(payload) = thread.join() {
        panic::resume_unwind(payload);
    }
}

/// Panics unless the statistics of a cache at rest agree with each other, and with a recount.
#[track_caller]
pub fn assert_adds_up(cache: &Cache) {
    let stats = cache.stats();
    let gone = stats.removals + stats.evictions + stats.expirations;
    assert_eq!(stats.inserts, stats.entries + gone);
    let sizes = cache.iter().map(|e| (e.key.len() + e.value.len()) as u64);
    let recount = sizes.fold((0, 0), |(count, sum), size| (count + 1, sum + size));
    assert_eq!((stats.entries, stats.payload_bytes), recount);
    assert_eq!(stats.entries, cache.len() as u64);
}

/// The message with which `f` panics.
#[track_caller]
pub fn panic_of<R>(f: impl FnOnce() -> R) -> String {
    let outcome = panic::catch_unwind(AssertUnwindSafe(f));
    let payload = outcome.err().expect("a panic");
    let text = payload.downcast_ref::<&str>().map(|&text| text.into());
    text.unwrap_or_else(|| *payload.downcast().expect("a message"))
}

pub type Notice = (Vec<u8>, Vec<u8>, RemovalCause);

pub fn notice(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, cause: RemovalCause) -> Notice {
    (key.as_ref().into(), value.as_ref().into(), cause)
}

/// What a cache's listener has heard.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<Notice>>>);

impl Log {
    pub fn build(builder: Builder) -> (Cache, Self) {
        let log = Self::default();
        let notices = log.0.clone();
        let builder = builder.on_removal(move |key, value, cause| {
            notices.lock().unwrap().push(notice(key, value, cause));
        });
        (builder.build().unwrap(), log)
    }

    /// The notices since this was last called.
    pub fn take(&self) -> Vec<Notice> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A clock that moves only when it is set, and counts its readings.
#[derive(Clone, Default)]
pub struct Clock(Arc<(Mutex<Duration>, AtomicUsize)>);

impl Clock {
    pub fn source(&self) -> impl Fn() -> Duration + Send + Sync + 'static {
        let state = self.0.clone();
        move || {
            state.1.fetch_add(1, Relaxed);
            *state.0.lock().unwrap()
        }
    }

    pub fn set(&self, now: Duration) {
        *self.0.0.lock().unwrap() = now;
    }

    pub fn readings(&self) -> usize {
        self.0.1.load(Relaxed)
    }
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Lets a builder's closures reach the cache that it builds, without keeping that alive.
#[derive(Clone, Default)]
pub struct Handle(Arc<OnceLock<Weak<Cache>>>);

impl Handle {
    pub fn build(&self, builder: Builder) -> Arc<Cache> {
        let cache = Arc::new(builder.build().unwrap());
        self.0.set(Arc::downgrade(&cache)).unwrap();
        cache
    }

    pub fn cache(&self) -> Arc<Cache> {
        self.0.get().and_then(Weak::upgrade).unwrap()
    }
}
