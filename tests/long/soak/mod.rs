//! Eight threads mix every operation, under each policy, for as long as you like:
//!
//! ```sh
//! RINGBIN_SOAK_SECONDS=1800 CARGO_PROFILE_RELEASE_DEBUG_ASSERTIONS=true \
//!     cargo test --release --test long soak -- --ignored --nocapture
//! ```
//!
//! The time is for the whole run. It fails on a wrong, stale or expired value, on a hang, on a
//! held value that changes, on statistics that differ from the threads' own tally, and on memory
//! beyond the capacity and the held values.

mod held;
mod tally;
mod truth;
mod worker;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};
use std::{env, process, thread};

use ringbin::{Builder, Cache, Policy};

use self::held::Held;
use self::tally::Tally;
use self::truth::Truth;
use self::worker::{THREADS, Worker};
use crate::common::*;
use crate::{resident, take_turn};

const DEFAULT_SECONDS: u64 = 30;

/// How often traffic stops for the books to be checked, at the least.
const ROUND: Duration = Duration::from_secs(5);

/// Far longer than a burst of calls takes, even on a crowded machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// For the threads' stacks, and the allocator's own books.
const NOISE: usize = 4 * MIB;

/// A listener, limits and values of megabytes each take the cache down paths of their own.
#[derive(Clone, Copy, Debug)]
enum Setup {
    Listening,
    Limited,
    Large,
}

impl Setup {
    const ALL: [Self; 3] = [Self::Listening, Self::Limited, Self::Large];

    /// The cache starts with the first, and is resized to each.
    fn capacities(self) -> [usize; 4] {
        match self {
            Self::Listening | Self::Limited => [4 * MIB, MIB, 8 * MIB, 3 * MIB + 12_345],
            Self::Large => [24 * MIB, 32 * MIB, 64 * MIB, 40 * MIB + 12_345],
        }
    }

    /// A length that fits in each of the capacities.
    fn longest_value(self) -> usize {
        match self {
            Self::Listening | Self::Limited => 100_000,
            Self::Large => 3_000_000,
        }
    }

    /// The memory that may come on top of the capacity while no call is under way.
    fn allowance(self) -> usize {
        match self {
            // A thread keeps its buffer for a while, and one call may displace a whole segment.
            Self::Listening => NOISE + THREADS * MIB,
            Self::Limited | Self::Large => NOISE,
        }
    }

    fn build(self, builder: Builder, truth: &Arc<Truth>, tally: &Arc<Tally>) -> Arc<Cache> {
        let (truth, handle) = (truth.clone(), Handle::default());
        let builder = builder.clock(move || truth.now()).refresh_ahead(ms(500));
        handle.build(match self {
            Self::Listening => {
                let (tally, handle) = (tally.clone(), handle.clone());
                builder.segments(8).on_removal(move |key, value, cause| {
                    truth::stamp_of(key, value);
                    if tally.heard[cause as usize].fetch_add(1, Relaxed) % 64 == 0 {
                        handle.cache().contains_key(key);
                    }
                })
            }
            Self::Limited => (builder.segments(2).time_to_idle(ms(3_000)))
                .max_entries(30_000)
                .max_payload(3 * MIB)
                .evict_to(0.95),
            Self::Large => builder,
        })
    }
}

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

/// Ends the process if a pulse stops: a stuck thread could not be joined to fail the test.
fn watch(pulses: &[AtomicU64], all_done: impl Fn() -> bool) {
    let mut seen = vec![(0, Instant::now()); pulses.len()];
    while !all_done() {
        thread::sleep(ms(50));
        for (thread, (pulse, (count, since))) in pulses.iter().zip(&mut seen).enumerate() {
            let now = pulse.load(Relaxed);
            if now != *count {
                (*count, *since) = (now, Instant::now());
            } else if since.elapsed() > PATIENCE {
                eprintln!("a hang: thread {thread} has finished nothing for {PATIENCE:?}");
                process::abort();
            }
        }
    }
}

/// Ends the run when any thread ends, by a panic or otherwise.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn soak(policy: Policy, setup: Setup, span: Duration, truth: &Arc<Truth>, baseline: u64) {
    let (seed, tally) = (fastrand::u64(..), Arc::default());
    println!("{policy}, {setup:?}, seed {seed}");
    let builder = builder(policy, setup.capacities()[0]).hash_seed(seed);
    let cache = setup.build(builder, truth, &tally);
    let folder = tempfile::tempdir().unwrap();
    truth::write_archive(folder.path());

    // Workers share the gate for a burst at a time, and the inspector shuts it.
    let (gate, stop) = (RwLock::new(()), AtomicBool::new(false));
    let pulses = [const { AtomicU64::new(0) }; THREADS];
    let work = |thread: usize| {
        let _stop = StopOnDrop(&stop);
        let mut worker = Worker::new(thread, seed, setup, &cache, truth, &tally, folder.path());
        while !stop.load(Relaxed) {
            let _open = gate.read();
            worker.burst();
            pulses[thread].fetch_add(1, Relaxed);
        }
    };
    let inspect = || {
        let (_stop, start) = (StopOnDrop(&stop), Instant::now());
        let mut most_beyond = i64::MIN;
        while start.elapsed() < span && !stop.load(Relaxed) {
            thread::sleep(ROUND.min(span / 4));
            let _shut = gate.write();
            tally.check(&cache, matches!(setup, Setup::Listening));
            let budget = cache.capacity() + held::memory_outside(Some(&cache), &truth.held);
            let beyond = memory_held() as i64 - (baseline + budget as u64) as i64;
            assert!(beyond <= setup.allowance() as i64, "{beyond} bytes over");
            most_beyond = most_beyond.max(beyond);
        }
        most_beyond
    };
    let most_beyond = thread::scope(|scope| {
        let workers: [_; THREADS] = std::array::from_fn(|n| scope.spawn(move || work(n)));
        let inspector = scope.spawn(inspect);
        watch(&pulses, || {
            inspector.is_finished() && workers.iter().all(|worker| worker.is_finished())
        });
        inspector.join().unwrap()
    });

    let stats = cache.stats();
    println!("  {tally}\n  {stats:?}");
    println!(
        "  resident less capacity and held values: at most {} KiB",
        most_beyond >> 10
    );
    let happened = [stats.hits, stats.evictions, stats.expirations, stats.loads];
    assert!(!happened.contains(&0), "too short a run to show anything");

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
