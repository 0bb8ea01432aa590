//! Near caches that read and write while their cluster suffers one fault after another.
//!
//! ```text
//! RINGBIN_CHAOS_SECONDS=900 RINGBIN_CHAOS_SEED=7 \
//!     cargo test --features redis --test redis chaos -- --include-ignored --nocapture
//! ```
//!
//! However short the run, it has every kind of fault. The seed fixes the faults and each task's
//! calls, but not how they interleave.

mod faults;
mod history;
mod workload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{env, thread};

use fastrand::Rng;
use ringbin::redis::NearCache;

use self::faults::{Fault, Stage};
use self::workload::Workload;
use crate::redis_server::PATIENCE;
use crate::support::{eventually, local, runtime, url_as};

const CACHES: usize = 3;
const HEARTBEAT: Duration = Duration::from_millis(200);
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(600);
/// The documented limit on staleness.
const BOUND: Duration = HEARTBEAT.saturating_add(RESPONSE_TIMEOUT);

fn setting(name: &str) -> Option<u64> {
    let value = env::var(name).ok()?;
    Some((value.parse()).unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

#[test]
#[ignore = "needs redis-server"]
fn no_value_is_foreign_stale_or_lost_while_the_cluster_changes() {
    let length = Duration::from_secs(setting("RINGBIN_CHAOS_SECONDS").unwrap_or(10));
    let seed = setting("RINGBIN_CHAOS_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("RINGBIN_CHAOS_SEED={seed}");
    let mut random = Rng::with_seed(seed);
    // A runtime of its own, since other tests' tasks would add to the staleness.
    let (mut stage, runtime) = (Stage::start(random.fork()), runtime());
    let connect = |number: usize| {
        // The first has only the permissions that it needs, so it cannot ask a node for its id.
        let url = match &stage.cluster.nodes[number] {
            node if number == 0 => url_as("app", node),
            node => node.url(),
        };
        eventually(|| {
            let builder = NearCache::builder(local()).heartbeat(HEARTBEAT);
            let builder = builder.response_timeout(RESPONSE_TIMEOUT);
            runtime.block_on(builder.connect_cluster(&[&url]))
        })
    };
    let workload = Arc::new(Workload::new((0..CACHES).map(connect).collect()));
    stage.write_directly(&workload);
    let mut tasks = Vec::new();
    for key in 0..workload.keys.len() {
        tasks.push(runtime.spawn(workload.clone().keep_writing(key, random.fork())));
    }
    for cache in 0..CACHES {
        for keys in workload.reading_lists() {
            tasks.push(runtime.spawn(workload.clone().keep_reading(cache, keys, random.fork())));
        }
    }

    let began = Instant::now();
    let faults = torment(&mut stage, &workload, length);
    workload.is_over.store(true, Relaxed);
    for task in tasks {
        runtime.block_on(task).unwrap();
    }
    conclude(&workload, &faults, began.elapsed());
}

/// Stops at the first violation, so that the last fault is its likely cause.
fn torment(stage: &mut Stage, workload: &Workload, length: Duration) -> Vec<Fault> {
    let (end, mut faults) = (Instant::now() + length, Vec::new());
    let mut round = stage.round();
    let kinds = round.len();
    while workload.is_sound() && (faults.len() < kinds || Instant::now() < end) {
        if round.is_empty() {
            round = stage.round();
        }
        let fault = round.remove(0);
        faults.push(fault);
        stage.inflict(fault, workload);
        await_calm(workload);
        if workload.is_sound() {
            stage.audit(workload);
        }
    }
    faults
}

/// Waits for a spell in which no call fails. A busy machine can spoil one, but not all. It is long
/// since the next fault might drop a stale copy before that had outlived the bound.
fn await_calm(workload: &Workload) {
    let failures = || {
        let tally = workload.tally.lock().unwrap();
        tally.failed_reads + tally.failed_writes
    };
    let began = Instant::now();
    while workload.is_sound() {
        let before = failures();
        thread::sleep(BOUND + HEARTBEAT);
        if failures() == before {
            return;
        }
        if began.elapsed() > PATIENCE {
            workload.report("calls go on failing, though the cluster is well".into());
        }
    }
}

fn conclude(workload: &Workload, faults: &[Fault], elapsed: Duration) {
    let tally = workload.tally.lock().unwrap();
    let hits: u64 = (workload.caches.iter().map(|it| it.local().stats().hits)).sum();
    let mut counts = BTreeMap::<_, u32>::new();
    for fault in faults {
        *counts.entry(fault).or_default() += 1;
    }
    println!("ran for {elapsed:.1?}, with faults {counts:?}");
    println!("reads {}, local hits {hits}", tally.reads);
    println!("writes acknowledged {}", tally.writes);
    println!(
        "failed calls: reads {}, writes {}",
        tally.failed_reads, tally.failed_writes
    );
    println!(
        "greatest staleness {:.1?}, of {BOUND:?} allowed",
        tally.stalest
    );
    println!("violations {}", tally.violations.len());

    let first: Vec<_> = tally.violations.iter().take(10).collect();
    assert!(
        first.is_empty(),
        "after {:?}: {first:#?}",
        faults.last().unwrap()
    );
    // A near cache that kept nothing, or failed every call, would break no rule.
    assert!(hits > tally.reads / 10 && tally.writes > tally.failed_writes);
}
