//! The calls that programs write, beside `quick_cache` and a bare reader of ringbin's layout.
//!
//! A turn is 262,144 keys a thread, after half as many to warm up. Each turn's sum of the values is
//! checked, so a miss or a wrong value ends the run. For reads, ringbin has 224 bytes a key and
//! `quick_cache` room for a quarter more keys. For inserts, ringbin has 176 bytes a key,
//! `quick_cache` holds as many entries, and both have had four times that many.
//!
//! For a time to live, `quick_cache` keeps an `Instant` beside the value, and reads the clock once
//! an insert, a hit or a batch. For `get_or_insert_with` it has `Vec<u8>` keys, which that call
//! needs to take a borrowed key. The percentile includes a reading of the clock.

use anyhow::Result;
use indicatif::ProgressBar;

use crate::calls::Call::{self, Insert, InsertTail};
use crate::calls::Draw::{Even, Few, One, Zipf};
use crate::calls::Read::{Get, GetMany, GetOrLoad, View};
use crate::calls::{Fill, Side};
use crate::race::Spread;
use crate::report::Report;
use crate::report::table::{self, Table, grouped};
use crate::settings::Settings;
use crate::worker::Worker;

pub const KEYS: usize = 700_000;

pub const READS: Fill = Fill {
    ttl: false,
    evicting: false,
    loading: false,
    option: None,
};
const TIMED_READS: Fill = Fill { ttl: true, ..READS };
pub const INSERTS: Fill = Fill {
    evicting: true,
    ..READS
};
const TIMED_INSERTS: Fill = Fill {
    ttl: true,
    ..INSERTS
};
pub const LOADS: Fill = Fill {
    loading: true,
    ..INSERTS
};

/// The bare reader takes its turns in these calls' rounds.
const WITH_BARE: [(Call, &str); 2] = [
    (Call::Read(View, Even), "bare reader of the layout"),
    (Call::Read(Get, Even), "bare reader, with a copy"),
];

const ROWS: [(&str, Fill, Call); 14] = [
    ("`view`", READS, Call::Read(View, Even)),
    ("`get`", READS, Call::Read(Get, Even)),
    ("`get_or_load`, a hit", READS, Call::Read(GetOrLoad, Even)),
    ("`get`, Zipf 1.0", READS, Call::Read(Get, Zipf)),
    ("`get`, time to live", TIMED_READS, Call::Read(Get, Even)),
    ("`get_many` of 32", READS, Call::Read(GetMany, Even)),
    (
        "`get_many` of 32, time to live",
        TIMED_READS,
        Call::Read(GetMany, Even),
    ),
    ("`view` among 2,000 keys", READS, Call::Read(View, Few)),
    ("`get` among 2,000 keys", READS, Call::Read(Get, Few)),
    ("`view` of one key", READS, Call::Read(View, One)),
    ("evicting insert", INSERTS, Insert),
    ("evicting insert, time to live", TIMED_INSERTS, Insert),
    ("insert, 99.9th percentile", INSERTS, InsertTail),
    ("`get_or_insert_with`, a miss", LOADS, Insert),
];

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let keys = settings.scaled(KEYS);
    progress.inc_length((ROWS.len() * settings.threads.len() * settings.rounds) as u64);
    let mut rows = vec![(Vec::new(), Vec::new()); ROWS.len()];
    for fill in [READS, TIMED_READS, INSERTS, TIMED_INSERTS, LOADS] {
        progress.set_message("filling");
        let (ours, held) = Worker::calls(Side::Ringbin, fill, keys)?;
        let mut workers = vec![ours, Worker::calls(Side::QuickCache, fill, held)?.0];
        if fill == READS {
            workers.push(Worker::calls(Side::Bare, fill, keys)?.0);
        }
        let chosen = ROWS.iter().zip(&mut rows).filter(|(row, _)| row.1 == fill);
        for (&(name, _, call), (row, bare)) in chosen {
            progress.set_message(name);
            let entrants = 2 + usize::from(bare_name(fill, call).is_some());
            for &threads in &settings.threads {
                let turn = |worker: &mut Worker| worker.call(call, threads);
                let times = alternate(&mut workers[..entrants], settings, progress, turn)?;
                row.extend(cells(&times[0], [&times[0], &times[1]]));
                bare.extend(
                    times
                        .get(2)
                        .into_iter()
                        .flat_map(|bare| cells(bare, [bare, &times[1]])),
                );
            }
        }
    }

    let mut table = Table::new(&format!("{} keys", grouped(keys)), headings(settings));
    for ((name, fill, call), (row, bare)) in ROWS.into_iter().zip(rows) {
        table.row(name, row);
        if let Some(name) = bare_name(fill, call) {
            table.row(name, bare);
        }
    }
    let mut report = Report::default();
    report.add(table);
    Ok(report)
}

fn bare_name(fill: Fill, call: Call) -> Option<&'static str> {
    let row = WITH_BARE.iter().find(|row| (READS, row.0) == (fill, call));
    row.map(|row| row.1)
}

/// Gives each worker a turn in every round, and returns each one's times.
pub fn alternate(
    workers: &mut [Worker],
    settings: &Settings,
    progress: &ProgressBar,
    turn: impl Fn(&mut Worker) -> Result<f64>,
) -> Result<Vec<Vec<f64>>> {
    let mut times = vec![Vec::new(); workers.len()];
    let mut order: Vec<_> = (0..workers.len()).collect();
    for _ in 0..settings.rounds {
        for &index in &order {
            times[index].push(turn(&mut workers[index])?);
        }
        // So that no cache always runs after the same one.
        order.reverse();
        progress.inc(1);
    }
    Ok(times)
}

/// The headings of [`cells`], for each number of threads.
pub fn headings(settings: &Settings) -> impl Iterator<Item = String> {
    (settings.threads.iter())
        .flat_map(|&count| [format!("{}, ns", table::threads(count)), "lead".into()])
}

/// The nanoseconds of `shown`, and our lead round by round.
pub fn cells(shown: &[f64], [ours, theirs]: [&[f64]; 2]) -> [Option<String>; 2] {
    [
        Spread::of(shown.iter().copied()).map(|time| format!("{:.1}", time.median)),
        ratios(theirs, ours).map(table::ratio),
    ]
}

/// `above` divided by `below`, round by round.
pub fn ratios(above: &[f64], below: &[f64]) -> Option<Spread> {
    Spread::of(above.iter().zip(below).map(|(above, below)| above / below))
}
