//! Markdown tables that also line up in a terminal, and the words and figures in them.

use std::fmt;
use std::time::Duration;

use crate::race::Spread;

/// Stands for a figure that was not measured.
const NONE: &str = "–";

/// The first column is aligned left and the rest right. With no rows it shows as nothing.
#[derive(Debug)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(first: &str, rest: impl IntoIterator<Item: ToString>) -> Self {
        let mut table = Self(Vec::new());
        table.row(
            first,
            rest.into_iter().map(|heading| Some(heading.to_string())),
        );
        table
    }

    /// Adds a row, unless it has no figure at all.
    pub fn row(
        &mut self,
        name: impl Into<String>,
        cells: impl IntoIterator<Item = Option<String>>,
    ) {
        let cells: Vec<_> = cells.into_iter().collect();
        if self.0.is_empty() || cells.iter().any(Option::is_some) {
            let cells = cells
                .into_iter()
                .map(|cell| cell.unwrap_or_else(|| NONE.into()));
            self.0
                .push([name.into()].into_iter().chain(cells).collect());
        }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.len() == 1 {
            return Ok(());
        }
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..self.0[0].len()).filter_map(width).collect();
        let line = |row: &Vec<String>| {
            let rest = row.iter().zip(&widths).skip(1);
            let rest: String = rest
                .map(|(cell, &width)| format!(" {cell:>width$} |"))
                .collect();
            format!("| {:<1$} |{rest}", row[0], widths[0])
        };
        write!(f, "{}\n|{}|", line(&self.0[0]), "-".repeat(widths[0] + 2))?;
        widths[1..]
            .iter()
            .try_for_each(|width| write!(f, "{}:|", "-".repeat(width + 1)))?;
        self.0[1..]
            .iter()
            .try_for_each(|row| write!(f, "\n{}", line(row)))
    }
}

pub fn verdict(measured: impl fmt::Display, met: bool) -> String {
    format!("{measured}, {}", if met { "met" } else { "**missed**" })
}

pub fn ratio(Spread { low, median, high }: Spread) -> String {
    format!("{median:.2}× ({low:.2}–{high:.2})")
}

pub fn threads(count: usize) -> String {
    format!("{count} thread{}", if count == 1 { "" } else { "s" })
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

pub fn millis(time: Duration) -> String {
    format!("{:.2}", 1e3 * time.as_secs_f64())
}

pub fn mebibytes(bytes: f64) -> f64 {
    bytes / f64::from(1 << 20)
}
