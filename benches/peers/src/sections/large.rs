//! Values of 1 KiB to 1 MiB beside `quick_cache`, and what large values cost the small ones.
//!
//! Both caches have the same capacity in bytes. `quick_cache` holds `Arc<[u8]>` and weighs only the
//! key and the value. A turn is 30 ms of warm-up and then 90 ms, or a sixth of that with `--quick`.
//! The sum of what is read is checked, so a miss or a value of the wrong length ends the run.
//!
//! For reads, keys and values fill three quarters of the capacity, or half if they are small. A key
//! that any of the caches loses in the filling is asked of none. Before inserts are timed, a cache
//! has had four times its capacity, or twice with `--quick`, and a further half of it from each new
//! number of threads.
//!
//! The large values that stand beside small ones are read between turns, and put back if they are
//! gone. The report gives the smallest share of the capacity that they had after a turn.

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::calls::{alternate, cells, headings, ratios};
use crate::calls::TURNOVER;
use crate::contender::Contender;
use crate::large::{Call, Fill, SMALL};
use crate::report::chart::{self, Panel};
use crate::report::table::{self, Table};
use crate::report::{Report, machine};
use crate::settings::Settings;
use crate::worker::{Worker, in_parallel};

const PAIR: [Contender; 2] = [Contender::RINGBIN, Contender::QuickCache];

const CAPACITY: usize = 256 << 20;
const LENS: [usize; 5] = [1 << 10, 4 << 10, 16 << 10, 128 << 10, 1 << 20];

const TURN: Duration = Duration::from_millis(90);
const QUICK_TURN: Duration = Duration::from_millis(15);
const QUICK_TURNOVER: usize = 2;

/// A name, a capacity and a call. Each is measured at every one of [`LENS`].
const SWEEPS: [(&str, usize, Call); 4] = [
    ("`get`, read two bytes", CAPACITY, Call::Ends),
    ("`get`, read every line", CAPACITY, Call::Lines),
    ("evicting insert", CAPACITY, Call::Insert),
    ("evicting insert in 64 MiB", 64 << 20, Call::Insert),
];

const SMALL_ROWS: [(&str, Call); 3] = [
    ("`get`, a hit", Call::Lines),
    ("`get`, a miss", Call::Miss),
    ("evicting insert", Call::Insert),
];

/// Nanoseconds a call, by number of threads, then by worker, then by round.
type Times = Vec<Vec<Vec<f64>>>;

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let rows = SWEEPS.len() * LENS.len() + SMALL_ROWS.len();
    progress.inc_length((rows * settings.threads.len() * settings.rounds) as u64);
    let mut report = Report::default();
    sweep(settings, progress, &mut report)?;
    small(settings, progress, &mut report)?;
    Ok(report)
}

fn sweep(settings: &Settings, progress: &ProgressBar, report: &mut Report) -> Result<()> {
    let heading = format!("in {}", length(CAPACITY));
    let mut table = Table::new(&heading, headings(settings));
    let mut panels = Vec::new();
    for (name, capacity, call) in SWEEPS {
        let mut curves = vec![Vec::new(); settings.threads.len()];
        for len in LENS {
            let row = format!("{name}, {}", length(len));
            progress.set_message(row.clone());
            let fill = Fill {
                capacity,
                len,
                turnover: turnover(call, settings),
                mixed: false,
            };
            let times = time(&mut open(&[fill])?, call, settings, progress)?;
            table.row(row, pair_cells(&times, 0));
            for (curve, times) in curves.iter_mut().zip(&times) {
                let lead = ratios(&times[1], &times[0]);
                curve.extend(lead.map(|lead| (len as f64, lead.median)));
            }
        }
        panels.push(Panel {
            title: name.replace('`', ""),
            figures: curves,
        });
    }
    let names: Vec<_> = (settings.threads.iter())
        .map(|&count| table::threads(count))
        .collect();
    let subtitle = format!(
        "By the mean length of a value, {heading} unless stated; {}",
        machine::processor()
    );
    report.add_chart(
        "large.svg",
        "Curves of ringbin's lead over quick_cache against the length of a value",
        chart::leads(
            "Times as fast as quick_cache (above 1, ringbin is faster)",
            &subtitle,
            &names,
            &LENS.map(|len| (len as f64, length(len))),
            &panels,
        ),
    );
    report.add(table);
    Ok(())
}

/// All four caches take turns in the same rounds, so ringbin is also compared with itself.
fn small(settings: &Settings, progress: &ProgressBar, report: &mut Report) -> Result<()> {
    let mut table = Table::new(&format!("{SMALL} B values"), headings(settings));
    let counts = settings.threads.iter().map(|&count| table::threads(count));
    let mut costs = Table::new("ringbin's time with large values ÷ without", counts);
    let mut least_shares = [f64::MAX; 2];
    for rows in SMALL_ROWS.chunk_by(|a, b| (a.1 == Call::Insert) == (b.1 == Call::Insert)) {
        progress.set_message("filling with small values");
        let mut workers = open(&[false, true].map(|mixed| Fill {
            capacity: CAPACITY,
            len: SMALL,
            turnover: turnover(rows[0].1, settings),
            mixed,
        }))?;
        for &(name, call) in rows {
            progress.set_message(format!("{name}, {SMALL} B"));
            let times = time(&mut workers, call, settings, progress)?;
            table.row(name, pair_cells(&times, 0));
            table.row(format!("{name}, with large values"), pair_cells(&times, 2));
            let cost = |times: &Vec<Vec<f64>>| ratios(&times[2], &times[0]).map(table::ratio);
            costs.row(name, times.iter().map(cost));
        }
        for (least, worker) in least_shares.iter_mut().zip(&mut workers[2..]) {
            *least = least.min(worker.least_share()?);
        }
    }
    report.add(table);
    report.add(costs);
    let [ours, theirs] = least_shares.map(|share| 100.0 * share);
    report.add(format!(
        "After every turn with large values, they had at least {ours:.1}% of ringbin's capacity \
         and {theirs:.1}% of `quick_cache`'s."
    ));
    Ok(())
}

fn turnover(call: Call, settings: &Settings) -> usize {
    match call {
        Call::Insert if settings.quick => QUICK_TURNOVER,
        Call::Insert => TURNOVER,
        _ => 0,
    }
}

/// Opens the [`PAIR`] for each of `fills`, and has them all read the same keys.
fn open(fills: &[Fill]) -> Result<Vec<Worker>> {
    let jobs = fills.iter().flat_map(|&fill| PAIR.map(|one| (one, fill)));
    let mut workers = in_parallel(jobs, |(one, fill)| Worker::large(one, fill))?;
    if fills[0].turnover == 0 {
        let mut lost = in_parallel(&mut workers, Worker::lost)?.concat();
        lost.sort_unstable();
        lost.dedup();
        // Fewer keys would fit better in the processor's caches, and so be another benchmark.
        let keys = fills[0].keys();
        ensure!(
            lost.len() <= keys / 4,
            "the caches lost {} of {keys} values of {} bytes, though they had room for all",
            lost.len(),
            fills[0].len,
        );
        in_parallel(&mut workers, |worker| worker.read_all_but(&lost))?;
    }
    Ok(workers)
}

fn time(
    workers: &mut [Worker],
    call: Call,
    settings: &Settings,
    progress: &ProgressBar,
) -> Result<Times> {
    let time = if settings.quick { QUICK_TURN } else { TURN };
    let rounds = |&threads| {
        let turn = |worker: &mut Worker| worker.large_call(call, threads, time);
        alternate(workers, settings, progress, turn)
    };
    settings.threads.iter().map(rounds).collect()
}

/// The cells of the worker `ours`, whose peer is the next one.
fn pair_cells(times: &Times, ours: usize) -> impl Iterator<Item = Option<String>> {
    (times.iter()).flat_map(move |times| cells(&times[ours], [&times[ours], &times[ours + 1]]))
}

fn length(bytes: usize) -> String {
    match bytes >> 20 {
        0 => format!("{} KiB", bytes >> 10),
        mib => format!("{mib} MiB"),
    }
}
