//! Measures overhead and resident memory, in a fresh process for each case.
//!
//! ```text
//! cargo bench --bench footprint               # an empty cache, the default policy and LRU
//! cargo bench --bench footprint -- lfu fifo   # the policies named
//! ```

mod common;

use std::env;
use std::error::Error;
use std::process::{Command, ExitCode};

use common::{phases, resident};
use ringbin::{Cache, Policy};

/// Tells a child process which case is its own.
const CASE_VARIABLE: &str = "RINGBIN_FOOTPRINT_CASE";

const EMPTY_CASE: &str = "empty";
const EMPTY_GIB: usize = 16;

/// `cargo test --benches` only checks that the benchmark runs.
const TEST_CAPACITY: usize = 1 << 20;

type Outcome = Result<(), Box<dyn Error>>;

fn main() -> ExitCode {
    let outcome = match env::var(CASE_VARIABLE).as_deref() {
        Ok(EMPTY_CASE) => measure_empty(),
        Ok(policy) => measure_phases(policy),
        Err(_) => spawn_cases(),
    };
    if let Err(error) = outcome {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn spawn_cases() -> Outcome {
    let (flags, filters): (Vec<_>, Vec<_>) =
        env::args().skip(1).partition(|arg| arg.starts_with('-'));
    let mut cases = vec![EMPTY_CASE.to_owned()];
    if filters.is_empty() {
        cases.extend([Policy::default(), Policy::Lru].map(|policy| policy.to_string()));
    } else {
        // `cargo bench FILTER` hands the filter to every benchmark, so a strange one is no error.
        cases.extend(Policy::ALL.iter().map(Policy::to_string));
        let known = cases.join(", ");
        cases.retain(|case| filters.contains(case));
        if cases.is_empty() {
            println!("footprint: no case was named; the cases are {known}");
        }
    }
    for case in cases {
        let mut child = Command::new(env::current_exe()?);
        let status = child.args(&flags).env(CASE_VARIABLE, &case).status()?;
        if !status.success() {
            return Err(format!("the case `{case}` ended with {status}").into());
        }
    }
    Ok(())
}

fn measure_empty() -> Outcome {
    let before = resident::now();
    let _cache = Cache::new(EMPTY_GIB.saturating_mul(1 << 30))?;
    if let Some((now, before)) = resident::now().zip(before) {
        let kib = now.saturating_sub(before) >> 10;
        println!("an empty cache of {EMPTY_GIB} GiB: {kib} KiB resident");
    }
    Ok(())
}

fn measure_phases(policy: &str) -> Outcome {
    let policy: Policy = policy.parse()?;
    let benching = env::args().any(|arg| arg == "--bench");
    let capacity = if benching {
        phases::CAPACITY
    } else {
        TEST_CAPACITY
    };
    println!("\n{policy}, {} MiB", capacity >> 20);

    let (overheads, peak) = phases::run(policy, capacity)?;
    let targets = phases::overhead_targets(policy);
    for (phase, (len, overhead)) in phases::VALUE_LENS.into_iter().zip(overheads).enumerate() {
        let verdict = targets.map_or(String::new(), |targets| verdict(overhead, targets[phase]));
        println!("  {len:>4}-byte values  {overhead:>7.1} bytes of overhead an entry{verdict}");
    }
    match peak {
        Some(peak) => {
            let verdict = verdict(peak, phases::PEAK_TARGET);
            println!("  peak resident     {peak:>7.3} times the capacity{verdict}");
        }
        None => println!("  peak resident memory is measured on Linux only"),
    }
    let overheads = phases::with_deadlines(policy, capacity)?;
    for (case, overhead) in phases::DEADLINES.into_iter().zip(overheads) {
        let len = phases::VALUE_LENS[0];
        println!("  {len:>4}-byte values  {overhead:>7.1} bytes of overhead with {case}");
    }
    Ok(())
}

fn verdict(measured: f64, most: f64) -> String {
    let word = if measured <= most { "met" } else { "MISSED" };
    format!("  (at most {most}: {word})")
}
