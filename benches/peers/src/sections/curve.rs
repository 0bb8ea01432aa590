//! The estimates of `hit_ratio_curve`, against real caches of each of its five capacities.
//!
//! Without sizes, a cache has room for about 1/30 and 1/5 of a trace's keys, and values are 100 bytes, or
//! as much more as it takes to make that a mebibyte. With sizes, it has 16, 64 and 256 MiB.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use indicatif::ProgressBar;
use ringbin::{Cache, Policy};

use crate::report::Report;
use crate::report::chart::{self, Panel};
use crate::report::table::Table;
use crate::stores::weighted::KEY_LEN;
use crate::traces::{self, Trace};
use crate::worker::in_parallel;

const MIB: usize = 1 << 20;

/// How a trace is replayed.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// Each request is a read, and an insert if that misses.
    Fetch,
    /// The same under `Lru`.
    FetchLru,
    /// The same with a time to live of an eighth of the trace.
    FetchTimed,
    /// A key's first request is an insert, and so is one in eight of the rest. No miss inserts.
    Write,
}

const USES: [(Use, &str); 4] = [
    (Use::Fetch, "insert on a miss"),
    (Use::FetchLru, "the same under `Lru`"),
    (Use::FetchTimed, "the same with a time to live"),
    (Use::Write, "writes, and no insert on a miss"),
];

struct Case<'a> {
    trace: &'a Trace,
    /// The size of every entry, unless the trace's are used.
    size: Option<usize>,
    capacity: usize,
}

pub fn run(progress: &ProgressBar) -> Result<Report> {
    let (plain, sized) = (traces::load()?, traces::with_sizes()?);
    let without = plain.iter().flat_map(|trace| {
        let entries = [30, 5].map(|part| trace.distinct / part);
        entries
            .into_iter()
            .filter(|&it| it >= 100)
            .map(move |entries| {
                let size = (KEY_LEN + 100).max(MIB / entries);
                let (size, capacity) = (Some(size), entries * (size + 14));
                Case {
                    trace,
                    size,
                    capacity,
                }
            })
    });
    let with = (sized.iter()).flat_map(|trace| {
        [16, 64, 256].map(|mib| Case {
            trace,
            size: None,
            capacity: mib * MIB,
        })
    });
    let groups = [
        ("without sizes", without.collect::<Vec<_>>()),
        ("with sizes", with.collect()),
    ];
    progress.inc_length(
        groups
            .iter()
            .map(|it| (it.1.len() * USES.len()) as u64)
            .sum(),
    );

    let headings = groups
        .iter()
        .flat_map(|it| [format!("{}, mean", it.0), "worst".into()]);
    let mut table = Table::new("error, points", headings);
    let mut details = Table::new("estimated (real), %", ["1/4", "1/2", "1", "2", "4"]);
    let mut panels = groups.each_ref().map(|(name, _)| Panel {
        title: format!("Traces {name}"),
        figures: Vec::new(),
    });
    for (usage, name) in USES {
        let mut cells = Vec::new();
        for ((_, cases), panel) in groups.iter().zip(&mut panels) {
            let curves = in_parallel(cases, |case| {
                progress.inc(1);
                compare(case, usage)
            })?;
            for (case, curve) in cases.iter().zip(&curves) {
                let mib = case.capacity as f64 / MIB as f64;
                let cell = |(real, estimate): &_| Some(format!("{estimate:.1} ({real:.1})"));
                let name = format!("`{}`, {mib:.1} MiB, {name}", case.trace.name);
                details.row(name, curve.iter().map(cell));
            }
            // The middle point is exact, and would flatter the rest.
            let estimated = curves
                .iter()
                .flat_map(|curve| [0, 1, 3, 4].map(|at| curve[at]));
            let errors: Vec<_> = estimated.clone().map(|it| (it.0 - it.1).abs()).collect();
            let mean = errors.iter().sum::<f64>() / errors.len() as f64;
            let worst = errors.into_iter().fold(0.0, f64::max);
            cells.extend([mean, worst].map(|it| Some(format!("{it:.1}"))));
            panel.figures.extend(estimated);
        }
        table.row(name, cells);
    }

    let mut report = Report::default();
    let svg = chart::agreement(
        "The hit-ratio curve against real caches",
        "Each dot is one estimate, for a quarter, half, twice or four times the capacity",
        &panels,
    );
    report.add_chart("curve.svg", "Estimated against real hit ratios", svg);
    report.add(table);
    report.add_detail(details);
    Ok(report)
}

/// The real and the estimated percentage of hits at each capacity.
fn compare(case: &Case, usage: Use) -> Result<Vec<(f64, f64)>> {
    let curve = replay(case, case.capacity, usage)?.hit_ratio_curve();
    let pair = |point: &ringbin::CurvePoint| {
        let real = match point.capacity == case.capacity {
            true => point.hit_ratio(),
            false => replay(case, point.capacity, usage)?.stats().hit_ratio(),
        };
        Ok((100.0 * real, 100.0 * point.hit_ratio()))
    };
    curve.iter().map(pair).collect()
}

fn replay(&Case { trace, size, .. }: &Case, capacity: usize, usage: Use) -> Result<Cache> {
    let (builder, now) = (
        Cache::builder(capacity).hash_seed(1),
        Arc::new(AtomicU64::new(0)),
    );
    let (ttl, clock) = (
        Duration::from_millis(trace.ids.len() as u64 / 8),
        Arc::clone(&now),
    );
    let builder = match usage {
        Use::Fetch | Use::Write => builder,
        Use::FetchLru => builder.policy(Policy::Lru),
        Use::FetchTimed => {
            (builder.time_to_live(ttl)).clock(move || Duration::from_millis(clock.load(Relaxed)))
        }
    };
    let cache = builder.track_curve(true).build()?;
    let size = |at: usize| size.unwrap_or_else(|| trace.sizes[at]);
    let value = vec![0; (0..trace.ids.len()).map(size).max().unwrap_or(0)];
    let (mut written, mut rng) = (
        std::collections::HashSet::new(),
        fastrand::Rng::with_seed(1),
    );
    for (at, &id) in trace.ids.iter().enumerate() {
        now.store(at as u64, Relaxed);
        let key = id.to_le_bytes();
        let writes = match usage {
            Use::Write if written.insert(id) || rng.u8(..8) == 0 => true,
            _ => cache.view(key, |_| ()).is_none() && usage != Use::Write,
        };
        if writes {
            // An entry that is too large stays a miss.
            let _ = cache.insert(key, &value[..size(at).saturating_sub(KEY_LEN)]);
        }
    }
    Ok(cache)
}
