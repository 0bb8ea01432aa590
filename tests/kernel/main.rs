//! The capacity holds as the kernel counts it: with huge pages, with locked pages, and where the system
//! will not take pages back.
//!
//! This is a program of its own, and runs one test at a time, because the kernel's count of huge pages
//! is for the whole system. Run it with `--nocapture` to see the ratios.

#![cfg(all(target_os = "linux", target_pointer_width = "64"))]

mod heap;
mod system;

use std::io::{self, Write};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{env, thread};

use ringbin::Cache;

use crate::system::{Count, resident};

const CAPACITY: usize = 256 << 20;
const BOUND: f64 = 1.03;
const SWING: [usize; 5] = [1_000, 20_000, 200, 1_000_000, 1_000];

const CHILD: &str = "RINGBIN_TEST_ALONE";
static TURN: Mutex<()> = Mutex::new(());

/// Runs the present test again in a process of its own. Gives its report if it fails.
fn run_child() -> Result<(), String> {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--nocapture", "--exact", thread::current().name().unwrap()]);
    // Otherwise glibc keeps large freed blocks for later, and they would count as ours.
    command.env("MALLOC_MMAP_THRESHOLD_", "131072");
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.env(CHILD, "").spawn().unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() {
        if start.elapsed() > Duration::from_secs(90) {
            child.kill().and_then(|()| child.wait()).unwrap();
            panic!("it hangs");
        }
        thread::sleep(Duration::from_millis(10));
    }
    let output = child.wait_with_output().unwrap();
    let [report, notes] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    if !report.contains("ok. 1 passed") {
        return Err(format!("{report}{notes}"));
    }
    match notes.strip_prefix("skipped ") {
        Some(_) => io::stderr().write_all(notes.as_bytes()).unwrap(),
        None => eprint!("{notes}"),
    }
    Ok(())
}

/// Writes past the harness, which would hide the message of a test that passes.
fn skip(reason: &str) {
    let thread = thread::current();
    let _ = writeln!(io::stderr(), "skipped {}: {reason}", thread.name().unwrap());
}

fn alone(test: impl FnOnce()) {
    if env::var_os(CHILD).is_some() {
        return test();
    }
    let _turn = TURN.lock();
    run_child().unwrap_or_else(|report| panic!("{report}"));
}

/// As [`alone`]. If other programs may have added to the count, it has three tries, and if it misses
/// the bound in all, it fails unless the count is seen to move by itself after each.
fn alone_with_huge_pages(test: impl FnOnce(Count)) {
    let Some(count) = Count::best() else {
        return skip("the kernel does not count huge pages of 2 MiB");
    };
    if count == Count::Own || env::var_os(CHILD).is_some() {
        return alone(|| test(count));
    }
    let _turn = TURN.lock();
    let mut undisturbed = None;
    for _ in 0..3 {
        let Err(report) = run_child() else { return };
        assert!(report.contains("times the capacity"), "{report}");
        if !system::others_use_huge_pages() {
            undisturbed = Some(report);
        }
    }
    match undisturbed {
        Some(report) => panic!("{report}"),
        None => skip("other programs keep changing the count of huge pages"),
    }
}

/// Writes to a cache, checks what it reads back, and keeps the most memory that it has seen.
struct Load {
    measure: Box<dyn Fn() -> usize>,
    baseline: usize,
    most: usize,
    next: usize,
    /// Each value is a slice of this.
    noise: Vec<u8>,
    /// A longer value may be refused, as when a cache has no heap.
    longest_sure: usize,
}

impl Load {
    fn new(measure: impl Fn() -> usize + 'static) -> Self {
        let mut noise = vec![0; 1 << 20];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        Self {
            baseline: measure(),
            measure: Box::new(measure),
            most: 0,
            next: 0,
            noise,
            longest_sure: usize::MAX,
        }
    }

    fn value(&self, number: usize, len: usize) -> &[u8] {
        &self.noise[number % 40_009..][..len]
    }

    fn sample(&mut self) {
        self.most = (self.measure)()
            .saturating_sub(self.baseline)
            .max(self.most);
    }

    /// Writes `bytes` in values of `len`, with a sample for each eighth of the capacity.
    fn write(&mut self, cache: &Cache, bytes: usize, len: usize) {
        let (first, period) = (self.next, cache.capacity() / 8 / len);
        self.next += bytes / len;
        let key = |number: usize| [number, len].map(usize::to_le_bytes).concat();
        for number in first..self.next {
            match cache.insert(key(number), self.value(number, len)) {
                // Values that nobody reads would not displace the old ones.
                Ok(()) => (0..2).for_each(|_| {
                    assert!(cache.get(key(number)).unwrap() == self.value(number, len));
                }),
                Err(error) => assert!(len > self.longest_sure, "{len}: {error}"),
            }
            if (number - first) % period == 0 {
                self.sample();
            }
        }
        self.sample();
        for ringbin::Entry { key, value, .. } in cache.iter() {
            let [number, len] = [0, 1].map(|at| usize::from_le_bytes(key.as_chunks().0[at]));
            assert!(value == self.value(number, len), "a wrong value");
        }
    }

    /// Checks the samples since the last check, and one more.
    #[track_caller]
    fn check(&mut self, cache: &Cache, bound: f64, stage: &str) {
        self.sample();
        let ratio = std::mem::take(&mut self.most) as f64 / cache.capacity() as f64;
        eprintln!("{stage}: {ratio:.4}");
        assert!(ratio <= bound, "{stage}: {ratio:.4} times the capacity");
    }

    fn swing(&mut self, cache: &Cache) {
        for len in SWING {
            // The shortest take long, and fewer of them still change the index.
            let bytes = cache.capacity() / if len < 1_000 { 8 } else { 1 };
            self.write(cache, bytes, len);
            self.check(cache, BOUND, &format!("values of {len}"));
        }
    }

    /// Shrinks a full cache, clears it and grows it again. `cleared` bounds it after the `clear`.
    fn resize_and_clear(&mut self, cache: &Cache, cleared: f64) {
        let capacity = cache.capacity();
        cache.resize(capacity / 2).unwrap();
        self.check(cache, BOUND, "shrunk");
        self.write(cache, capacity / 2, 20_000);
        self.check(cache, BOUND, "shrunk and written");
        let keys: Vec<_> = cache.keys().step_by(9).collect();
        cache.clear();
        assert_eq!(cache.iter().next(), None);
        assert!(!keys.into_iter().any(|key| cache.contains_key(key)));
        self.check(cache, cleared, "cleared");
        cache.resize(capacity).unwrap();
        self.write(cache, capacity, 20_000);
        self.check(cache, BOUND, "grown and written");
    }
}

/// Gives a full cache, unless the system did not put most of it in huge pages.
fn full_of_huge_pages(count: Count, from_the_start: bool) -> Option<(Cache, Load)> {
    let mut load = Load::new(move || count.held());
    let cache = match from_the_start {
        true => Cache::builder(CAPACITY).huge_pages(true).build().unwrap(),
        false => Cache::new(CAPACITY).unwrap(),
    };
    load.write(&cache, CAPACITY, 1_000);
    if system::resident_huge() < CAPACITY / 2 {
        skip("the system gave too few huge pages");
        return None;
    }
    let is_counted = load.most > CAPACITY * 3 / 4;
    assert!(
        is_counted,
        "a full cache reads under 0.75 times the capacity"
    );
    load.check(&cache, BOUND, "full");
    Some((cache, load))
}

#[test]
fn clearing_frees_huge_pages() {
    alone_with_huge_pages(|count| {
        if let Some((cache, mut load)) = full_of_huge_pages(count, false) {
            cache.clear();
            load.check(&cache, 0.1, "cleared");
        }
    });
}

fn swing_in_huge_pages(from_the_start: bool) {
    alone_with_huge_pages(|count| {
        if let Some((cache, mut load)) = full_of_huge_pages(count, from_the_start) {
            for (capacities, len) in [(2, 1_000), (3, 20_000), (3, 1_000_000)] {
                load.write(&cache, capacities * CAPACITY, len);
                load.check(&cache, BOUND, &format!("values of {len}"));
                let is_new = |entry: &ringbin::Entry| entry.value.len() == len;
                let new = cache.iter().filter(is_new).count() * len;
                assert!(new > CAPACITY / 2, "only {new} bytes have moved");
            }
        }
    });
}

#[test]
fn huge_pages_stay_within_the_capacity_as_sizes_swing() {
    swing_in_huge_pages(false);
}

#[test]
fn huge_pages_from_the_start_stay_within_the_capacity_as_sizes_swing() {
    swing_in_huge_pages(true);
}

fn swing_while_locked(flags: i32, locks_first: bool) {
    alone(|| {
        if !system::may_lock(16 * CAPACITY) {
            return skip("the process may not lock so much memory");
        }
        // This makes the stacks resident, so that they are in the baseline.
        system::lock_all(flags);
        if !locks_first {
            system::unlock_all();
        }
        let mut load = Load::new(resident);
        let cache = Cache::new(CAPACITY).unwrap();
        if !locks_first {
            load.write(&cache, CAPACITY / 2, 1_000);
            system::lock_all(flags);
        }
        load.write(&cache, 20_000, 20_000);
        load.check(&cache, BOUND, "one large value");
        load.swing(&cache);
        // What was unlocked to be given back has been locked again.
        assert!(system::locked() >= resident() / 100 * 99);
        load.resize_and_clear(&cache, 0.1);
        assert!(cache.len() * 20_000 > CAPACITY * 3 / 4);
    });
}

#[test]
fn locked_memory_stays_within_the_capacity() {
    swing_while_locked(0, true);
}

#[test]
fn memory_locked_on_fault_stays_within_the_capacity() {
    swing_while_locked(libc::MCL_ONFAULT, true);
}

#[test]
fn memory_locked_before_the_first_large_value_stays_within_the_capacity() {
    swing_while_locked(0, false);
}

/// With a `len`, the cache is full of such values before the system begins to refuse.
fn swing_while_refused(len: Option<usize>, error: i32) {
    const CAPACITY: usize = 16 << 20;
    alone(|| {
        let mut load = Load::new(resident);
        let full = len.map(|len| {
            let cache = Cache::new(CAPACITY).unwrap();
            load.write(&cache, CAPACITY, len);
            cache
        });
        if !system::disable_madvise(error) {
            return skip("the system has no seccomp filters");
        }
        let cache = full.unwrap_or_else(|| Cache::new(CAPACITY).unwrap());
        // A segment that has lent its pages cannot have them back, so it takes only small values.
        load.longest_sure = if len.is_some() { 1_000 } else { 20_000 };
        load.swing(&cache);
        if len > Some(1_000) {
            // The heap can then go back only as a whole, so a shrink needs it empty.
            cache.clear();
        }
        load.resize_and_clear(&cache, BOUND);
    });
}

#[test]
fn a_system_that_refuses_pages_from_the_start_keeps_the_capacity() {
    swing_while_refused(None, libc::EPERM);
}

/// QEMU before 7.1 does so.
#[test]
fn a_system_that_only_pretends_to_take_pages_serves_no_cleared_value() {
    swing_while_refused(None, 0);
}

#[test]
fn a_system_that_refuses_pages_once_small_values_fill_the_cache_keeps_the_capacity() {
    swing_while_refused(Some(1_000), libc::EPERM);
}

#[test]
fn a_system_that_refuses_pages_once_large_values_fill_the_cache_keeps_the_capacity() {
    swing_while_refused(Some(20_000), libc::EPERM);
}
