//! Splits a line by a pattern with named fields, in the style of nginx's `log_format`.
//!
//! Only `$*` ever tries a second place to end, and only so often, so the time is linear in the line.

use std::ops::Range;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use memchr::{memchr, memchr2};

use super::cell;
use super::names::{self, Names};
use super::options::Role;
use super::web;

/// The places that the wildcards of one line may try.
const MOST_TRIES: u32 = 32;

const MOST_FIELDS: usize = 256;

const WILDCARD: &str = "*";

#[derive(Clone, Debug)]
pub struct Pattern {
    start: Vec<u8>,
    fields: Vec<Field>,
}

#[derive(Clone, Debug)]
struct Field {
    name: String,
    is_wildcard: bool,
    /// Keeps a line of another format from fitting by chance.
    fits: fn(&[u8]) -> bool,
    /// The text up to the next field.
    then: Vec<u8>,
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut pieces = text.trim().split('$');
        let start = literal(pieces.next().unwrap_or_default());
        let fields = pieces.map(Field::parse).collect::<Result<Vec<_>>>()?;
        ensure!(
            (1..=MOST_FIELDS).contains(&fields.len()),
            "name from 1 to {MOST_FIELDS} fields, as in '[$time] \"$request\" $status $bytes', \
             in single quotes so that the shell leaves them alone"
        );
        for pair in fields.windows(2) {
            ensure!(
                !pair[0].then.is_empty(),
                "nothing separates ${} from ${}; write them as one field",
                pair[0].name,
                pair[1].name
            );
        }
        Ok(Self { start, fields })
    }
}

impl Pattern {
    pub fn names(&self) -> Names {
        Names::new(self.fields.iter().map(|field| field.name.as_bytes()))
    }

    pub fn name(&self, index: usize) -> &str {
        &self.fields[index].name
    }

    /// Whether the line fits. If so, `cells` has the place of each field.
    pub fn split(&self, line: &[u8], cells: &mut Vec<Range<usize>>) -> bool {
        cells.clear();
        let indent = line.len() - line.trim_ascii_start().len();
        after(&self.start, line, indent)
            .and_then(|at| self.split_from(line, at, cells, &mut { MOST_TRIES }))
            .is_some()
    }

    fn split_from(
        &self,
        line: &[u8],
        mut at: usize,
        cells: &mut Vec<Range<usize>>,
        tries: &mut u32,
    ) -> Option<()> {
        while let Some(field) = self.fields.get(cells.len()) {
            let (mut end, mut next) = field.end(line, at)?;
            if field.is_wildcard {
                let done = cells.len();
                loop {
                    *tries = tries.checked_sub(1)?;
                    cells.truncate(done);
                    cells.push(at..end);
                    if self.split_from(line, next, cells, tries).is_some() {
                        return Some(());
                    }
                    (end, next) = field.end(line, end + 1)?;
                }
            }
            (field.fits)(&line[at..end]).then(|| cells.push(at..end))?;
            at = next;
        }
        Some(())
    }
}

impl Field {
    /// `piece` is all between one `$` and the next.
    fn parse(piece: &str) -> Result<Self> {
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let (name, then) = match piece.strip_prefix('{') {
            Some(rest) => rest.split_once('}').context("close each ${ with a }")?,
            None if piece.starts_with(WILDCARD) => piece.split_at(1),
            None => piece.split_at(piece.find(|c| !is_in_name(c)).unwrap_or(piece.len())),
        };
        ensure!(
            !name.is_empty(),
            "a $ has no name after it; write $_ for a field that does not matter"
        );
        let fits = match names::role_of(&cell::name(name.as_bytes())) {
            Some(Role::Host) => is_host,
            Some(Role::Bytes | Role::ObjectSize) => is_size,
            _ if name == "address" => web::is_address,
            Some(Role::Status) => is_status,
            _ => |_: &[u8]| true,
        };
        Ok(Self {
            name: name.into(),
            is_wildcard: name == WILDCARD,
            fits,
            then: literal(then),
        })
    }

    /// Where the field ends, at `from` or later, and where the next starts.
    fn end(&self, line: &[u8], mut from: usize) -> Option<(usize, usize)> {
        loop {
            let rest = line.get(from..)?;
            let Some(&stop) = self.then.first() else {
                let end = from + rest.iter().position(is_space).unwrap_or(rest.len());
                return Some((end, end));
            };
            let end = from
                + match stop {
                    b' ' => rest.iter().position(is_space)?,
                    b'"' => memchr2(b'"', b'\\', rest)?,
                    _ => memchr(stop, rest)?,
                };
            if let Some(next) = after(&self.then, line, end) {
                return Some((end, next));
            }
            // Apache puts a backslash before a quote in a request, and some servers put nothing.
            from = match line[end] {
                _ if stop != b'"' && !self.is_wildcard => return None,
                b'\\' if stop == b'"' => end + 2,
                _ => after(b" ", line, end).unwrap_or(end + 1),
            };
        }
    }
}

/// `text` with one space for each run of spaces and tabs.
fn literal(text: &str) -> Vec<u8> {
    let mut bytes = text.replace("\\t", " ").replace('\t', " ").into_bytes();
    bytes.dedup_by(|a, b| *a == b' ' && *b == b' ');
    bytes
}

/// The place after `literal`, if the line has it at `at`.
fn after(literal: &[u8], line: &[u8], mut at: usize) -> Option<usize> {
    for &byte in literal {
        let len = match byte {
            b' ' => line[at..].iter().take_while(|it| is_space(it)).count(),
            _ => usize::from(line.get(at) == Some(&byte)),
        };
        at += (len > 0).then_some(len)?;
    }
    Some(at)
}

fn is_space(byte: &u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

/// A name or an address, with any port.
fn is_host(cell: &[u8]) -> bool {
    let mut parts = cell.splitn(2, |&byte| byte == b':');
    let is_in_name = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_*".contains(byte);
    let is_name = parts.next().is_some_and(|name| name.iter().all(is_in_name));
    cell.starts_with(b"[") || is_name && parts.all(|port| port.iter().all(u8::is_ascii_digit))
}

fn is_size(cell: &[u8]) -> bool {
    cell == b"-" || cell::number(cell).is_some()
}

/// A request that got no reply has a dash, or -1 or 0.
fn is_status(cell: &[u8]) -> bool {
    matches!(
        cell,
        b"-" | b"-1" | b"0" | [b'0'..=b'9', b'0'..=b'9', b'0'..=b'9']
    )
}
