//! Hit ratio at equal entry counts.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;

use crate::contender::{Contender, Fit, Shape};
use crate::report::Report;
use crate::report::table::{Table, grouped, verdict};
use crate::settings::Settings;
use crate::traces;
use crate::worker::{Worker, in_parallel};

/// Each trace is replayed with room for its distinct keys divided by each of these.
const DIVISORS: [usize; 2] = [30, 5];

/// A smaller cache says more about chance than about its policy.
const FEWEST_ENTRIES: usize = 100;

/// The points by which the default policy's mean must beat `quick_cache`'s.
const TARGET_LEAD: f64 = 2.0;

/// Percentages of hits for each trace and size.
#[derive(Debug)]
pub struct HitRatios {
    lineup: Vec<Contender>,
    /// A name, and a percentage for each of `lineup`.
    pub cases: Vec<(String, Vec<f64>)>,
}

impl HitRatios {
    pub fn measure(lineup: &[Contender], progress: &ProgressBar) -> Result<Self> {
        let traces = traces::load()?;
        let sized = traces
            .iter()
            .flat_map(|trace| DIVISORS.map(|by| (trace, trace.distinct / by)));
        let sized: Vec<_> = sized
            .filter(|&(_, entries)| entries >= FEWEST_ENTRIES)
            .collect();
        ensure!(
            !sized.is_empty(),
            "no trace has {} distinct keys; add a longer one",
            FEWEST_ENTRIES * DIVISORS[1],
        );
        progress.inc_length((sized.len() * lineup.len()) as u64);

        let mut cases = Vec::new();
        for (trace, entries) in sized {
            progress.set_message(trace.name.clone());
            let shape = Shape {
                value_len: 1,
                ..Shape::new(entries, Fit::Exact)
            };
            let percents = in_parallel(lineup, |&one| {
                Worker::open(one, shape)?
                    .replay(&trace.ids)
                    .inspect(|_| progress.inc(1))
            })?;
            cases.push((
                format!("`{}`, {} entries", trace.name, grouped(entries)),
                percents,
            ));
        }
        Ok(Self {
            lineup: lineup.to_vec(),
            cases,
        })
    }

    pub fn mean(&self, one: Contender) -> Option<f64> {
        Some(self.column(one)?.sum::<f64>() / self.cases.len() as f64)
    }

    /// The most points by which `one` trails `other`, and in which case. Zero if it never does.
    pub fn worst_loss(&self, one: Contender, other: Contender) -> Option<(f64, &str)> {
        let losses = self
            .column(one)?
            .zip(self.column(other)?)
            .map(|(one, other)| other - one);
        let (loss, (case, _)) = losses.zip(&self.cases).max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((loss.max(0.0), case))
    }

    fn column(&self, one: Contender) -> Option<impl Iterator<Item = f64>> {
        let index = self.lineup.iter().position(|&other| other == one)?;
        Some(self.cases.iter().map(move |(_, percents)| percents[index]))
    }
}

pub fn run(settings: &Settings, progress: &ProgressBar) -> Result<Report> {
    // segcache has no limit on entries, and the variants would repeat another column.
    let left_out = [
        Contender::Segcache,
        Contender::QuickCacheInline,
        Contender::RINGBIN_LRU,
    ];
    let mut lineup = settings.lineup(|one| !one.is_baseline() && !left_out.contains(&one));
    if !lineup.contains(&Contender::Lru) {
        lineup.push(Contender::Lru);
    }
    let ratios = HitRatios::measure(&lineup, progress)?;

    let mut report = Report::default();
    let mut targets = Table::new("target", ["measured"]);
    let means = ratios
        .mean(Contender::RINGBIN)
        .zip(ratios.mean(Contender::QuickCache));
    let lead = means.map(|(ours, theirs)| ours - theirs);
    targets.row(
        format!("mean hit ratio: {TARGET_LEAD} points above `quick_cache`'s"),
        [lead.map(|lead| verdict(format!("{lead:+.2} points"), lead >= TARGET_LEAD))],
    );
    report.add_detail(targets);

    let mut table = Table::new("hits, %", lineup.iter().map(|one| one.label()));
    for (case, percents) in &ratios.cases {
        table.row(
            case,
            best_in_bold(percents.iter().copied().map(Some).collect()),
        );
    }
    table.row(
        "mean",
        best_in_bold(lineup.iter().map(|&one| ratios.mean(one)).collect()),
    );
    let loss = |&one| Some(format!("{:.2}", ratios.worst_loss(one, Contender::Lru)?.0));
    table.row("worst loss to LRU, points", lineup.iter().map(loss));
    report.add(table);

    report.add(
        match ratios.worst_loss(Contender::RINGBIN, Contender::Lru) {
            Some((loss, case)) if loss > 0.0 => {
                format!("ringbin's worst loss to LRU is on {case}.")
            }
            _ => "ringbin loses to LRU on none of these.".into(),
        },
    );
    Ok(report)
}

pub fn best_in_bold(percents: Vec<Option<f64>>) -> impl Iterator<Item = Option<String>> {
    let best = percents.iter().flatten().copied().fold(0.0, f64::max);
    let show = move |percent: f64| match percent == best {
        true => format!("**{percent:.2}**"),
        false => format!("{percent:.2}"),
    };
    percents.into_iter().map(move |percent| percent.map(show))
}
