//! Hit ratio at equal resident memory.
//!
//! Most caches cannot be given a limit on their real memory. So each replays a trace at several
//! sizes, each aimed at a budget from what the one before it took, and its hit ratio at the budget
//! itself is read off the line between the two runs on either side.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::hits::best_in_bold;
use crate::common::keys::{KEY_LEN, VALUE_LEN};
use crate::contender::{Contender, Fit, Shape};
use crate::report::Report;
use crate::report::chart::{self, Panel};
use crate::report::table::{Table, mebibytes};
use crate::settings::Settings;
use crate::traces::{self, Trace};
use crate::worker::{Worker, in_parallel};

/// With fewer keys, the budgets would be too small to measure in pages.
const FEWEST_KEYS: usize = 100_000;

/// The number of budgets, each twice the one before.
const BUDGETS: i32 = 4;

/// (resident MiB, percentage of hits), by rising memory.
type Curve = Vec<(f64, f64)>;

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let mut traces = traces::load()?;
    traces.retain(|trace| trace.distinct >= FEWEST_KEYS);
    ensure!(
        !traces.is_empty(),
        "no trace has {FEWEST_KEYS} distinct keys; add a longer one or choose other sections",
    );
    let lineup = settings.lineup(|one| !one.is_baseline() && one != Contender::RINGBIN_LRU);
    progress.inc_length((traces.len() * lineup.len()) as u64);

    let mut table = Table::new("hits, %", lineup.iter().map(|one| one.label()));
    let mut panels = Vec::new();
    for trace in &traces {
        progress.set_message(trace.name.clone());
        let budgets = budgets(trace);
        let curves = in_parallel(&lineup, |&one| {
            curve(one, trace, &budgets).inspect(|_| progress.inc(1))
        })?;
        for &budget in &budgets {
            let percents = curves
                .iter()
                .map(|curve| percent_at(curve, budget))
                .collect();
            table.row(
                format!("`{}`, {budget} MiB", trace.name),
                best_in_bold(percents),
            );
        }
        let at_budgets = |curve| {
            let point = |&budget| Some((budget, percent_at(curve, budget)?));
            budgets.iter().filter_map(point).collect()
        };
        panels.push(Panel {
            title: trace.name.clone(),
            figures: curves.iter().map(at_budgets).collect(),
        });
    }

    let mut report = Report::default();
    let subtitle = format!("Real traces, replayed with entries of {KEY_LEN} + {VALUE_LEN} bytes");
    report.add_chart(
        "hit-ratio.svg",
        "Curves of hit ratio against resident memory, for ringbin and each peer",
        chart::curves(
            "Hit ratio at equal resident memory (higher is better)",
            &subtitle,
            &lineup,
            &panels,
        ),
    );
    report.add_detail(table);
    Ok(report)
}

/// Powers of two, in MiB, that stop short of holding every key of the trace.
fn budgets(trace: &Trace) -> Vec<f64> {
    let whole = mebibytes((trace.distinct * (KEY_LEN + VALUE_LEN)) as f64);
    let top = (whole * 0.8).log2().floor() as i32;
    (top - BUDGETS + 1..=top)
        .map(|power| f64::from(power).exp2())
        .collect()
}

fn curve(one: Contender, trace: &Trace, budgets: &[f64]) -> Result<Curve> {
    /// The first guess at an entry's cost.
    const GUESS: f64 = 256.0;
    /// The first and last runs aim this far outside the budgets, to have them all between runs.
    const OVERSHOOT: f64 = 1.04;
    /// A run this near its aim is good enough to draw a line from.
    const NEAR: f64 = 1.15;
    /// Tables grow by doubling, so some aims cannot be hit.
    const TRIES: usize = 3;

    let mut curve = Curve::new();
    let mut mib_per_entry = mebibytes(GUESS);
    for (index, &budget) in budgets.iter().enumerate() {
        let (lowest, highest) = (index == 0, index == budgets.len() - 1);
        for attempt in 1..=TRIES {
            let margin = OVERSHOOT.powi((attempt * attempt) as i32);
            let (aim, good) = match (lowest, highest) {
                (true, _) => (budget / margin, budget / NEAR..=budget),
                (_, true) => (budget * margin, budget..=budget * NEAR),
                _ => (budget, budget / NEAR..=budget * NEAR),
            };
            let entries = (aim / mib_per_entry).ceil();
            let mut worker = Worker::open(one, Shape::new(entries as usize, Fit::Snug))?;
            let percent = worker.replay(&trace.ids)?;
            let resident = mebibytes(worker.resident()?);
            curve.push((resident, percent));
            mib_per_entry = resident / entries;
            if good.contains(&resident) {
                break;
            }
        }
    }
    curve.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(curve)
}

/// Interpolates, and never extrapolates.
fn percent_at(curve: &Curve, mib: f64) -> Option<f64> {
    let pair = curve
        .windows(2)
        .find(|pair| pair[0].0 <= mib && mib < pair[1].0)?;
    let ((left, from), (right, to)) = (pair[0], pair[1]);
    Some(from + (to - from) * (mib / left).ln() / (right / left).ln())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_is_read_between_runs_and_never_beyond_them() {
        let curve = vec![(1.0, 10.0), (4.0, 30.0), (8.0, 90.0)];
        assert_eq!(percent_at(&curve, 2.0), Some(20.0));
        assert_eq!(percent_at(&curve, 4.0), Some(30.0));
        assert_eq!(percent_at(&curve, 0.5), None);
        assert_eq!(percent_at(&curve, 9.0), None);
    }
}
