//! Bytes of overhead an entry.

use anyhow::Result;
use indicatif::ProgressBar;
use ringbin::Policy;

use crate::common::phases;
use crate::contender::{Contender, Fit, Shape};
use crate::report::Report;
use crate::report::table::{Table, grouped, mebibytes, verdict};
use crate::settings::Settings;
use crate::stores::Workload;
use crate::worker::{Worker, in_parallel};

const POLICIES: [Policy; 2] = [Policy::S3Fifo, Policy::Lru];

/// What a full cache holds, and what that costs.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    entries: usize,
    resident: f64,
    /// Resident bytes an entry, less its key and value.
    pub overhead: f64,
}

/// Measures each of `lineup`, full and turned over.
pub fn measure(
    lineup: &[Contender],
    entries: usize,
    progress: &ProgressBar,
) -> Result<Vec<Footprint>> {
    progress.inc_length(lineup.len() as u64);
    in_parallel(lineup, |&one| {
        progress.set_message(format!("filling {one}"));
        let shape = Shape::new(entries, Fit::Snug);
        let mut worker = Worker::open(one, shape)?;
        worker.prepare(Workload::Insert)?;
        let (resident, entries) = (worker.resident()?, worker.count()?);
        progress.inc(1);
        Ok(Footprint {
            entries,
            resident,
            overhead: resident / entries as f64 - shape.entry_len() as f64,
        })
    })
}

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let mut report = Report::default();
    report.add_detail(targets(settings.scaled(phases::CAPACITY), progress)?);
    report.add_detail(deadlines(settings.scaled(phases::CAPACITY))?);

    let lineup = settings.lineup(|_| true);
    let mut table = Table::new(
        &format!("sized for {} entries", grouped(settings.entries)),
        ["entries held", "resident, MiB", "overhead an entry, B"],
    );
    for (one, footprint) in lineup
        .iter()
        .zip(measure(&lineup, settings.entries, progress)?)
    {
        let Footprint {
            entries,
            resident,
            overhead,
        } = footprint;
        let cells = [
            grouped(entries),
            format!("{:.1}", mebibytes(resident)),
            format!("{overhead:.1}"),
        ];
        table.row(one.label(), cells.map(Some));
    }
    report.add(table);
    Ok(report)
}

fn deadlines(capacity: usize) -> Result<Table> {
    let runs = in_parallel(POLICIES, |policy| {
        Ok(phases::with_deadlines(policy, capacity)?)
    })?;
    let heading = format!("overhead of {}-byte values", phases::VALUE_LENS[0]);
    let mut table = Table::new(&heading, POLICIES);
    for (index, case) in phases::DEADLINES.into_iter().enumerate() {
        let cells = runs.iter().map(|run| Some(format!("{:.1} B", run[index])));
        table.row(format!("with {case}"), cells);
    }
    Ok(table)
}

fn targets(capacity: usize, progress: &ProgressBar) -> Result<Table> {
    progress.inc_length(POLICIES.len() as u64);
    progress.set_message("four sizes of value");
    let runs = in_parallel(POLICIES, |policy| {
        let (overheads, peak) = Worker::phases(policy, capacity)?;
        progress.inc(1);
        Ok((
            overheads,
            peak,
            phases::overhead_targets(policy).expect("these policies have targets"),
        ))
    })?;

    let headings = POLICIES
        .iter()
        .flat_map(|policy| [format!("{policy}: target"), "measured".into()]);
    let mut table = Table::new(
        &format!("one cache of {:.0} MiB", mebibytes(capacity as f64)),
        headings,
    );
    for (phase, len) in phases::VALUE_LENS.into_iter().enumerate() {
        let cells = runs.iter().flat_map(|(overheads, _, targets)| {
            let (overhead, most) = (overheads[phase], targets[phase]);
            [
                format!("≤ {most} B"),
                verdict(format!("{overhead:.1} B"), overhead <= most),
            ]
        });
        let lead_in = if phase == 0 { "overhead with" } else { "then" };
        table.row(
            format!("{lead_in} {}-byte values", grouped(len)),
            cells.map(Some),
        );
    }
    let cells = runs.iter().flat_map(|(_, peak, _)| {
        let most = phases::PEAK_TARGET;
        [
            Some(format!("≤ {most}×")),
            peak.map(|peak| verdict(format!("{peak:.3}×"), peak <= most)),
        ]
    });
    table.row("peak resident memory ÷ capacity", cells);
    Ok(table)
}
