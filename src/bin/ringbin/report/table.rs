//! A table for people, with the policies of each size together.

use super::limit::Limit;
use crate::run::Outcome;
use crate::units::count;

/// A row's headings and texts.
pub type Cells = Vec<(&'static str, String)>;

pub fn percent(ratio: f64) -> String {
    format!("{:.2}%", 100.0 * ratio)
}

/// A line of headings, and a line for each row.
pub fn aligned(rows: &[Cells]) -> Vec<String> {
    let Some(first) = rows.first() else {
        return Vec::new();
    };
    let header: Cells = first.iter().map(|&(name, _)| (name, name.into())).collect();
    let all = || std::iter::once(&header).chain(rows);
    let width = |column: usize| all().map(|row| row[column].1.len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    all().map(|row| align(row, &widths)).collect()
}

pub fn table(outcomes: &[Outcome]) -> String {
    let mut rows = aligned(&outcomes.iter().map(cells).collect::<Vec<_>>()).into_iter();
    let mut lines = Vec::from_iter(rows.next());
    let size = |outcome: &Outcome| Limit::ALL.map(|limit| limit.of(&outcome.config));
    for rivals in outcomes.chunk_by(|a, b| size(a) == size(b)) {
        if lines.len() > 1 && rivals.len() > 1 {
            lines.push(String::new());
        }
        let hits = || rivals.iter().map(|outcome| outcome.counts.hits);
        let best = hits().max().filter(|&most| Some(most) != hits().min());
        for (hits, row) in hits().zip(&mut rows) {
            let mark = if Some(hits) == best { "  best" } else { "" };
            lines.push(row + mark);
        }
    }
    lines.join("\n") + "\n"
}

fn cells(Outcome { config, counts, .. }: &Outcome) -> Cells {
    let mut cells = vec![("policy", config.policy.to_string())];
    for limit in Limit::ALL {
        cells.extend(
            limit
                .of(config)
                .map(|amount| (limit.name(), limit.show(amount))),
        );
    }
    cells.extend([
        ("requests", count(counts.requests())),
        ("misses", count(counts.misses)),
        ("hit ratio", percent(counts.hit_ratio())),
        ("byte hit ratio", percent(counts.byte_hit_ratio())),
        ("too large", count(counts.too_large)),
    ]);
    cells
}

/// The policy goes to the left, and the figures to the right.
fn align(cells: &Cells, widths: &[usize]) -> String {
    let pad = |(i, ((_, text), &width)): (usize, (&(_, String), &usize))| match i {
        0 => format!("{text:<width$}"),
        _ => format!("  {text:>width$}"),
    };
    cells.iter().zip(widths).enumerate().map(pad).collect()
}
