//! Reading the files of one log, each in its format.

use std::io::{self, Cursor, Read};

use anyhow::{Result, ensure};

use super::decode;
use super::detect::{self, Layout};
use super::formats::{blocks, json, keys, monitor, oracle, table, twitter, w3c};
use super::lines::Lines;
use super::options::{Format, Options};
use super::recorder::Recorder;
use super::request::Request;
use super::summary::Summary;
use super::time::Nanos;

/// Enough to tell text from binary records, and UTF-16 from UTF-8.
const HEAD_LEN: u64 = 1024;

/// Enough of a file to find its first time in.
const START_LEN: u64 = 256 << 10;

pub struct Reader<'a>(Recorder<'a>);

impl<'a> Reader<'a> {
    /// `sink` gets each request, in order.
    pub fn new(options: &'a Options, sink: &'a mut dyn FnMut(Request)) -> Self {
        Self(Recorder::new(options, sink))
    }

    /// The date of a file's first request, if it has one.
    pub fn start_of(input: impl Read, options: &Options) -> Option<Nanos> {
        let mut ignore = |_| ();
        let mut reader = Reader::new(options, &mut ignore);
        // Any fault is reported when the whole is read.
        let _ = reader.read(input.take(START_LEN));
        reader.0.clock.first_date()
    }

    /// Reads the next file.
    pub fn read(&mut self, input: impl Read) -> Result<()> {
        let (recorder, (head, input)) = (&mut self.0, peek(input)?);
        let options = recorder.options;
        let is_binary = match options.format {
            Some(format) => format == Format::OracleGeneral,
            None => !options.names_columns() && oracle::matches(&head),
        };
        if is_binary {
            recorder.summary.begin(Format::OracleGeneral)?;
            return oracle::read(input, recorder);
        }
        let mut lines = Lines::new(decode::text(&head, input, options.encoding));
        let Some(layout) = detect::layout(&mut lines, recorder)? else {
            return Ok(());
        };
        recorder.summary.begin(layout.format())?;
        match layout {
            Layout::Keys => keys::read(lines, recorder),
            Layout::Table(shape, columns) => table::read(lines, &shape, &columns, recorder),
            Layout::Twitter(shape) => twitter::read(lines, &shape, recorder),
            Layout::Text(text) => text.read(lines, recorder),
            Layout::W3c => w3c::read(lines, recorder),
            Layout::Json => json::read(lines, recorder),
            Layout::Monitor => monitor::read(lines, recorder),
            Layout::Blocks => blocks::read(lines, recorder),
        }
    }

    pub fn finish(self) -> Result<Summary> {
        let summary = self.0.finish();
        ensure!(
            summary.rows > 0,
            "the log holds no requests{}{}",
            summary.skips(),
            summary.remedy()
        );
        summary.check()?;
        Ok(summary)
    }
}

/// Gives the first bytes of `input`, and a reader that still starts with them.
pub fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_LEN).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}
