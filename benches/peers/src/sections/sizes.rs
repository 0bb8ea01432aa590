//! Hit ratio with entries of real sizes, in equal memory.
//!
//! An entry is an 8-byte key and a value that makes up the request's size, and one that is refused
//! stays a miss. Peers have default settings, so `quick_cache` has more shards on more cores.
//!
//! Memory is made equal in two ways. By weight, a peer is charged an overhead that is measured in
//! the same run, but it pays nothing for the heap's fragmentation. By resident memory, it replays
//! the trace with `u64` keys and real `Arc<[u8]>` values in a fresh process, and its budget is
//! scaled until the peak fits in ringbin's capacity. That search is slow, so it uses only the first
//! seed. The hits are then counted over every seed, with the budget that it found.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;

use super::footprint;
use super::hits::best_in_bold;
use crate::contender::Contender;
use crate::report::Report;
use crate::report::chart::{self, Panel};
use crate::report::table::Table;
use crate::settings::Settings;
use crate::stores::weighted::{self, Budget, KEY_LEN, Op};
use crate::traces::{self, Trace};
use crate::worker::{Worker, in_parallel};

const CAPACITIES_MIB: [usize; 3] = [16, 64, 256];

/// A few large entries can decide a case, so each figure is a mean over this many hash seeds.
const SEEDS: u64 = 3;

const MEASURES: [&str; 2] = ["requests", "bytes"];

/// The percentage that hit, for each of [`MEASURES`].
type Percents = [f64; 2];

/// A name, and the figures of each of the lineup.
type Case = (String, Vec<Percents>);

const BASES: [&str; 2] = ["equal weight", "equal resident memory"];

/// A budget and the peak of resident memory that it led to, as shares of ringbin's capacity.
#[derive(Clone, Copy, Debug)]
struct Trial {
    budget: f64,
    peak: f64,
}

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let traces = traces::with_sizes()?;
    ensure!(
        !traces.is_empty(),
        "no trace has sizes; add one whose header is `key,size`, or choose other sections",
    );
    let lineup = lineup(settings);
    let overheads = overheads(&lineup, settings, progress)?;
    progress.inc_length((traces.len() * CAPACITIES_MIB.len() * lineup.len()) as u64);

    let mut cases: [Vec<Case>; 2] = Default::default();
    let labels = || lineup.iter().map(|one| one.label());
    let mut budgets = Table::new("budget (peak resident), % of capacity", labels());
    for trace in &traces {
        progress.set_message(trace.name.clone());
        let mean_size = mean_size(trace);
        for mib in CAPACITIES_MIB {
            let outcomes = in_parallel(lineup.iter().zip(&overheads), |(&one, &overhead)| {
                let budget = Budget {
                    capacity: mib << 20,
                    overhead,
                    mean_size,
                    seed: 0,
                };
                let outcome = measure(one, budget, trace);
                progress.inc(1);
                outcome.with_context(|| format!("{one} on {} in {mib} MiB", trace.name))
            })?;
            let name = format!("`{}`, {mib} MiB", trace.name);
            for (basis, cases) in cases.iter_mut().enumerate() {
                let figures = outcomes.iter().map(|(figures, _)| figures[basis]);
                cases.push((name.clone(), figures.collect()));
            }
            let cell = |&(_, Trial { budget, peak }): &_| {
                Some(format!("{:.1} ({:.1})", 100.0 * budget, 100.0 * peak))
            };
            budgets.row(name, outcomes.iter().map(cell));
        }
    }
    let means = cases.each_ref().map(|cases| {
        (0..lineup.len())
            .map(|column| mean(cases.iter().map(|(_, figures)| figures[column])))
            .collect::<Vec<_>>()
    });

    let mut report = Report::default();
    report.add_chart(
        "sizes.svg",
        "Bars of the requests and the bytes that hit, for ringbin and each peer",
        bars(&lineup, &means[0], traces.len()),
    );
    let mut summary = Table::new("real sizes, mean hits, %", labels());
    for ((basis, cases), means) in BASES.iter().zip(&cases).zip(&means) {
        for (measure, name) in MEASURES.iter().enumerate() {
            let mut table = Table::new(&format!("{name} that hit at {basis}, %"), labels());
            let cells =
                |row: &[Percents]| best_in_bold(row.iter().map(|f| Some(f[measure])).collect());
            for (case, figures) in cases {
                table.row(case, cells(figures));
            }
            table.row("mean", cells(means));
            let loss =
                |peer| (peer > 0).then(|| format!("{:.2}", worst_loss(cases, peer, measure)));
            table.row("ringbin's worst loss, points", (0..lineup.len()).map(loss));
            report.add_detail(table);
            summary.row(format!("{name}, {basis}"), cells(means));
        }
    }
    report.add(summary);
    report.add_detail(budgets);
    let charges: Vec<_> = (lineup.iter().zip(overheads).skip(1))
        .map(|(one, bytes)| format!("{bytes} B in `{one}`"))
        .collect();
    if !charges.is_empty() {
        report.add_detail(format!(
            "Beyond its size, an entry is charged {}.",
            charges.join(", ")
        ));
    }
    Ok(report)
}

fn lineup(settings: &Settings) -> Vec<Contender> {
    use Contender::{Foyer, FoyerLru, Moka, QuickCache};

    let mut lineup = settings.lineup(|one| matches!(one, QuickCache | Moka | Foyer | FoyerLru));
    // The other sections give foyer S3-FIFO, which is not its default.
    if lineup.contains(&Foyer) && !lineup.contains(&FoyerLru) {
        lineup.push(FoyerLru);
    }
    lineup
}

/// The bytes to charge each of `lineup` for an entry. ringbin's capacity already covers its own.
pub fn overheads(
    lineup: &[Contender],
    settings: &Settings,
    progress: &ProgressBar,
) -> Result<Vec<usize>> {
    let peers = footprint::measure(&lineup[1..], settings.entries, progress)?;
    let peers = peers.iter().map(|peer| peer.overhead.round() as usize);
    Ok([0].into_iter().chain(peers).collect())
}

/// Each request's id and size.
fn requests(trace: &Trace) -> impl Iterator<Item = (u64, usize)> {
    let sizes = trace.sizes.iter().map(|&size| size.max(KEY_LEN));
    trace.ids.iter().copied().zip(sizes)
}

/// Over distinct keys, since a cache holds a popular one only once.
fn mean_size(trace: &Trace) -> usize {
    let sizes: HashMap<_, _> = requests(trace).collect();
    sizes.values().sum::<usize>() / sizes.len()
}

/// The hits on each of [`BASES`], and the trial behind the second. ringbin keeps its capacity, and
/// its peak is measured only so that the report can show it.
fn measure(one: Contender, budget: Budget, trace: &Trace) -> Result<([Percents; 2], Trial)> {
    let scaled = |share: f64| Budget {
        capacity: (budget.capacity as f64 * share) as usize,
        ..budget
    };
    let hits = |budget| {
        let runs = (0..SEEDS).map(|seed| replay(one, Budget { seed, ..budget }, trace));
        anyhow::Ok(mean(runs.collect::<Result<Vec<_>>>()?.into_iter()))
    };
    let requests: Vec<_> = requests(trace).collect();
    let peak = |share| Ok(Worker::peak(one, scaled(share), &requests)? / budget.capacity as f64);

    let by_weight = hits(budget)?;
    if one.is_ringbin() {
        let (budget, peak) = (1.0, peak(1.0)?);
        return Ok(([by_weight; 2], Trial { budget, peak }));
    }
    let trial = largest_fit(peak)?;
    Ok(([by_weight, hits(scaled(trial.budget))?], trial))
}

/// Searches for the largest budget whose `peak` is at most 1. It may be over 1 itself, since a peer
/// may use less than it is charged.
fn largest_fit(peak: impl Fn(f64) -> Result<f64>) -> Result<Trial> {
    /// The search ends when the peak is this near the limit, or the budget this near one too large.
    const TOLERANCE: f64 = 0.01;
    /// A peer that fits even with this budget is one that the trace does not fill.
    const MOST_BUDGET: f64 = 2.0;
    const MOST_TRIALS: usize = 12;

    let (mut best, mut budget) = (None, 1.0);
    let (mut low, mut high) = (0.0, f64::INFINITY);
    for _ in 0..MOST_TRIALS {
        let peak = peak(budget)?;
        if peak <= 1.0 {
            (best, low) = (Some(Trial { budget, peak }), budget);
        } else {
            high = budget;
        }
        let near = (1.0 - TOLERANCE..=1.0).contains(&peak) || low >= high * (1.0 - TOLERANCE);
        if near || low >= MOST_BUDGET {
            break;
        }
        // The peak is about proportional to the budget. Where it is not, halving takes over.
        budget = MOST_BUDGET.min(budget * (1.0 - TOLERANCE / 2.0) / peak);
        if budget <= low || budget >= high {
            budget = low.midpoint(high);
        }
    }
    best.context("no budget kept its resident memory within the capacity")
}

fn replay(one: Contender, budget: Budget, trace: &Trace) -> Result<Percents> {
    let mut serve = weighted::open::<usize>(one, budget)?;
    let (mut hits, mut bytes_hit, mut bytes) = (0, 0, 0);
    for (id, size) in requests(trace) {
        bytes += size;
        if serve(Op::Fetch, id, size) {
            hits += 1;
            bytes_hit += size;
        }
    }
    let percent = |part: usize, whole: usize| 100.0 * part as f64 / whole as f64;
    Ok([percent(hits, trace.ids.len()), percent(bytes_hit, bytes)])
}

fn mean(figures: impl ExactSizeIterator<Item = Percents>) -> Percents {
    let count = figures.len() as f64;
    let sums = figures.fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]]);
    sums.map(|sum| sum / count)
}

/// The most points by which ringbin trails the column `peer`. Zero if it never does.
fn worst_loss(cases: &[Case], peer: usize, measure: usize) -> f64 {
    let loss = |(_, figures): &Case| figures[peer][measure] - figures[0][measure];
    cases.iter().map(loss).fold(0.0, f64::max)
}

fn bars(lineup: &[Contender], means: &[Percents], traces: usize) -> String {
    let panel = |(measure, title): (usize, &str)| Panel {
        title: title.into(),
        figures: means.iter().map(|mean| Some(mean[measure])).collect(),
    };
    let panels = [(0, "Requests that hit, %"), (1, "Bytes that hit, %")].map(panel);
    let [small, medium, large] = CAPACITIES_MIB;
    chart::bars(
        "Hit ratio with entries of real sizes (higher is better)",
        &format!("Mean over {traces} traces, each in {small}, {medium} and {large} MiB, by weight"),
        lineup,
        &panels,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERYONE: [Contender; 5] = [
        Contender::RINGBIN,
        Contender::QuickCache,
        Contender::Moka,
        Contender::Foyer,
        Contender::FoyerLru,
    ];

    fn replayed(one: Contender, overhead: usize, requests: &[(u64, usize)]) -> Percents {
        let (ids, sizes) = requests.iter().copied().unzip();
        let trace = Trace {
            name: String::new(),
            ids,
            sizes,
            distinct: 0,
        };
        let budget = Budget {
            capacity: 1 << 20,
            overhead,
            mean_size: mean_size(&trace),
            seed: 0,
        };
        replay(one, budget, &trace).unwrap()
    }

    #[test]
    fn requests_and_bytes_are_counted_apart() {
        for one in EVERYONE {
            let requests = [(1, 100), (2, 692), (3, 0), (1, 100), (1, 100)];
            assert_eq!(replayed(one, 100, &requests), [40.0, 20.0], "{one}");
        }
    }

    #[test]
    fn the_search_ends_just_within_the_limit() {
        for (fixed, slope) in [(0.0, 1.3), (0.3, 1.1), (0.0, 0.8)] {
            let trial = largest_fit(|budget| Ok(fixed + slope * budget)).unwrap();
            assert!((0.99..=1.0).contains(&trial.peak), "{trial:?}");
        }
        assert_eq!(largest_fit(|_| Ok(0.4)).unwrap().budget, 2.0);
        assert!(largest_fit(|_| Ok(1.5)).is_err());
    }

    #[test]
    fn a_peer_pays_for_its_overhead() {
        let twice: Vec<_> = (0..2000).map(|turn| (turn % 1000, 100)).collect();
        for &peer in &EVERYONE[1..] {
            assert_eq!(replayed(peer, 0, &twice)[0], 50.0, "{peer}");
            // Now a tenth of the keys fit.
            assert!(replayed(peer, 10_400, &twice)[0] <= 5.0, "{peer}");
        }
    }
}
