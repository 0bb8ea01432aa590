//! Eight threads mix every operation and two loop on `get_many`, under each policy, for as long as
//! you like:
//!
//! ```sh
//! RINGBIN_SOAK_SECONDS=1800 CARGO_PROFILE_RELEASE_DEBUG_ASSERTIONS=true \
//!     cargo test --release --test long soak -- --ignored --nocapture
//! ```
//!
//! The time is for the whole run. It fails on a wrong, stale or expired value, on a call that
//! takes seconds, on a held value that changes, on statistics that differ from the threads' own
//! tally, on a count of the curve that falls, and on memory beyond the capacity and the held values.

mod curve;
mod held;
mod pulse;
mod setup;
mod tally;
mod truth;
mod worker;

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};
use std::{env, thread};

use ringbin::{Cache, Policy};

use self::curve::Curves;
use self::held::Held;
use self::pulse::Pulse;
use self::setup::Setup;
use self::tally::Tally;
use self::truth::Truth;
use self::worker::{READERS, THREADS, Worker};
use crate::common::*;
use crate::{resident, take_turn};

const DEFAULT_SECONDS: u64 = 60;

/// How often traffic stops for the books to be checked, at the least.
const ROUND: Duration = Duration::from_secs(5);

/// How much longer than its share of the time a cache may run, to get through all that it should.
const OVERTIME: Duration = Duration::from_secs(60);

/// For the threads' stacks, and the allocator's own books.
const NOISE: usize = 4 * MIB;

/// Resident bytes, once the allocator has given back what is free.
fn memory_held() -> u64 {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    #[allow(unsafe_code, reason = "the standard library has no such call")]
    {
        const M_TRIM_THRESHOLD: i32 = -1;
        // SAFETY: these are glibc's signatures, and both take the allocator's locks.
        unsafe extern "C" {
            safe fn mallopt(parameter: i32, value: i32) -> i32;
            safe fn malloc_trim(pad: usize) -> i32;
        }
        // Left to adapt, it keeps megabytes free for each thread, out of the reach of a trim.
        mallopt(M_TRIM_THRESHOLD, 128 << 10);
        malloc_trim(0);
    }
    resident::now().unwrap_or(0)
}

/// Ends the run when any thread ends, by a panic or otherwise.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// What the threads of one run share.
#[derive(Clone, Copy)]
struct Run<'a> {
    seed: u64,
    setup: Setup,
    cache: &'a Cache,
    truth: &'a Truth,
    tally: &'a Tally,
    folder: &'a Path,
}

impl Run<'_> {
    /// Whether each thing that a run is meant to cover has happened.
    fn has_covered_all(self) -> bool {
        let stats = self.cache.stats();
        let reads = [
            stats.hits,
            stats.loads,
            stats.load_failures,
            stats.refreshes,
        ];
        let others = [
            stats.evictions,
            stats.expirations,
            self.tally.resizes.get(),
            self.tally.batches.get(),
        ];
        !reads.contains(&0) && !others.contains(&0)
    }
}

fn soak(policy: Policy, setup: Setup, span: Duration, truth: &Arc<Truth>, baseline: u64) {
    let (seed, tally) = (fastrand::u64(..), Arc::<Tally>::default());
    println!("{policy}, {setup:?}, seed {seed}");
    let builder = builder(policy, setup.capacities()[0]).hash_seed(seed);
    let cache = setup.build(builder, truth, &tally);
    let folder = tempfile::tempdir().unwrap();
    truth::write_archive(folder.path());

    // Workers share the gate for a burst at a time, and the inspector shuts it.
    let (gate, stop) = (RwLock::new(()), AtomicBool::new(false));
    let pulses: [Pulse; THREADS + READERS + 1] = Default::default();
    let run = Run {
        seed,
        setup,
        cache: &cache,
        truth,
        tally: &tally,
        folder: folder.path(),
    };
    let work = |thread: usize| {
        let _stop = StopOnDrop(&stop);
        let mut worker = Worker::new(thread, run, &pulses[thread]);
        while !stop.load(Relaxed) {
            let _open = gate.read();
            match thread {
                ..THREADS => worker.burst(),
                _ => worker.read_batches(),
            }
        }
    };
    let inspect = || {
        let (_stop, start) = (StopOnDrop(&stop), Instant::now());
        let (mut most_beyond, mut curves, mut is_done) = (i64::MIN, Curves::default(), false);
        while !is_done && !stop.load(Relaxed) {
            thread::sleep(ROUND.min(span / 4));
            let _shut = gate.write();
            let _call = pulses[THREADS + READERS].time();
            tally.check(&cache, setup);
            curves.check_at_rest(setup, &cache, &tally);
            let budget = cache.capacity() + held::memory_outside(Some(&cache), &truth.held);
            let beyond = memory_held() as i64 - (baseline + budget as u64) as i64;
            assert!(beyond <= setup.allowance() as i64, "{beyond} bytes over");
            most_beyond = most_beyond.max(beyond);
            is_done = start.elapsed() >= span && run.has_covered_all();
            assert!(
                is_done || start.elapsed() < span + OVERTIME,
                "too tame a run to show anything"
            );
        }
        most_beyond
    };
    let (slowest, most_beyond) = thread::scope(|scope| {
        let workers: [_; THREADS + READERS] = std::array::from_fn(|n| scope.spawn(move || work(n)));
        let inspector = scope.spawn(inspect);
        let slowest = pulse::watch(&pulses, || {
            inspector.is_finished() && workers.iter().all(|worker| worker.is_finished())
        });
        (slowest, inspector.join().unwrap())
    });

    let stats = cache.stats();
    println!("  {tally}\n  {stats:?}");
    println!(
        "  resident less capacity and held values: at most {} KiB",
        most_beyond >> 10
    );
    if let Some((took, place)) = slowest {
        println!("  slowest call: about {} ms, at {place}", took.as_millis());
    }

    drop(Arc::into_inner(cache).expect("the last handle"));
    truth.held.iter().for_each(Held::verify);
    let allowed = baseline + (held::memory_outside(None, &truth.held) + NOISE) as u64;
    let over = memory_held().saturating_sub(allowed);
    assert_eq!(over, 0, "bytes over, after the drop");
}

#[test]
#[ignore = "runs for RINGBIN_SOAK_SECONDS"]
fn every_operation_at_once_gives_no_wrong_value_no_hang_and_no_drift() {
    let _turn = take_turn();
    let seconds = env::var("RINGBIN_SOAK_SECONDS").map_or(DEFAULT_SECONDS, |text| {
        (text.parse()).expect("RINGBIN_SOAK_SECONDS is a whole number")
    });
    let span = Duration::from_secs(seconds) / (Policy::ALL.len() * Setup::ALL.len()) as u32;
    let truth = Arc::new(Truth::new());
    // One baseline for the whole run, so that a slow leak adds up.
    let baseline = memory_held();
    for &policy in Policy::ALL {
        for setup in Setup::ALL {
            soak(policy, setup, span, &truth, baseline);
        }
    }
}
