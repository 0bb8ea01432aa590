//! Walks the rows of a table.

use anyhow::{Result, ensure};

use super::fields::Fields;
use super::lines::Lines;
use super::recorder::{Recorder, Recurring};
use super::summary::Skip;

/// What the rows of a table must look like.
pub struct Shape {
    pub delimiter: u8,
    pub header: Option<Fields>,
    /// A row has at least this many fields.
    needed: usize,
    /// Any fields beyond this many are empty.
    allowed: usize,
}

impl Shape {
    pub fn with_header(header: Fields, delimiter: u8) -> Self {
        Self {
            delimiter,
            needed: header.filled_len(),
            allowed: header.len(),
            header: Some(header),
        }
    }

    pub fn with_width(width: usize, delimiter: u8) -> Self {
        Self {
            delimiter,
            header: None,
            needed: width,
            allowed: width,
        }
    }

    pub fn check(&self, row: &Fields) -> Result<()> {
        let (found, needed) = (row.len(), self.needed);
        ensure!(
            found >= needed,
            "only {found} of {needed} fields; complete the row or remove it"
        );
        ensure!(
            row.filled_len() <= self.allowed,
            "{found} fields where {needed} were expected; put quotes around a field that holds {:?}",
            char::from(self.delimiter)
        );
        Ok(())
    }

    /// Passes each row that holds anything to `visit`, with its line number.
    pub fn for_each_row(
        &self,
        lines: Lines<'_>,
        recorder: &mut Recorder<'_>,
        mut visit: impl FnMut(&Fields, u64, &mut Recorder<'_>) -> Result<Option<Skip>>,
    ) -> Result<()> {
        let mut row = Fields::default();
        // Logs that were joined repeat their header, but one of one word could as well be a key.
        let header = self.header.as_ref().filter(|_| self.needed > 1);
        recorder.each_line(lines, |line, lines, recorder| {
            let number = line.number;
            row.read(line, lines, self.delimiter)?;
            if line.number > number {
                // Legal, but two stray quotes look just the same.
                recorder.note_once(Recurring::SpanningRow, || {
                    format!("quotes join lines {number} to {} into one row", line.number)
                });
            }
            if Some(&row) == header {
                recorder.note_once(Recurring::Header, || {
                    format!("skipped each repeat of the header, the first on line {number}")
                });
            } else if row.filled_len() > 0 {
                return visit(&row, number, recorder);
            }
            Ok(None)
        })
    }
}
