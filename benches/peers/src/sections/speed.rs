//! Reads and writes a second.
//!
//! A turn is 20 ms of warm-up, then 60 ms and at least 50,000 keys. For get and insert every cache
//! has room for an eighth more (up to a half in the small ones), so that all the keys stay however
//! they hash. Before inserts or Zipf are timed it has had four times its entries (at ten million,
//! 1.5 to 2 times), so that its tables have stopped growing.

use anyhow::Result;
use indicatif::ProgressBar;

use crate::common::keys::{KEY_LEN, VALUE_LEN};
use crate::common::threads::cores;
use crate::contender::Contender;
use crate::race::{Event, Race, Results};
use crate::report::chart::{self, Panel};
use crate::report::table::{self, Table, grouped, verdict};
use crate::report::{Report, machine};
use crate::rig::Round;
use crate::settings::Settings;
use crate::stores::Workload::{self, Get, GetMany, HotKey, Insert, Zipf};

/// The large cache, as a multiple of the standard one.
pub const LARGE: usize = 10;

const AGAINST_QUICK_CACHE: [Contender; 2] = [Contender::RINGBIN, Contender::QuickCache];
const AGAINST_LRU: [Contender; 2] = [Contender::RINGBIN_LRU, Contender::Lru];

/// How many times as fast as the second of a pair the first must be.
const TARGETS: [(&str, Workload, [Contender; 2], f64); 6] = [
    ("`get_into`", Get, AGAINST_QUICK_CACHE, 2.0),
    ("`get_many`", GetMany, AGAINST_QUICK_CACHE, 6.0),
    ("insert", Insert, AGAINST_QUICK_CACHE, 2.0),
    ("Zipf", Zipf, AGAINST_QUICK_CACHE, 2.0),
    ("`Lru` get", Get, AGAINST_LRU, 1.5),
    ("`Lru` insert", Insert, AGAINST_LRU, 1.5),
];

/// Where ringbin must be ahead of every peer.
const MUST_LEAD: [(&str, Workload); 2] = [("`get_into`", Get), ("insert", Insert)];

pub fn standard(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let race = Race {
        enters: &|one, workload| match workload {
            GetMany => one.is_ringbin() || one == Contender::QuickCache,
            Zipf => !one.is_baseline(),
            _ => true,
        },
        ..Race::new(settings, settings.entries, &[Get, GetMany, Insert, Zipf])
    };
    let results = race.time(progress)?;
    let mut report = Report::default();
    let description = "Bars of millions of operations a second, for ringbin and each peer";
    report.add_chart("speed.svg", description, headline(&race, &results));
    tabulate(&race, &results, &mut report);
    Ok(report)
}

pub fn many(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let race = Race {
        // Warming a cache this large for Zipf takes long, so only the target's pair does.
        enters: &|one, workload| match workload {
            GetMany | Zipf => AGAINST_QUICK_CACHE.contains(&one),
            Insert => !one.is_baseline(),
            _ => true,
        },
        ..Race::new(
            settings,
            settings.entries * LARGE,
            &[Get, GetMany, Insert, Zipf],
        )
    };
    let mut report = Report::default();
    tabulate(&race, &race.time(progress)?, &mut report);
    Ok(report)
}

pub fn cases(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    const SMALL_ENTRIES: usize = 10_000;

    let race = |entries, workloads| Race {
        lineup: settings.lineup(|one| !one.is_ringbin()),
        threads: vec![1],
        enters: &|one, workload| workload != Insert || !one.is_baseline(),
        ..Race::new(settings, entries, workloads)
    };
    let hot_key = Race {
        threads: vec![cores()],
        ..race(SMALL_ENTRIES, &[HotKey])
    };
    let mut small_pages = race(settings.entries, &[Get, Insert]);
    small_pages.shape.huge_pages = false;
    small_pages
        .lineup
        .retain(|one| AGAINST_QUICK_CACHE.contains(one));

    let mut report = Report::default();
    for (name, race) in [
        (
            format!("{} entries", grouped(SMALL_ENTRIES)),
            race(SMALL_ENTRIES, &[Get, Insert]),
        ),
        ("one hot key".into(), hot_key),
        (
            format!("huge pages off, {} entries", grouped(settings.entries)),
            small_pages,
        ),
    ] {
        let results = race.time(progress)?;
        for &threads in &race.threads {
            report.add(rates(&name, &race, &results, threads));
        }
    }
    Ok(report)
}

fn tabulate(race: &Race, results: &Results<Round>, report: &mut Report) {
    report.add_detail(targets(race, results));
    let name = format!("{} entries", grouped(race.shape.entries));
    for (index, &threads) in race.threads.iter().enumerate() {
        let table = rates(&name, race, results, threads);
        // On the page, the chart stands for more threads.
        match index {
            0 => report.add(table),
            _ => report.add_detail(table),
        }
    }
}

fn targets(race: &Race, results: &Results<Round>) -> Table {
    let mut table = Table::new(
        "target",
        race.threads.iter().map(|&count| table::threads(count)),
    );
    let events = |workload| {
        race.threads
            .iter()
            .map(move |&threads| Event { workload, threads })
    };
    for (name, workload, pair, least) in TARGETS {
        let cell = |event| {
            let lead = results.lead(pair, event)?;
            Some(verdict(table::ratio(lead), lead.median >= least))
        };
        table.row(
            format!("{name}: {least}× `{}`", pair[1]),
            events(workload).map(cell),
        );
    }
    let peers = || {
        race.lineup
            .iter()
            .filter(|one| !one.is_ringbin() && !one.is_baseline())
    };
    for (name, workload) in MUST_LEAD {
        let cell = |event| {
            let lead = |&peer| {
                Some((
                    results.lead([Contender::RINGBIN, peer], event)?.median,
                    peer,
                ))
            };
            let (lead, closest) = peers()
                .filter_map(lead)
                .min_by(|a, b| a.0.total_cmp(&b.0))?;
            Some(verdict(format!("{lead:.2}× `{closest}`"), lead > 1.0))
        };
        table.row(
            format!("{name}: ahead of the fastest peer"),
            events(workload).map(cell),
        );
    }
    table
}

/// Each cache's speed in each workload, and ringbin's lead over it.
fn rates(name: &str, race: &Race, results: &Results<Round>, threads: usize) -> Table {
    /// Misses are cheaper than hits, so a read workload that has more of them says so.
    const ALL_HITS: f64 = 99.5;

    let headings = race
        .workloads
        .iter()
        .flat_map(|each| [format!("{}, M/s", each.label()), "lead".into()]);
    let mut table = Table::new(&format!("{name}, {}", table::threads(threads)), headings);
    for &one in &race.lineup {
        let cells = race.workloads.iter().flat_map(|&workload| {
            let event = Event { workload, threads };
            let hits = results
                .hit_percent(one, event)
                .filter(|&percent| workload == Zipf || workload.should_hit() && percent < ALL_HITS)
                .map_or(String::new(), |percent| format!(" ({percent:.0}% hits)"));
            let rate = results
                .millions(one, event)
                .map(|rate| format!("{rate:.2}{hits}"));
            let lead = results
                .lead([Contender::RINGBIN, one], event)
                .filter(|_| !one.is_ringbin());
            [rate, lead.map(table::ratio)]
        });
        table.row(one.label(), cells);
    }
    table
}

fn headline(race: &Race, results: &Results<Round>) -> String {
    let threads = race.threads.iter().copied().max().unwrap_or(1);
    let rate = |one, workload| results.millions(one, Event { workload, threads });
    let mut lineup = race.lineup.clone();
    lineup.retain(|&one| !one.is_baseline() && one != Contender::RINGBIN_LRU);
    lineup.sort_by(|&a, &b| {
        rate(b, Get)
            .unwrap_or(0.0)
            .total_cmp(&rate(a, Get).unwrap_or(0.0))
    });

    let panels = [
        (Get, "Read"),
        (Insert, "Insert into a full cache"),
        (Zipf, "Read, insert on a miss (Zipf)"),
    ];
    let panels = panels.map(|(workload, title)| Panel {
        title: title.into(),
        figures: lineup.iter().map(|&one| rate(one, workload)).collect(),
    });
    let subtitle = format!(
        "{} entries of {KEY_LEN} + {VALUE_LEN} bytes, {}; {}",
        grouped(race.shape.entries),
        table::threads(threads),
        machine::processor(),
    );
    chart::bars(
        "Millions of operations a second (more is better)",
        &subtitle,
        &lineup,
        &panels,
    )
}
