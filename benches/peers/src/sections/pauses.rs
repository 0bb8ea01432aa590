//! The slowest inserts through a fill and three changes of size, as [`crate::pauses`] times them.

use anyhow::Result;
use indicatif::ProgressBar;

use super::sizes;
use crate::contender::Contender;
use crate::pauses::{PHASES, Pauses, Setup};
use crate::report::chart::{self, Panel};
use crate::report::table::{Table, grouped, millis};
use crate::report::{Report, machine};
use crate::settings::Settings;
use crate::worker::Worker;

const CAPACITY: usize = 256 << 20;

type Measure = (&'static str, fn(&Pauses) -> String);

const MEASURES: [Measure; 3] = [
    ("slowest insert, ms", |phase| millis(phase.slowest)),
    ("inserts over 1 ms", |phase| {
        grouped(phase.over_a_millisecond)
    }),
    ("99.99th percentile, µs", |phase| {
        grouped(phase.tail.as_micros() as usize)
    }),
];

const DETAILS: [Measure; 3] = [
    ("inserts", |phase| grouped(phase.inserts as usize)),
    ("slowest two reads, ms", |phase| millis(phase.slowest_reads)),
    ("new keys and values, % of capacity", |phase| {
        format!("{:.0}", 100.0 * phase.share)
    }),
];

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let capacity = settings.capacity.unwrap_or(settings.scaled(CAPACITY));
    let lineup = settings.lineup(|one| matches!(one, Contender::QuickCache | Contender::Moka));
    let overheads = sizes::overheads(&lineup, settings, progress)?;
    let setup = |(contender, overhead)| Setup {
        contender,
        capacity,
        overhead,
        huge_pages: true,
    };
    let mut setups: Vec<_> = lineup.into_iter().zip(overheads).map(setup).collect();
    setups.insert(1, setups[0]);
    setups[1].huge_pages = false;
    if !settings.huge_pages {
        setups.remove(0);
    }
    progress.inc_length(setups.len() as u64);

    let (mut names, mut runs) = (Vec::new(), Vec::new());
    for setup in setups {
        let suffix = if setup.huge_pages {
            ""
        } else {
            ", no huge pages"
        };
        let name = setup.contender.label() + suffix;
        progress.set_message(name.clone());
        runs.push(Worker::pauses(setup)?);
        names.push((name, setup.contender.is_ringbin()));
        progress.inc(1);
    }

    let panel = |(index, (name, _)): (usize, (&str, usize))| Panel {
        title: name.into(),
        figures: (runs.iter())
            .map(|run| Some(1e3 * run[index].slowest.as_secs_f64()))
            .collect(),
    };
    let panels: Vec<_> = PHASES.into_iter().enumerate().map(panel).collect();
    let subtitle = format!(
        "Processor time in {} MiB; each phase has its own scale; {}",
        capacity >> 20,
        machine::processor()
    );
    let title = "The slowest insert as sizes change, ms (less is better)";
    let mut report = Report::default();
    report.add_chart(
        "pauses.svg",
        "Bars of the slowest insert in each phase, for ringbin and each peer",
        chart::named_bars(title, &subtitle, &names, &panels),
    );
    let table = |(heading, cell): Measure| {
        let mut table = Table::new(heading, names.iter().map(|name| &name.0));
        for (index, (phase, _)) in PHASES.into_iter().enumerate() {
            table.row(phase, runs.iter().map(|run| Some(cell(&run[index]))));
        }
        table
    };
    for measure in MEASURES {
        report.add(table(measure));
    }
    for measure in DETAILS {
        report.add_detail(table(measure));
    }
    Ok(report)
}
