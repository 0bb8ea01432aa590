//! Hit ratio with entries of real sizes, in equal memory.
//!
//! An entry is an 8-byte key and a value that makes up the request's size, and one that is refused
//! stays a miss. A peer's overhead is measured in the same run, but it pays nothing for the heap's
//! fragmentation. Peers have default settings, so `quick_cache` has more shards on more cores.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use super::footprint;
use super::hits::best_in_bold;
use crate::contender::Contender;
use crate::report::Report;
use crate::report::chart::{self, Panel};
use crate::report::table::Table;
use crate::settings::Settings;
use crate::stores::weighted::{self, Budget, KEY_LEN};
use crate::traces::{self, Trace};
use crate::worker::in_parallel;

const CAPACITIES_MIB: [usize; 3] = [16, 64, 256];

/// A few large entries can decide a case, so each figure is a mean over this many hash seeds.
const SEEDS: u64 = 3;

const MEASURES: [&str; 2] = ["requests", "bytes"];

/// The percentage that hit, for each of [`MEASURES`].
type Percents = [f64; 2];

/// A name, and the figures of each of the lineup.
type Case = (String, Vec<Percents>);

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    let traces = traces::with_sizes()?;
    ensure!(
        !traces.is_empty(),
        "no trace has sizes; add one whose header is `key,size`, or choose other sections",
    );
    let lineup = lineup(settings);
    let overheads = overheads(&lineup, settings, progress)?;
    progress.inc_length((traces.len() * CAPACITIES_MIB.len() * lineup.len()) as u64);

    let mut cases: Vec<Case> = Vec::new();
    for trace in &traces {
        progress.set_message(trace.name.clone());
        let mean_size = mean_size(trace);
        for mib in CAPACITIES_MIB {
            let figures = in_parallel(lineup.iter().zip(&overheads), |(&one, &overhead)| {
                let budget = |seed| Budget {
                    capacity: mib << 20,
                    overhead,
                    mean_size,
                    seed,
                };
                let runs = (0..SEEDS).map(|seed| replay(one, budget(seed), trace));
                let runs = runs.collect::<Result<Vec<_>>>()?;
                progress.inc(1);
                Ok(mean(runs.into_iter()))
            })?;
            cases.push((format!("`{}`, {mib} MiB", trace.name), figures));
        }
    }
    let means: Vec<_> = (0..lineup.len())
        .map(|column| mean(cases.iter().map(|(_, figures)| figures[column])))
        .collect();

    let mut report = Report::default();
    report.add_chart(
        "sizes.svg",
        "Bars of the requests and the bytes that hit, for ringbin and each peer",
        bars(&lineup, &means, traces.len()),
    );
    for (measure, name) in MEASURES.iter().enumerate() {
        let labels = lineup.iter().map(|one| one.label());
        let mut table = Table::new(&format!("{name} that hit, %"), labels);
        let cells = |row: &[Percents]| best_in_bold(row.iter().map(|f| Some(f[measure])).collect());
        for (case, figures) in &cases {
            table.row(case, cells(figures));
        }
        table.row("mean", cells(&means));
        let loss = |peer| (peer > 0).then(|| format!("{:.2}", worst_loss(&cases, peer, measure)));
        table.row("ringbin's worst loss, points", (0..lineup.len()).map(loss));
        report.add_detail(table);
    }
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
fn overheads(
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

fn replay(one: Contender, budget: Budget, trace: &Trace) -> Result<Percents> {
    let mut serve = weighted::open(one, budget)?;
    let (mut hits, mut bytes_hit, mut bytes) = (0, 0, 0);
    for (id, size) in requests(trace) {
        bytes += size;
        if serve(id, size) {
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
        &format!("Mean over {traces} traces, each in {small}, {medium} and {large} MiB of memory"),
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
    fn a_peer_pays_for_its_overhead() {
        let twice: Vec<_> = (0..2000).map(|turn| (turn % 1000, 100)).collect();
        for &peer in &EVERYONE[1..] {
            assert_eq!(replayed(peer, 0, &twice)[0], 50.0, "{peer}");
            // Now a tenth of the keys fit.
            assert!(replayed(peer, 10_400, &twice)[0] <= 5.0, "{peer}");
        }
    }
}
