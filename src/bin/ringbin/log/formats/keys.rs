//! One key a line.

use anyhow::Result;

use crate::log::fields::Fields;
use crate::log::lines::Lines;
use crate::log::recorder::{Recorder, Row, Size};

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

/// The line as one field, if a spreadsheet has put quotes around all of it.
pub fn unquote(text: &[u8]) -> Option<Fields> {
    text.starts_with(b"\"").then(|| Fields::of(text, b'\n'))?
}
