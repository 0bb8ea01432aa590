//! What a log was taken to be, and what was assumed or skipped in it.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, ensure};

use super::options::Format;

/// Why a row is not replayed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    NotGet,
    OtherCommand,
    BrokenRequest,
    NoKey,
    NoRepeats,
    /// In a format whose files are often shared with other messages.
    Foreign,
    Cut,
}

impl Skip {
    fn reason(self) -> &'static str {
        match self {
            Self::NotGet => "with a method other than GET",
            Self::OtherCommand => "with a command that neither reads nor writes a string",
            Self::BrokenRequest => "with a broken request",
            Self::NoKey => "with no key",
            Self::NoRepeats => "with a count of 0",
            Self::Foreign => "not in that format",
            Self::Cut => "cut short at the end of a file",
        }
    }
}

#[derive(Default)]
pub struct Summary {
    format: Option<Format>,
    /// Which fields were read as what.
    pub(super) columns: String,
    /// Those that were replayed.
    pub(super) rows: u64,
    /// For each reason, the rows and the line of the first.
    skipped: BTreeMap<Skip, (u64, u64)>,
    /// Why the first line that could not be read was skipped.
    pub(super) fault: Option<String>,
    pub notes: Vec<String>,
}

impl Summary {
    pub(super) fn begin(&mut self, format: Format) -> Result<()> {
        let first = *self.format.get_or_insert(format);
        ensure!(
            first == format,
            "this is {format}, but an earlier file is {first}; replay them apart, or pass --format"
        );
        Ok(())
    }

    /// Whether the log's own header has said all that there is to say.
    pub fn is_obvious(&self) -> bool {
        let is_plain = matches!(&self.columns[..], "key, size" | "key, size, time");
        self.format == Some(Format::Csv)
            && is_plain
            && self.skipped.is_empty()
            && self.notes.is_empty()
    }

    pub(super) fn is_of_blocks(&self) -> bool {
        self.format == Some(Format::Blocks)
    }

    pub(super) fn skip(&mut self, reason: Skip, line: u64) {
        self.skipped.entry(reason).or_insert((0, line)).0 += 1;
    }

    /// Refuses a log that is mostly something else.
    pub(super) fn check(&self) -> Result<()> {
        let all = self.rows + self.skipped.values().map(|skipped| skipped.0).sum::<u64>();
        let (foreign, line) = self
            .skipped
            .get(&Skip::Foreign)
            .copied()
            .unwrap_or_default();
        ensure!(
            foreign <= all / 2,
            "line {line}: this and most other lines are not like the first; remove them, or pass \
             another --format or --pattern{}",
            self.fault()
        );
        Ok(())
    }

    fn fault(&self) -> String {
        (self.fault.as_ref()).map_or(String::new(), |fault| format!("; {fault}"))
    }

    /// The end of a sentence about a log with no requests.
    pub(super) fn remedy(&self) -> String {
        match self.fault {
            None if self.skipped.contains_key(&Skip::Foreign) => {
                "; check --format or --pattern against that line".into()
            }
            None if [Skip::NotGet, Skip::BrokenRequest]
                .iter()
                .any(|it| self.skipped.contains_key(it)) =>
            {
                "; only a GET counts, but in a table or JSON --op-column none counts every row"
                    .into()
            }
            _ => self.fault(),
        }
    }

    /// The end of a sentence.
    pub(super) fn skips(&self) -> String {
        let each = |(reason, (rows, line)): (&Skip, &(u64, u64))| match rows {
            1 => format!("1 {} (line {line})", reason.reason()),
            _ => format!("{rows} {} (from line {line})", reason.reason()),
        };
        let all: Vec<_> = self.skipped.iter().map(each).collect();
        match all.is_empty() {
            true => String::new(),
            false => format!("; skipped {}", all.join(", ")),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (rows, format) = (self.rows, self.format.unwrap_or(Format::Keys));
        write!(
            f,
            "read {rows} row{} as {format}",
            if rows == 1 { "" } else { "s" }
        )?;
        if !self.columns.is_empty() {
            write!(f, " ({})", self.columns)?;
        }
        f.write_str(if self.skipped.is_empty() {
            "; skipped none"
        } else {
            ""
        })?;
        f.write_str(&self.skips())
    }
}
