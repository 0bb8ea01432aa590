//! The answer to a replay with no sizes given.

use std::collections::HashSet;
use std::fs;

use serde_json::Value;

use crate::support::*;

const FEW: &str = "--policy s3-fifo,lru";

#[track_caller]
fn recommended(log: &str, flags: &str) -> Value {
    let runs = runs(&replay(log, &format!("--json {flags}")));
    let mut chosen = runs.into_iter().filter(|run| run["recommended"] == true);
    let choice = chosen.next().unwrap();
    assert!(chosen.next().is_none());
    choice
}

fn number(run: &Value, name: &str) -> f64 {
    run[name].as_f64().unwrap()
}

/// So many laps over so many keys of 1,000 bytes.
fn laps(keys: u32, laps: u32) -> String {
    let rows = (0..keys * laps).map(|n| format!("{},1000\n", n % keys));
    "key,size\n".to_owned() + &rows.collect::<String>()
}

#[test]
fn it_ends_with_a_policy_a_capacity_the_best_ratio_and_a_line_of_rust() {
    let distinct: HashSet<_> = skewed_keys(10_000).into_iter().collect();
    let best = format!("is {:.2}%", 100.0 - distinct.len() as f64 / 100.0);
    let (log, choice) = (skewed_log(10_000), recommended(&skewed_log(10_000), ""));
    let output = replay(&log, "");
    let text = stdout(&output);
    assert_mentions(
        text,
        &[
            &best,
            "<- recommended",
            &format!("Recommended: {}", choice["policy"].as_str().unwrap()),
        ],
    );
    assert!(text.lines().count() < 20, "{text}");

    let rust = text.lines().last().unwrap();
    let (amount, shift) = rust
        .split(['(', ')'])
        .nth(1)
        .unwrap()
        .split_once(" << ")
        .unwrap();
    let capacity = amount.parse::<u64>().unwrap() << shift.parse::<u8>().unwrap();
    assert!(
        rust.trim().starts_with("let cache = ringbin::Cache::") && choice["capacity"] == capacity
    );
}

#[test]
fn it_passes_a_flat_stretch_to_reach_a_cliff_and_ignores_keys_that_never_return() {
    let once: String = (0..30_000).map(|n| format!("once{n},1000\n")).collect();
    let choice = recommended(&(laps(2_000, 20) + &once), "--policy lru");
    assert_eq!(choice["hits"], 38_000);
    assert!(
        (2e6..3.3e6).contains(&number(&choice, "capacity")),
        "{choice}"
    );
}

#[test]
fn a_target_gets_the_smallest_capacity_that_reaches_it() {
    let log = skewed_log(10_000);
    for (target, ratio) in [("30%", 0.3), ("0.55", 0.55), ("70", 0.7)] {
        let choice = recommended(&log, &format!("{FEW} --target {target}"));
        let ratios = |share: f64| {
            let capacity = (share * number(&choice, "capacity")) as u64;
            let runs = runs(&replay(
                &log,
                &format!("{FEW} --json --capacity {capacity}"),
            ));
            runs.iter()
                .map(|run| number(run, "hit_ratio"))
                .fold(0.0, f64::max)
        };
        assert!(ratios(1.0) >= ratio && ratios(0.9) < ratio, "{choice}");
    }
    let output = replay(&log, &format!("{FEW} --target 90%"));
    assert_mentions(
        stdout(&output),
        &["No capacity can reach 90.00%", "Recommended"],
    );
}

#[test]
fn the_best_ratio_allows_for_deadlines_and_removals_and_may_be_nothing() {
    let log = "time,key,op,ttl\n0,a,get,5\n1,a,get,\n5,a,get,\n6,a,del,\n7,a,get,\n";
    assert_eq!(recommended(log, FEW)["best_hit_ratio"], 0.25);
    assert_mentions(
        stdout(&replay(laps(50, 1), "")),
        &["0.00%", "No cache would help"],
    );
}

#[test]
fn entries_too_large_for_a_small_cache_raise_the_capacity() {
    let choice = recommended("key,size\na,3000000\na,3000000\n", FEW);
    assert!(
        choice["hits"] == 1 && number(&choice, "capacity") < 34e6,
        "{choice}"
    );
}

#[test]
fn a_sample_of_the_keys_stands_in_for_caches_above_the_budget() {
    let mut random = fastrand::Rng::with_seed(1);
    let log: String = (0..400_000)
        .map(|_| format!("{}\n", (random.f64().powi(3) * 3e5) as u32))
        .collect();
    let flags = "--policy s3-fifo --target 50%";
    let (exact, sampled) = (
        recommended(&log, flags),
        recommended(&log, &format!("{flags} --memory-budget 1MiB")),
    );
    assert!(exact["sampled_one_in"] == 1 && number(&sampled, "sampled_one_in") > 2.0);
    assert!((number(&exact, "best_hit_ratio") - number(&sampled, "best_hit_ratio")).abs() < 0.01);
    assert!((0.8..1.25).contains(&(number(&exact, "capacity") / number(&sampled, "capacity"))));
}

#[test]
fn no_estimate_passes_the_logs_own_ceiling() {
    // Half of the bytes are in one entry that never returns, and that the sample leaves out.
    let log = laps(10_000, 3) + "once,30000000\n";
    let runs = runs(&replay(log, "--json --policy lru --memory-budget 1MiB"));
    assert!(runs.iter().any(|run| number(run, "sampled_one_in") > 1.0));
    for run in runs {
        assert!(number(&run, "hit_ratio") <= 20_000.0 / 30_001.0, "{run}");
        assert!(number(&run, "byte_hit_ratio") <= 20e6 / 60e6, "{run}");
    }
}

#[test]
fn the_plot_marks_the_recommendation() {
    let file = tempfile::Builder::new().suffix(".svg").tempfile().unwrap();
    let output = pipe(
        command(FEW).arg("--plot").arg(file.path()),
        laps(500, 4).as_bytes(),
    );
    let choice = stdout(&output)
        .split("Recommended: ")
        .nth(1)
        .unwrap()
        .split(',')
        .next()
        .unwrap();
    let plot = fs::read_to_string(&file).unwrap();
    assert_mentions(
        &plot,
        &[&format!("recommended: {choice}"), "best possible: 75.00%"],
    );
}
