//! A short table of capacities, and the recommendation in plain words.

use ringbin::Policy;

use super::table::{Cells, aligned, percent};
use crate::advice::Advice;
use crate::run::{Config, Outcome};
use crate::sample::Sample;
use crate::units::{coarse_size, count, size};

/// The rows below the recommended capacity, and those above it.
const ROWS_BELOW: usize = 5;
const ROWS_ABOVE: usize = 4;

/// A row for each capacity near the choice: the chosen policy, and any that beats it there.
pub fn advice_table(advice: &Advice) -> String {
    let Some(choice) = &advice.choice else {
        return String::new();
    };
    let capacity = |outcome: &Outcome| outcome.config.capacity;
    let rungs = advice.ladder.chunk_by(|a, b| capacity(a) == capacity(b));
    let mut rungs: Vec<_> = rungs.collect();
    let mut at = rungs.partition_point(|rung| capacity(&rung[0]) < capacity(choice));
    if rungs
        .get(at)
        .is_none_or(|rung| capacity(&rung[0]) != capacity(choice))
    {
        rungs.insert(at, std::slice::from_ref(choice));
    }
    rungs.truncate(at + 1 + ROWS_ABOVE);
    at = at.saturating_sub(ROWS_BELOW);

    let (mut rows, mut marks) = (Vec::<Cells>::new(), Vec::new());
    for rung in &rungs[at..] {
        let Some(own) = rung
            .iter()
            .find(|it| it.config.policy == choice.config.policy)
        else {
            continue;
        };
        let about = if own.config.sample == Sample::ALL {
            ""
        } else {
            "~"
        };
        rows.push(vec![
            ("policy", own.config.policy.to_string()),
            ("capacity", size(capacity(own))),
            (
                "hit ratio",
                format!("{about}{}", percent(own.counts.hit_ratio())),
            ),
            (
                "byte hit ratio",
                format!("{about}{}", percent(own.counts.byte_hit_ratio())),
            ),
        ]);
        let best = rung.iter().min_by_key(|it| it.counts.misses).unwrap_or(own);
        let best = (best.config.policy, best.counts.hit_ratio());
        marks.push(match best.1 - own.counts.hit_ratio() {
            _ if capacity(own) == capacity(choice) => "  <- recommended".into(),
            0.01.. => format!("  ({} gets {about}{})", best.0, percent(best.1)),
            _ => String::new(),
        });
    }
    let marks = std::iter::once(String::new()).chain(marks);
    let lines = aligned(&rows).into_iter().zip(marks);
    lines
        .map(|(line, mark)| format!("{line}{mark}\n"))
        .collect::<String>()
        + "\n"
}

pub fn recommendation(advice: &Advice) -> String {
    let about = |is_exact| if is_exact { "" } else { "about " };
    let best = format!(
        "{}{}",
        about(advice.is_best_exact),
        percent(advice.best_ratio)
    );
    let mut text = format!(
        "The working set is {}{} keys in {}.\nThe best hit ratio that any cache could reach on this log is {best}.\n",
        about(advice.are_peaks_exact),
        count(advice.peak_keys),
        coarse_size(advice.peak_bytes),
    );
    match advice.target {
        Some((target, false)) if target > advice.best_ratio => {
            text += &format!("No capacity can reach {}.\n", percent(target));
        }
        Some((target, false)) => {
            text += &format!(
                "No capacity that was tried reaches {}; see --max-entry-size.\n",
                percent(target)
            );
        }
        _ => {}
    }
    let Some(Outcome { config, counts, .. }) = &advice.choice else {
        return text + "No cache would help: nothing is read again while a cache could hold it.\n";
    };
    let is_exact = config.sample == Sample::ALL;
    let ratio = format!("{}{}", about(is_exact), percent(counts.hit_ratio()));
    let reason = match advice.target {
        Some((target, true)) => format!("It is the smallest that reaches {}.", percent(target)),
        _ => "More memory stops paying there.".into(),
    };
    text += &format!("\nRecommended: {config}, for a hit ratio of {ratio}. {reason}\n");
    if !is_exact {
        text += "That is from a sample of the keys; a larger --memory-budget replays them all.\n";
    }
    text + &format!("\n    let cache = {};\n", rust(config))
}

/// The expression that builds this cache.
fn rust(config: &Config) -> String {
    let bytes = |bytes: usize| match (bytes.trailing_zeros() / 10 * 10).min(40) {
        0 => bytes.to_string(),
        shift => format!("{} << {shift}", bytes >> shift),
    };
    let mut options = match config.policy {
        policy if policy == Policy::default() => String::new(),
        policy if format!("{policy:?}").contains('{') => format!(".policy(\"{policy}\".parse()?)"),
        policy => format!(".policy(ringbin::Policy::{policy:?})"),
    };
    options.extend(config.segments.map(|count| format!(".segments({count})")));
    options.extend(
        config
            .max_entry_size
            .map(|it| format!(".max_entry_size({})", bytes(it))),
    );
    match options.is_empty() {
        true => format!("ringbin::Cache::new({})?", bytes(config.capacity)),
        false => format!(
            "ringbin::Cache::builder({}){options}.build()?",
            bytes(config.capacity)
        ),
    }
}
