//! One key a line.

use anyhow::Result;

use crate::log::cell;
use crate::log::fields::Fields;
use crate::log::lines::{Line, Lines};
use crate::log::recorder::{Recorder, Row, Size};
use crate::log::web;

pub fn read(lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    recorder.each_line(lines, |line, _, recorder| {
        let text = line.text.trim_ascii();
        let unquoted = unquote(text);
        let cell = unquoted.as_ref().map_or(text, |fields| fields.get(0));
        if !cell.is_empty() {
            let key = recorder.key(cell, line.number)?;
            recorder.record(Row::fetch(key.as_bytes(), Size::Absent, None));
        }
        Ok(None)
    })
}

/// Whether the line has several words, and among them what logs have: a time of day, an address or
/// an HTTP method.
pub fn looks_like_a_log(line: &Line) -> bool {
    let is_time = |it: &[u8]| matches!(it, [a, b':', b, c, b':', d, e] if [a, b, c, d, e].into_iter().all(u8::is_ascii_digit));
    let is_telling = |word: &[u8]| {
        let host = word.split(|&byte| byte == b':').next().unwrap_or(word);
        matches!(word, b"GET" | b"HEAD" | b"POST") || web::is_address(word) || web::is_address(host)
    };
    let mut words =
        (line.text).split(|byte| byte.is_ascii_whitespace() || b"\"=,[]".contains(byte));
    cell::words(&line.text).nth(1).is_some()
        && (line.text.windows(7).any(is_time) || words.any(is_telling))
}

/// The line as one field, if a spreadsheet has put quotes around all of it.
pub fn unquote(text: &[u8]) -> Option<Fields> {
    text.starts_with(b"\"").then(|| Fields::of(text, b'\n'))?
}
