//! The slowest calls.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::ProgressBar;

use super::speed::LARGE;
use crate::contender::Contender;
use crate::race::{Event, Race};
use crate::report::Report;
use crate::report::table::{self, Table, grouped, verdict};
use crate::settings::Settings;
use crate::stores::Workload::{Get, Insert};

/// Leaves a hundred calls beyond the 99.9th percentile.
const CALLS_PER_ROUND: usize = 100_000;

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let columns = settings.threads.iter().map(|&count| table::threads(count));
    let mut targets = Table::new("target: 99.9th percentile below `quick_cache`'s", columns);
    let mut tables = Vec::new();

    for entries in [settings.entries, settings.entries * LARGE] {
        let race = Race {
            lineup: settings.lineup(|one| one.is_ringbin() || one == Contender::QuickCache),
            ..Race::new(settings, entries, &[Get, Insert])
        };
        let results = race.run(progress, |worker, event| {
            worker.tail(event.workload, event.threads, CALLS_PER_ROUND)
        })?;
        let size = format!("{} entries", grouped(entries));

        for &workload in &race.workloads {
            let cell = |&threads| {
                let pair = [Contender::RINGBIN, Contender::QuickCache];
                let share = results.ratio(pair, Event { workload, threads }, |tail| tail.p999)?;
                Some(verdict(table::ratio(share), share.median < 1.0))
            };
            targets.row(
                format!("{}, {size}", workload.label()),
                race.threads.iter().map(cell),
            );
        }
        for &threads in &race.threads {
            let headings = race.workloads.iter().flat_map(|workload| {
                ["median", "99.9%", "worst"].map(|figure| format!("{}, {figure}", workload.label()))
            });
            let mut table = Table::new(&format!("{size}, {}", table::threads(threads)), headings);
            for &one in &race.lineup {
                let cells = race.workloads.iter().flat_map(|&workload| {
                    let event = Event { workload, threads };
                    [
                        results
                            .spread(one, event, |tail| tail.median)
                            .map(|all| all.median),
                        results
                            .spread(one, event, |tail| tail.p999)
                            .map(|all| all.median),
                        results
                            .spread(one, event, |tail| tail.worst)
                            .map(|all| all.high),
                    ]
                });
                table.row(one.label(), cells.map(|nanos| nanos.map(time)));
            }
            tables.push(table);
        }
    }

    let mut report = Report::default();
    report.add_detail(targets);
    tables.into_iter().for_each(|table| report.add(table));
    let (mean, worst) = clock_alone();
    report.add(format!(
        "With no cache at all, a loop that only read the clock for a second took {} a turn, and {} \
         for its worst.",
        time(mean),
        time(worst),
    ));
    Ok(report)
}

/// The mean and the longest gap between readings of the clock: what the machine adds to any call.
fn clock_alone() -> (f64, f64) {
    let start = Instant::now();
    let (mut last, mut turns, mut worst) = (start, 0.0, Duration::ZERO);
    while last - start < Duration::from_secs(1) {
        let now = Instant::now();
        (last, turns, worst) = (now, turns + 1.0, worst.max(now - last));
    }
    (
        (last - start).as_nanos() as f64 / turns,
        worst.as_nanos() as f64,
    )
}

fn time(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.0} ns"),
        ..1e6 => format!("{:.1} µs", nanos / 1e3),
        _ => format!("{:.1} ms", nanos / 1e6),
    }
}
