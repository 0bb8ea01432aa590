//! The calls that programs write, beside `quick_cache` and a bare reader of ringbin's layout.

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

const KEYS: usize = 700_000;

const READS: Fill = Fill {
    ttl: false,
    evicting: false,
    large: false,
};
const TIMED_READS: Fill = Fill { ttl: true, ..READS };
const INSERTS: Fill = Fill {
    evicting: true,
    ..READS
};
const TIMED_INSERTS: Fill = Fill {
    ttl: true,
    ..INSERTS
};
const LARGE_INSERTS: Fill = Fill {
    large: true,
    ..INSERTS
};

/// The bare reader takes its turns in this call's rounds.
const WITH_BARE: Call = Call::Read(View, Even);
const BARE: &str = "bare reader of the layout";

const ROWS: [(&str, Fill, Call); 14] = [
    ("`view`", READS, WITH_BARE),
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
    ("evicting insert of 16 KiB", LARGE_INSERTS, Insert),
    ("insert, 99.9th percentile", INSERTS, InsertTail),
];

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let keys = settings.scaled(KEYS);
    progress.inc_length((ROWS.len() * settings.threads.len() * settings.rounds) as u64);
    let (mut rows, mut bare) = (vec![Vec::new(); ROWS.len()], Vec::new());
    for fill in [READS, TIMED_READS, INSERTS, TIMED_INSERTS, LARGE_INSERTS] {
        progress.set_message("filling");
        let (ours, held) = Worker::calls(Side::Ringbin, fill, keys)?;
        let mut workers = vec![ours, Worker::calls(Side::QuickCache, fill, held)?.0];
        if fill == READS {
            workers.push(Worker::calls(Side::Bare, fill, keys)?.0);
        }
        let chosen = ROWS.iter().zip(&mut rows).filter(|(row, _)| row.1 == fill);
        for (&(name, _, call), row) in chosen {
            progress.set_message(name);
            let entrants = if call == WITH_BARE { 3 } else { 2 };
            for &threads in &settings.threads {
                let mut times = vec![Vec::new(); entrants];
                let mut order: Vec<_> = (0..entrants).collect();
                for _ in 0..settings.rounds {
                    for &turn in &order {
                        times[turn].push(workers[turn].call(call, threads)?);
                    }
                    // So that no cache always runs after the same one.
                    order.reverse();
                    progress.inc(1);
                }
                row.extend(cells(&times[0], &times[1]));
                bare.extend(
                    times
                        .get(2)
                        .into_iter()
                        .flat_map(|bare| cells(bare, &times[1])),
                );
            }
        }
    }

    let headings = (settings.threads.iter())
        .flat_map(|&count| [format!("{}, ns", table::threads(count)), "lead".into()]);
    let mut table = Table::new(&format!("{} keys", grouped(keys)), headings);
    for ((name, _, call), row) in ROWS.into_iter().zip(rows) {
        table.row(name, row);
        if call == WITH_BARE {
            table.row(BARE, std::mem::take(&mut bare));
        }
    }
    let mut report = Report::default();
    report.add(table);
    Ok(report)
}

/// Our nanoseconds, and our lead round by round.
fn cells(ours: &[f64], theirs: &[f64]) -> [Option<String>; 2] {
    let leads = theirs.iter().zip(ours).map(|(theirs, ours)| theirs / ours);
    [
        Spread::of(ours.iter().copied()).map(|time| format!("{:.1}", time.median)),
        Spread::of(leads).map(table::ratio),
    ]
}
