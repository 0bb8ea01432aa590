//! Choosing the capacities to try, and the one to recommend.

use anyhow::{Context, Result};
use memmap2::MmapOptions;
use ringbin::Policy;

use super::survey::Survey;
use crate::run::{Config, Outcome, Run};
use crate::sample::Sample;
use crate::sweep::Sweep;

const SMALLEST: usize = 64 << 10;
const LARGEST: usize = 1 << (usize::BITS - 2);
/// No entry can be larger, so a log that claims one asks for no more memory.
const LARGEST_ENTRY: u64 = 1_000 << 20;

/// More than any policy's bytes for each entry.
const OVERHEAD: u64 = 48;

/// The capacities tried at once, each half the one above.
const RUNGS: usize = 7;
const RUNGS_FOR_OTHERS: usize = 3;

/// Memory stops paying where doubling it gains less than this much hit ratio, and also saves less
/// than this share of the misses.
const POINT: f64 = 0.01;
const SHARE_OF_MISSES: f64 = 0.1;

/// A hit ratio this near the best is as good.
const NEGLIGIBLE: f64 = 0.000_5;

/// A sampled cache holds about this many entries, if the budget allows.
const SAMPLED_ENTRIES: u64 = 100_000;

pub struct Advice {
    /// Runs at powers of two, smallest first. All the policies are there near the choice.
    pub ladder: Vec<Outcome>,
    /// `None` if no cache would hit at all.
    pub choice: Option<Outcome>,
    /// Of a cache that never evicts.
    pub best_ratio: f64,
    pub is_best_exact: bool,
    pub peak_keys: u64,
    pub peak_bytes: u64,
    pub are_peaks_exact: bool,
    /// The hit ratio that was asked for, and whether the choice reaches it.
    pub target: Option<(f64, bool)>,
}

impl Advice {
    /// The ladder with the choice in its place.
    pub fn outcomes(&self) -> Vec<Outcome> {
        let is_new = |choice: &Outcome| self.ladder.iter().all(|it| it.config != choice.config);
        let mut all: Vec<_> = self
            .ladder
            .iter()
            .copied()
            .chain(self.choice.filter(is_new))
            .collect();
        all.sort_by_key(|it| it.config.capacity);
        all
    }
}

/// `model` has all but the policy and the capacity. Of equal `policies`, the first is chosen.
pub fn advise(
    sweep: &mut Sweep,
    model: Config,
    policies: &[Policy],
    budget: usize,
    target: Option<f64>,
) -> Result<Advice> {
    let mut surveys = [Survey::new()];
    sweep.pass(&mut surveys, "measuring".into(), true)?;
    let [survey] = surveys;
    let (budget, mean) = (
        affordable(budget),
        survey.peak_bytes / survey.peak_keys.max(1),
    );
    let for_entries =
        usize::try_from(SAMPLED_ENTRIES.saturating_mul(mean.saturating_add(OVERHEAD)));
    let mut search = Search {
        sweep,
        model,
        policies,
        budget,
        sampled: for_entries.unwrap_or(budget).clamp(budget / 16, budget),
        best_ratio: survey.hit_ratio(),
        best_byte_ratio: survey.byte_hit_ratio(),
        ladder: Vec::new(),
    };

    // Room for every key with nothing evicted, and for the largest entry that is worth having.
    let all = (survey.peak_bytes).saturating_add(survey.peak_keys.saturating_mul(OVERHEAD));
    let ample = all
        .saturating_add(all / 2)
        .max(8 * survey.largest_hit.min(LARGEST_ENTRY));
    let mut top = usize::try_from(ample)
        .unwrap_or(LARGEST)
        .clamp(SMALLEST, LARGEST)
        .next_power_of_two();
    // The user's options may need more. If no capacity suits them, the last error says why.
    while let Err(error) = Run::new(search.config(policies[0], top)) {
        top = Some(2 * top).filter(|&it| it <= budget).ok_or(error)?;
    }
    let (mut best_ratio, mut is_best_exact) = (survey.hit_ratio(), survey.is_exact());
    let (mut choice, mut is_reached) = (None, false);
    if best_ratio > 0.0 || !is_best_exact {
        let roomy = search
            .run(&policies[..1], [top])?
            .pop()
            .context("no cache can be built")?;
        if roomy.config.sample == Sample::ALL && roomy.stats.evictions + roomy.counts.too_large == 0
        {
            (best_ratio, is_best_exact) = (roomy.counts.hit_ratio(), true);
        }
        best_ratio = best_ratio.max(roomy.counts.hit_ratio());
        if roomy.counts.hits > 0 {
            let reachable = target.filter(|&target| target <= roomy.counts.hit_ratio());
            is_reached = reachable.is_some();
            choice = Some(search.choose(roomy, reachable)?);
        }
    }
    if choice.is_none() {
        // So that there is a run to report.
        search.ladder = search.run(&policies[..1], [SMALLEST])?;
    }
    Ok(Advice {
        ladder: search.ladder,
        choice,
        best_ratio,
        is_best_exact,
        peak_keys: survey.peak_keys,
        peak_bytes: survey.peak_bytes,
        are_peaks_exact: survey.is_exact(),
        target: target.map(|target| (target, is_reached)),
    })
}

/// `budget`, or less where the process may not map that much. A cache with large entries takes
/// several times its capacity in addresses.
fn affordable(mut budget: usize) -> usize {
    while budget > 16 * SMALLEST
        && MmapOptions::new()
            .len(budget.saturating_mul(6))
            .no_reserve_swap()
            .map_anon()
            .is_err()
    {
        budget /= 2;
    }
    budget.max(16 * SMALLEST)
}

struct Search<'a, 'b> {
    sweep: &'a mut Sweep<'b>,
    model: Config,
    policies: &'a [Policy],
    budget: usize,
    /// The most memory for a cache that stands in for one above the budget.
    sampled: usize,
    /// The survey's, which has a larger sample than any such cache.
    best_ratio: f64,
    best_byte_ratio: f64,
    ladder: Vec<Outcome>,
}

fn ratio(outcome: &Outcome) -> f64 {
    outcome.counts.hit_ratio()
}

/// What doubling the memory must gain from this hit ratio to be worth it.
fn worth(ratio: f64) -> f64 {
    POINT.min(SHARE_OF_MISSES * (1.0 - ratio))
}

impl Search<'_, '_> {
    fn config(&self, policy: Policy, capacity: usize) -> Config {
        let sample = match capacity <= self.budget {
            true => Sample::ALL,
            false => Sample::fitting(capacity, self.sampled),
        };
        Config {
            policy,
            capacity,
            sample,
            ..self.model
        }
    }

    /// Leaves out the caches that are too small for their options.
    fn run(
        &mut self,
        policies: &[Policy],
        capacities: impl IntoIterator<Item = usize>,
    ) -> Result<Vec<Outcome>> {
        let each = |capacity| policies.iter().map(move |&policy| (policy, capacity));
        let configs = capacities
            .into_iter()
            .flat_map(each)
            .map(|it| self.config(it.0, it.1));
        let configs: Vec<_> = configs.filter(|&config| Run::new(config).is_ok()).collect();
        let mut outcomes = self.sweep.run(&configs, self.budget, true)?;
        for Outcome { counts, .. } in outcomes
            .iter_mut()
            .filter(|it| it.config.sample != Sample::ALL)
        {
            counts.cap(self.best_ratio, self.best_byte_ratio);
        }
        Ok(outcomes)
    }

    /// The smallest cache that reaches `target`, or else the one beyond which memory stops paying.
    fn choose(&mut self, roomy: Outcome, target: Option<f64>) -> Result<Outcome> {
        let (policies, best) = (self.policies, ratio(&roomy));
        self.ladder.push(roomy);
        // The first policy finds the range, going down for as long as less memory might do.
        loop {
            let lowest = &self.ladder[0];
            let would_do = ratio(lowest) >= target.unwrap_or_else(|| self.knee());
            let halves = std::iter::successors(Some(lowest.config.capacity), |it| Some(it / 2));
            let lower = halves
                .skip(1)
                .take(RUNGS)
                .filter(|&it| would_do && it >= SMALLEST);
            let lower: Vec<_> = lower.collect();
            let lower = self.run(&policies[..1], lower.into_iter().rev())?;
            if lower.is_empty() {
                break;
            }
            self.ladder.splice(..0, lower);
        }
        let enough = (best - NEGLIGIBLE).max(target.unwrap_or(0.0));
        let last = self.ladder.iter().position(|it| ratio(it) >= enough);
        self.ladder
            .truncate(last.map_or(usize::MAX, |last| last + 1));
        let capacities: Vec<_> = self.ladder.iter().map(|it| it.config.capacity).collect();

        // The others matter only where they might need less, so they start from the first's answer.
        let goal = target.unwrap_or_else(|| self.knee());
        let mut end = 1 + self
            .ladder
            .iter()
            .position(|it| ratio(it) >= goal)
            .unwrap_or(0);
        while end > 0 {
            let rungs = &capacities[end.saturating_sub(RUNGS_FOR_OTHERS)..end];
            let tried = self.run(&policies[1..], rungs.iter().copied())?;
            let might_need_less = tried
                .iter()
                .any(|it| it.config.capacity == rungs[0] && ratio(it) >= goal);
            end = if might_need_less {
                end - rungs.len()
            } else {
                0
            };
            self.add(tried);
        }
        let reaching = self.ladder.iter().find(|it| ratio(it) >= goal);
        let mut choice = *reaching.context("no cache reached the hit ratio that one had")?;
        // Between that rung and the one below, in quarters, and for a target then in sixteenths.
        let rivals = self.rivals(choice.config.capacity);
        let mut step = choice.config.capacity / 8;
        for _ in 0..1 + usize::from(target.is_some()) {
            let above = choice.config.capacity;
            let between = [3, 2, 1].map(|steps| above - steps * step);
            let tried = self.run(&rivals, between.into_iter().filter(|&it| it >= SMALLEST))?;
            choice = tried
                .into_iter()
                .find(|it| ratio(it) >= goal)
                .unwrap_or(choice);
            step /= 4;
        }
        // The table shows the chosen policy at every rung.
        let policy = choice.config.policy;
        let is_missing = |&capacity: &usize| {
            self.ladder
                .iter()
                .all(|it| it.config != self.config(policy, capacity))
        };
        let missing: Vec<_> = capacities.into_iter().filter(is_missing).collect();
        let rest = self.run(&[policy], missing)?;
        self.add(rest);
        Ok(choice)
    }

    fn add(&mut self, outcomes: Vec<Outcome>) {
        self.ladder.extend(outcomes);
        self.ladder.sort_by_key(|it| it.config.capacity);
    }

    /// The best at each capacity of the ladder. Of equals, the first.
    fn leaders(&self) -> impl Iterator<Item = &Outcome> + Clone {
        let rungs = self
            .ladder
            .chunk_by(|a, b| a.config.capacity == b.config.capacity);
        rungs.filter_map(|rung| rung.iter().min_by_key(|it| it.counts.misses))
    }

    /// The first policy, and those that lead at `capacity` and just below.
    fn rivals(&self, capacity: usize) -> Vec<Policy> {
        let near = self
            .leaders()
            .filter(|it| (capacity / 2..=capacity).contains(&it.config.capacity));
        let leads = |policy: &Policy| near.clone().any(|it| it.config.policy == *policy);
        let others = self.policies[1..].iter().copied().filter(leads);
        self.policies[..1].iter().copied().chain(others).collect()
    }

    /// About the hit ratio of the first capacity from which no larger one is worth its doublings.
    fn knee(&self) -> f64 {
        let is_worth = |from: &Outcome, to: &Outcome| {
            let doublings = (to.config.capacity as f64 / from.config.capacity as f64).log2();
            doublings > 0.0 && ratio(to) - ratio(from) > doublings * worth(ratio(from))
        };
        // Where few requests can hit at all, no memory would pay, and yet that is no answer.
        let half = self.leaders().map(ratio).fold(0.0, f64::max) / 2.0;
        let is_knee =
            |from: &&Outcome| ratio(from) >= half && !self.leaders().any(|to| is_worth(from, to));
        let knee = self.leaders().find(is_knee).map_or(0.0, ratio);
        knee - worth(knee).min(knee) / 2.0
    }
}
