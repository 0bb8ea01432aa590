//! Structs in ringbin's `Typed`, beside peers that hold an `Arc` of each.

use anyhow::Result;
use indicatif::ProgressBar;

use super::calls::{alternate, cells, headings};
use crate::report::Report;
use crate::report::table::{Table, grouped, mebibytes};
use crate::settings::Settings;
use crate::typed::{Call, Side};
use crate::worker::{Worker, in_parallel};

/// The first is the one whose lead is shown.
const SIDES: [(Side, &str); 4] = [
    (Side::MessagePack, "ringbin, MessagePack"),
    (Side::Postcard, "ringbin, `Postcard`"),
    (Side::QuickCache, "quick_cache"),
    (Side::Moka, "moka"),
];

const CALLS: [(Call, &str); 2] = [(Call::Hit, "hit"), (Call::Insert, "evicting insert")];

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    progress.inc_length((CALLS.len() * settings.threads.len() * settings.rounds) as u64);
    progress.set_message("filling");
    let opened = in_parallel(SIDES, |(side, _)| Worker::typed(side, settings.entries))?;
    let (mut workers, residents): (Vec<_>, Vec<_>) = opened.into_iter().unzip();

    let mut report = Report::default();
    for (call, name) in CALLS {
        progress.set_message(name);
        let mut rows = vec![Vec::new(); SIDES.len()];
        for &threads in &settings.threads {
            let turn = |worker: &mut Worker| worker.typed_call(call, threads);
            let times = alternate(&mut workers, settings, progress, turn)?;
            for (index, (row, own)) in rows.iter_mut().zip(&times).enumerate() {
                let [time, lead] = cells(own, [&times[0], own]);
                row.extend([time, lead.filter(|_| index > 0)]);
            }
        }
        let mut table = Table::new(name, headings(settings));
        for ((_, label), row) in SIDES.into_iter().zip(rows) {
            table.row(label, row);
        }
        report.add(table);
    }

    let mut table = Table::new(
        &format!("{} entries", grouped(settings.entries)),
        ["resident, MiB", "an entry, B"],
    );
    for ((_, label), resident) in SIDES.into_iter().zip(residents) {
        let figures = [mebibytes(resident), resident / settings.entries as f64];
        table.row(label, figures.map(|figure| Some(format!("{figure:.0}"))));
    }
    report.add(table);
    Ok(report)
}
