//! The W3C's extended log format, as IIS and CloudFront write it. Each `#Fields:` line names the
//! columns of the lines below it.

use std::ops::Range;

use anyhow::{Context, Result};
use memchr::{memchr, memchr_iter};

use crate::log::cell;
use crate::log::cells::Cells;
use crate::log::columns::Columns;
use crate::log::lines::{Line, Lines};
use crate::log::names::Names;
use crate::log::recorder::Recorder;
use crate::log::summary::Skip;

const DIRECTIVE: &[u8] = b"#Fields:";

/// The names on a `#Fields:` line.
pub fn header(line: &Line) -> Option<Vec<&[u8]>> {
    let (start, names) = (line.text.trim_ascii()).split_at_checked(DIRECTIVE.len())?;
    (start.eq_ignore_ascii_case(DIRECTIVE)).then(|| cell::words(names).collect())
}

/// Tabs separate the fields if there are any. Otherwise spaces do, but for those in quotes.
fn split(text: &[u8], places: &mut Vec<Range<usize>>) {
    let delimiter = memchr(b'\t', text).map_or(b' ', |_| b'\t');
    let mut start = 0;
    places.clear();
    for end in memchr_iter(delimiter, text).chain([text.len()]) {
        match &text[start..end] {
            [] if delimiter == b' ' => {}
            [b'"', rest @ ..] if delimiter == b' ' && !rest.ends_with(b"\"") => continue,
            _ => places.push(start..end),
        }
        start = end + 1;
    }
}

fn unquoted(cell: &[u8]) -> &[u8] {
    match cell {
        [b'"', inner @ .., b'"'] => inner,
        _ => cell,
    }
}

pub fn read(lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    let options = recorder.options;
    let (mut cells, mut places) = (Cells::new(options, false), Vec::new());
    let mut layout = None;
    recorder.each_line(lines, |line, _, recorder| {
        let text = line.text.trim_ascii();
        if let Some(names) = header(line) {
            let columns = Columns::find(&Names::new(names.iter().copied()), options)
                .context("the #Fields line")?;
            recorder.summary.columns = columns.describe(|index| cell::text(names[index]).into());
            (layout, cells) = (Some((columns, names.len())), Cells::new(options, false));
        }
        if text.starts_with(b"#") {
            return Ok(None);
        }
        split(text, &mut places);
        let Some((columns, _)) = layout.as_ref().filter(|it| it.1 == places.len()) else {
            return Ok(Some(Skip::Foreign));
        };
        let cell = |index: usize| Some(unquoted(text[places[index].clone()].trim_ascii()));
        let result = cells.record_row(columns, cell, line.number, recorder);
        recorder.tolerate(columns.is_web, line, result)
    })
}
