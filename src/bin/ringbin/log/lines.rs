//! Cuts text into numbered lines of bounded length.

use std::collections::VecDeque;
use std::io::BufRead;

use anyhow::{Context, Result, ensure};
use memchr::memchr3;

/// Far above any real row, and small enough that a file with no line ends is refused at once.
pub const MAX_LINE_LEN: usize = 1 << 20;

/// How many lines that are not blank are looked at to tell a log's layout, unless they are so long.
const SAMPLE_LINES: usize = 50;
const SAMPLE_BYTES: usize = MAX_LINE_LEN;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(Clone, Default)]
pub struct Line {
    /// Counted from 1, blank lines included.
    pub number: u64,
    pub text: Vec<u8>,
    /// The last line of a file may have no end, and may then have been cut short.
    pub is_ended: bool,
}

/// The lines that are not blank. Each ends with LF, CRLF or CR.
pub struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    ahead: VecDeque<Line>,
    lines_read: u64,
    after_cr: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: Box<dyn BufRead + 'a>) -> Self {
        Self {
            input,
            ahead: VecDeque::new(),
            lines_read: 0,
            after_cr: false,
        }
    }

    /// A sample of the coming lines, which stay unread.
    pub fn look_ahead(&mut self) -> Result<&[Line]> {
        let mut line = Line::default();
        while self.ahead.len() < SAMPLE_LINES
            && self.ahead.iter().map(|it| it.text.len()).sum::<usize>() <= SAMPLE_BYTES
            && self.read_filled(&mut line)?
        {
            self.ahead.push_back(line.clone());
        }
        Ok(self.ahead.make_contiguous())
    }

    /// Drops the first `count` of the lines that were looked at.
    pub fn skip(&mut self, count: usize) {
        self.ahead.drain(..count);
    }

    /// Puts the next line in `line`; false at the end.
    pub fn next(&mut self, line: &mut Line) -> Result<bool> {
        match self.ahead.pop_front() {
            Some(next) => *line = next,
            None => return self.read_filled(line),
        }
        Ok(true)
    }

    fn read_filled(&mut self, line: &mut Line) -> Result<bool> {
        loop {
            self.lines_read += 1;
            line.number = self.lines_read;
            let more = self.read(line).with_context(|| at(self.lines_read))?;
            // Files that were joined with `cat` have a mark on later lines too.
            if line.text.starts_with(BYTE_ORDER_MARK) {
                line.text.drain(..BYTE_ORDER_MARK.len());
            }
            if !more || !line.text.trim_ascii().is_empty() {
                return Ok(more);
            }
        }
    }

    fn read(&mut self, Line { text, is_ended, .. }: &mut Line) -> Result<bool> {
        text.clear();
        if std::mem::take(&mut self.after_cr) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let bytes = self.input.fill_buf()?;
            *is_ended = !bytes.is_empty();
            if bytes.is_empty() {
                return Ok(!text.is_empty());
            }
            let len = memchr3(b'\n', b'\r', 0, bytes).unwrap_or(bytes.len());
            let end = bytes.get(len).copied();
            ensure!(
                end != Some(0),
                "a NUL byte: this is neither text nor oracleGeneral records; \
                 if it should be, pass --encoding or --format"
            );
            ensure!(
                text.len() + len <= MAX_LINE_LEN,
                "longer than the limit of 1 MiB; a log has one request a line"
            );
            text.extend_from_slice(&bytes[..len]);
            self.input.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                self.after_cr = end == Some(b'\r');
                return Ok(true);
            }
        }
    }
}

/// The context of every error in a text log.
pub fn at(number: u64) -> String {
    format!("line {number}")
}
