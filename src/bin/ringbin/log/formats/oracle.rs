//! libCacheSim's `oracleGeneral`: packed little-endian records, with no header.
//!
//! ```text
//! 0         4             12        16                  24
//! │ seconds │ object id   │ size    │ next access, or -1 │
//! ```

use std::io::{BufReader, Read};

use anyhow::{Context, Result, ensure};

use crate::log::recorder::{Recorder, Row, Size};
use crate::log::time::{Nanos, SECOND};

const RECORD_LEN: usize = 24;

/// No trace has this many requests, and no eight bytes of text make so small a number.
const MAX_POSITION: u64 = 1 << 48;

struct Record {
    seconds: u32,
    id: [u8; 8],
    size: u32,
}

impl Record {
    /// The next access is of no use to a real cache, but shows whether this is a record at all.
    fn parse(bytes: &[u8]) -> Option<Self> {
        let (seconds, rest) = bytes.split_first_chunk()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (size, rest) = rest.split_first_chunk()?;
        let next = i64::from_le_bytes(*rest.first_chunk()?);
        (next == i64::MAX || next.unsigned_abs() < MAX_POSITION).then(|| Self {
            seconds: u32::from_le_bytes(*seconds),
            id: *id,
            size: u32::from_le_bytes(*size),
        })
    }
}

/// Whether a log that starts with `head` is in this format.
pub fn matches(head: &[u8]) -> bool {
    head.len() >= RECORD_LEN
        && head.iter().any(|&byte| byte != 0)
        && head
            .chunks_exact(RECORD_LEN)
            .all(|bytes| Record::parse(bytes).is_some())
}

pub fn read(input: impl Read, recorder: &mut Recorder<'_>) -> Result<()> {
    let mut input = BufReader::new(input);
    let mut bytes = Vec::with_capacity(RECORD_LEN);
    for number in 1_u64.. {
        let Some(record) =
            next(&mut input, &mut bytes).with_context(|| format!("record {number}"))?
        else {
            break;
        };
        let size = if record.size == 0 {
            Size::Unknown
        } else {
            Size::Known(record.size.into())
        };
        let stamp = Nanos::from(record.seconds) * SECOND.as_nanos() as Nanos;
        recorder.record(Row::fetch(&record.id, size, Some(stamp)));
        recorder.end_row();
    }
    Ok(())
}

fn next(input: &mut impl Read, bytes: &mut Vec<u8>) -> Result<Option<Record>> {
    bytes.clear();
    let len = input.take(RECORD_LEN as u64).read_to_end(bytes)?;
    if len == 0 {
        return Ok(None);
    }
    ensure!(
        len == RECORD_LEN,
        "only {len} of its {RECORD_LEN} bytes are there; the log is cut short, or is not oracleGeneral"
    );
    Record::parse(bytes)
        .map(Some)
        .context("its next access is out of range; the log is damaged, or is not oracleGeneral")
}
