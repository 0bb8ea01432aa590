//! Splits lines into fields, with the quoting of RFC 4180.
//!
//! The `csv` crate never reports bad quoting: a stray quote makes it swallow the rows that follow.
//! It also takes a quote after a space literally, and puts no bound on a row.

use anyhow::{Context, Result, bail, ensure};
use memchr::memchr;

use super::lines::{Line, Lines, MAX_LINE_LEN};

const QUOTE: u8 = b'"';

/// One row. Spaces around a field are dropped, and those inside its quotes are kept.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Fields {
    bytes: Vec<u8>,
    /// A row is far shorter than 4 GiB.
    ends: Vec<u32>,
    in_quotes: bool,
}

impl Fields {
    /// The fields of `text`, if it is a whole and well-formed row.
    pub fn of(text: &[u8], delimiter: u8) -> Option<Self> {
        let mut fields = Self::default();
        fields.extend(text, delimiter).ok()?;
        (!fields.in_quotes).then_some(fields)
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The number of fields up to the last that is not empty.
    pub fn filled_len(&self) -> usize {
        (0..self.len())
            .rfind(|&i| !self.get(i).is_empty())
            .map_or(0, |i| i + 1)
    }

    /// The field at `index`, which is empty beyond the row's end.
    pub fn get(&self, index: usize) -> &[u8] {
        let Some(&end) = self.ends.get(index) else {
            return &[];
        };
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..end as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Reads the row that starts at `line`, and any further lines that its quotes span.
    pub fn read(&mut self, line: &mut Line, lines: &mut Lines<'_>, delimiter: u8) -> Result<()> {
        self.bytes.clear();
        self.ends.clear();
        self.extend(&line.text, delimiter)?;
        let mut len = line.text.len();
        while self.in_quotes {
            ensure!(
                lines.next(line)?,
                "a quote is never closed; close it or remove it"
            );
            len += line.text.len() + 1;
            ensure!(
                len <= MAX_LINE_LEN,
                "a quote is not closed within the limit of 1 MiB; close it or remove it"
            );
            self.bytes.push(b'\n');
            self.extend(&line.text, delimiter)
                .with_context(|| format!("a quote stays open until line {}", line.number))?;
        }
        Ok(())
    }

    fn extend(&mut self, mut rest: &[u8], delimiter: u8) -> Result<()> {
        loop {
            if !self.in_quotes {
                rest = skip_padding(rest, delimiter);
                if let [QUOTE, quoted @ ..] = rest {
                    self.in_quotes = true;
                    rest = quoted;
                } else {
                    let len = memchr(delimiter, rest).unwrap_or(rest.len());
                    self.bytes.extend_from_slice(rest[..len].trim_ascii_end());
                    rest = &rest[len..];
                }
            }
            if self.in_quotes {
                let Some(after) = self.take_quoted(rest) else {
                    return Ok(());
                };
                self.in_quotes = false;
                rest = if after.first() == Some(&delimiter) {
                    after
                } else {
                    skip_padding(after, delimiter)
                };
            }
            self.ends.push(self.bytes.len() as u32);
            match rest {
                [] => return Ok(()),
                [first, next @ ..] if *first == delimiter => rest = next,
                _ => bail!("text follows a closing quote; write a quote inside quotes as \"\""),
            }
        }
    }

    /// Copies up to the closing quote and gives what follows it, if it is on this line.
    fn take_quoted<'t>(&mut self, mut rest: &'t [u8]) -> Option<&'t [u8]> {
        loop {
            let len = memchr(QUOTE, rest).unwrap_or(rest.len());
            self.bytes.extend_from_slice(&rest[..len]);
            match rest.get(len + 1..)? {
                [QUOTE, after @ ..] => rest = after,
                after => return Some(after),
            }
            self.bytes.push(QUOTE);
        }
    }
}

/// Spaces always pad, so a run of them is one delimiter. Two tabs may enclose an empty field.
fn skip_padding(text: &[u8], delimiter: u8) -> &[u8] {
    let pads = |&&byte: &&u8| byte == b' ' || (byte == b'\t' && delimiter != b'\t');
    &text[text.iter().take_while(pads).count()..]
}
