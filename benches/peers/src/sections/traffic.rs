//! The traffic that services have, beside `quick_cache`, and what the hit-ratio curve costs.
//!
//! The caches are those of [`calls`](super::calls), and new for each row. Rows that change what a cache holds
//! run for about four times its entries before they are timed. `quick_cache` has no time to idle and no
//! choice of policy, so it is the same in those rows as in the others.

use anyhow::Result;
use indicatif::ProgressBar;

use super::calls::{INSERTS, KEYS, LOADS, READS, alternate, cells, headings};
use crate::calls::Call::{self, Fetch, Insert, Miss, Mixed, Read};
use crate::calls::Draw::{One, Zipf};
use crate::calls::Read::{Get, View};
use crate::calls::Side::{self, Bare, QuickCache, Ringbin, Tracking};
use crate::calls::{Fill, STREAM, Setting, TURNOVER};
use crate::report::Report;
use crate::report::table::{Table, grouped};
use crate::settings::Settings;
use crate::worker::Worker;

const IDLING: Fill = Fill {
    option: Some(Setting::TimeToIdle),
    ..READS
};
const LRU: Fill = Fill {
    option: Some(Setting::Lru),
    ..READS
};

/// The side that is timed, what its cache holds, and the call.
type Row = (&'static str, Side, Fill, Call);

const BESIDE_PEER: [Row; 8] = [
    ("`get`, a miss", Ringbin, READS, Miss),
    ("bare reader, a miss", Bare, READS, Miss),
    ("Zipf, 5% overwrites", Ringbin, READS, Mixed(5)),
    ("Zipf, 50% overwrites", Ringbin, READS, Mixed(50)),
    (
        "`get_or_insert_with`, Zipf over 23 times the keys",
        Ringbin,
        LOADS,
        Fetch(23),
    ),
    ("Zipf, time to idle", Ringbin, IDLING, Read(Get, Zipf)),
    (
        "`view` of one key, time to idle",
        Ringbin,
        IDLING,
        Read(View, One),
    ),
    ("Zipf, `Lru`", Ringbin, LRU, Read(Get, Zipf)),
];

const BESIDE_ITSELF: [Row; 3] = [
    (
        "Zipf, hottest key sampled",
        Tracking,
        READS,
        Read(Get, Zipf),
    ),
    ("the same, 50% overwrites", Tracking, READS, Mixed(50)),
    ("evicting insert", Tracking, INSERTS, Insert),
];

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let (keys, mut report) = (settings.scaled(KEYS), Report::default());
    let rows = BESIDE_PEER.len() + BESIDE_ITSELF.len();
    progress.inc_length((rows * settings.threads.len() * settings.rounds) as u64);
    for (title, rival, rows) in [
        (
            &*format!("{} keys", grouped(keys)),
            QuickCache,
            &BESIDE_PEER[..],
        ),
        (
            "with `track_curve`, against without",
            Ringbin,
            &BESIDE_ITSELF,
        ),
    ] {
        let mut table = Table::new(title, headings(settings));
        for &(name, side, fill, call) in rows {
            progress.set_message(name);
            let (ours, held) = Worker::calls(side, fill, keys)?;
            let room = if rival == QuickCache { held } else { keys };
            let mut workers = [ours, Worker::calls(rival, fill, room)?.0];
            if let Mixed(_) | Fetch(_) = call {
                for turn in 0..2 * (TURNOVER * keys).div_ceil(STREAM) {
                    workers[turn % 2].call(call, 1)?;
                }
            }
            let mut row = Vec::new();
            for &threads in &settings.threads {
                let times = alternate(&mut workers, settings, progress, |it| {
                    it.call(call, threads)
                })?;
                row.extend(cells(&times[0], [&times[0], &times[1]]));
            }
            table.row(name, row);
        }
        report.add(table);
    }
    Ok(report)
}
