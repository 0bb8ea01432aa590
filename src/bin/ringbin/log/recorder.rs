//! What every format shares: the clock, repeats, sizes that are not given, and the last line.

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::cell;
use super::lines::{Line, Lines, at};
use super::options::Options;
use super::request::{Key, Op, Request};
use super::sizes::Sizes;
use super::summary::{Skip, Summary};
use super::time::{Clock, Nanos};

const DEFAULT_VALUE_SIZE: u64 = 100;

/// Far above the counts in real traces, and few enough that one row takes a moment.
const MAX_REPEATS: u64 = 1_000_000;

/// Partial replies are noted if at least one request in so many gets one.
const MANY_PARTIAL: u64 = 10;

/// A request as its log gives it.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub op: Op,
    pub key: &'a [u8],
    pub size: Size,
    pub ttl: Option<Duration>,
    pub stamp: Option<Nanos>,
}

impl<'a> Row<'a> {
    /// A read, and an insert on a miss.
    pub fn fetch(key: &'a [u8], size: Size, stamp: Option<Nanos>) -> Self {
        let (op, ttl) = (Op::Fetch, None);
        Self {
            op,
            key,
            size,
            ttl,
            stamp,
        }
    }
}

/// That of the whole entry, key included.
#[derive(Clone, Copy)]
pub enum Size {
    Known(u64),
    /// What to take until a row knows better.
    Guess(u64),
    /// This row does not say, and another may.
    Unknown,
    /// The log has no sizes.
    Absent,
}

/// What may happen on every row, and is noted only the first time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recurring {
    CodePage,
    Header,
    SpanningRow,
    NegativeSize,
}

pub struct Recorder<'a> {
    pub options: &'a Options,
    pub summary: Summary,
    pub clock: Clock,
    /// The rows whose reply is a part of an object of unknown size.
    pub partial_rows: u64,
    sink: &'a mut dyn FnMut(Request),
    sizes: Sizes,
    /// Whether the row in hand has made a request.
    has_recorded: bool,
    /// Requests that took the default size: in a log with no sizes, and in one with some.
    absent_sizes: u64,
    unknown_sizes: u64,
    noted: Vec<Recurring>,
}

impl<'a> Recorder<'a> {
    pub fn new(options: &'a Options, sink: &'a mut dyn FnMut(Request)) -> Self {
        Self {
            options,
            summary: Summary::default(),
            clock: Clock::default(),
            partial_rows: 0,
            sink,
            sizes: Sizes::new(),
            has_recorded: false,
            absent_sizes: 0,
            unknown_sizes: 0,
            noted: Vec::new(),
        }
    }

    pub fn note(&mut self, note: String) {
        // Each of several files may have the same to say.
        if !self.summary.notes.contains(&note) {
            self.summary.notes.push(note);
        }
    }

    pub fn note_once(&mut self, event: Recurring, note: impl FnOnce() -> String) {
        if !self.noted.contains(&event) {
            self.noted.push(event);
            self.note(note());
        }
    }

    /// Gives `read` each line, and the rest in case its row goes on. It records the row or says why
    /// not. A last line that has no end and makes no sense was cut short, and is skipped.
    pub fn each_line(
        &mut self,
        mut lines: Lines<'_>,
        mut read: impl FnMut(&mut Line, &mut Lines<'_>, &mut Self) -> Result<Option<Skip>>,
    ) -> Result<()> {
        let mut line = Line::default();
        while lines.next(&mut line)? {
            let (number, may_be_cut) = (line.number, !line.is_ended && self.summary.rows > 0);
            match read(&mut line, &mut lines, self) {
                Ok(None) => self.end_row(),
                Ok(Some(Skip::Foreign)) if may_be_cut => self.summary.skip(Skip::Cut, number),
                Ok(Some(reason)) => self.summary.skip(reason, number),
                Err(error) if may_be_cut && !error.is::<NotACut>() => {
                    self.summary.skip(Skip::Cut, number);
                }
                Err(error) => return Err(error).with_context(|| at(number)),
            }
        }
        Ok(())
    }

    /// Anyone can send a web server anything, and its errors may share the file. So a line of a web
    /// log that makes no sense is skipped.
    pub fn tolerate(
        &mut self,
        is_web: bool,
        line: &Line,
        result: Result<Option<Skip>>,
    ) -> Result<Option<Skip>> {
        match result {
            Err(error) if is_web && !error.is::<NotACut>() => {
                (self.summary.fault)
                    .get_or_insert_with(|| format!("{}: {error:#}", at(line.number)));
                Ok(Some(Skip::Foreign))
            }
            result => result,
        }
    }

    pub fn end_row(&mut self) {
        self.summary.rows += u64::from(std::mem::take(&mut self.has_recorded));
    }

    /// The key in `cell`, as UTF-8, so that its length and hash do not depend on the encoding.
    pub fn key<'c>(&mut self, cell: &'c [u8], line: u64) -> Result<Cow<'c, str>> {
        ensure!(
            !cell.is_empty(),
            "the key is empty; fill it in or remove the row"
        );
        let key = cell::text(cell);
        if matches!(key, Cow::Owned(_)) {
            self.note_once(Recurring::CodePage, || {
                format!(
                    "line {line} is not UTF-8, so keys like it were read as windows-1252; \
                     --encoding names another code page"
                )
            });
        }
        Ok(key)
    }

    pub fn record(&mut self, row: Row<'_>) {
        self.record_times(row, 1);
    }

    pub fn record_times(&mut self, row: Row<'_>, times: u64) {
        let key = Key::new(row.key);
        let value = self.options.value_size.unwrap_or(DEFAULT_VALUE_SIZE);
        let default = value.saturating_add(row.key.len() as u64);
        let (size, is_guess) = match row.size {
            Size::Known(size) if row.op.stores() => {
                self.sizes.remember(key, size);
                (size, false)
            }
            Size::Known(size) => (size, false),
            Size::Absent => {
                self.absent_sizes += 1;
                (default, false)
            }
            Size::Guess(guess) => self
                .sizes
                .recall(key)
                .map_or((guess, true), |it| (it, false)),
            Size::Unknown => self
                .sizes
                .recall(key)
                .map_or((default, true), |it| (it, false)),
        };
        self.unknown_sizes +=
            u64::from(is_guess && row.op.stores() && matches!(row.size, Size::Unknown));
        let time = self
            .clock
            .advance(row.stamp.filter(|_| !self.options.ignore_time));
        let Row { op, ttl, .. } = row;
        (0..times).for_each(|_| {
            (self.sink)(Request {
                op,
                key,
                size,
                is_guess,
                ttl,
                time,
            })
        });
        self.has_recorded = true;
    }

    pub fn finish(mut self) -> Summary {
        match (
            self.options.value_size,
            self.absent_sizes,
            self.unknown_sizes,
        ) {
            (None, 1.., _) => self.note(format!(
                "the log gives no sizes, so each value is {DEFAULT_VALUE_SIZE} bytes; \
                 see --value-size and --size-column"
            )),
            (None, _, unknown @ 1..) => self.note(format!(
                "values of unknown size ({unknown}) were taken as {DEFAULT_VALUE_SIZE} bytes until a \
                 row gave their size; see --value-size"
            )),
            (Some(_), 0, 0) if !self.summary.is_of_blocks() => {
                self.note("--value-size was not used: every row has a size".into());
            }
            _ => {}
        }
        let (partial, rows) = (self.partial_rows, self.summary.rows);
        if partial > 0 && partial >= rows.div_ceil(MANY_PARTIAL) {
            self.note(format!(
                "{partial} of {rows} replies are partial (status 206); all parts of an object \
                 count as one key, with the size of its first part until a whole reply is seen, so \
                 the hit ratios may be too high and any recommended capacity far too small; if the \
                 log has the range, add it to the key with a further --key-column"
            ));
        }
        if let late @ 1.. = self.clock.late_rows() {
            self.note(format!(
                "the time goes back in {late} of {} rows; they were replayed in the log's order, \
                 with the clock held",
                self.summary.rows
            ));
        }
        self.summary
    }
}

/// A fault that cutting a line short cannot cause.
#[derive(Debug)]
pub struct NotACut(pub String);

impl std::fmt::Display for NotACut {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for NotACut {}

/// How many requests one row stands for.
pub fn repeats(cell: &[u8]) -> Result<u64> {
    let count = cell::whole(cell, "count")?;
    let excess = || format!("the count {count} is above the limit of 1,000,000; split the row");
    ensure!(count <= MAX_REPEATS, NotACut(excess()));
    Ok(count)
}
