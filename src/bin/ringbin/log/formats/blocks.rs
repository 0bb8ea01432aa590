//! The block traces of the ARC paper (Megiddo and Modha, FAST 2003). A line has a first block, a
//! number of blocks, a field to ignore, and the request's number. Each block is read in turn.

use anyhow::{Context, Result};

use crate::log::cell;
use crate::log::lines::{Line, Lines};
use crate::log::recorder::{Recorder, Row, Size, repeats};
use crate::log::summary::Skip;

const BLOCK_SIZE: u64 = 512;

fn fields(line: &Line) -> Option<[&[u8]; 4]> {
    let mut words = cell::words(&line.text);
    let fields = [words.next()?, words.next()?, words.next()?, words.next()?];
    words.next().is_none().then_some(fields)
}

/// Many logs have four columns of numbers. In these the third stays the same, and the fourth counts
/// the lines or stays the same.
pub fn matches(lines: &[&Line]) -> bool {
    let numbers = |line: &&Line| {
        fields(line)?
            .map(cell::number)
            .into_iter()
            .collect::<Option<Vec<_>>>()
    };
    let rows: Option<Vec<_>> = lines.iter().map(numbers).collect();
    let follows = |a: &Vec<u64>, b: &Vec<u64>| a[2] == b[2] && b[3].wrapping_sub(a[3]) <= 1;
    rows.is_some_and(|rows| rows.is_sorted_by(follows))
}

pub fn read(lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    let value = recorder.options.value_size.unwrap_or(BLOCK_SIZE);
    let size = Size::Known(value.saturating_add(size_of::<u64>() as u64));
    recorder.each_line(lines, |line, _, recorder| {
        let [first, count, ..] = fields(line).context(
            "this is not a first block, a count and two more numbers; complete the row or remove it",
        )?;
        let (first, count) = (cell::whole(first, "block")?, repeats(count)?);
        for block in (0..count).map(|offset| first.wrapping_add(offset)) {
            recorder.record(Row::fetch(&block.to_le_bytes(), size, None));
        }
        Ok((count == 0).then_some(Skip::NoRepeats))
    })
}
