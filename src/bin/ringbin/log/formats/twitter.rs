//! Twitter's cache traces: `timestamp,key,key size,value size,client,operation,TTL`, with no header.
//!
//! The format is described at <https://github.com/twitter/cache-trace>, and the operations are
//! memcached's. Under a header that someone has added, it is a table like any other.

use anyhow::Result;

use crate::log::cell;
use crate::log::cells::{self, Cells};
use crate::log::fields::Fields;
use crate::log::lines::Lines;
use crate::log::options::Role;
use crate::log::recorder::Recorder;
use crate::log::shape::Shape;

pub const WIDTH: usize = 7;

/// The cell that plays `role`, in a row whose key spreads over `extra` more fields than one.
fn cell(row: &Fields, role: Role, extra: usize) -> Option<&[u8]> {
    Some(row.get(match role {
        Role::Time => 0,
        Role::Key => 1,
        Role::KeySize => 2 + extra,
        Role::ValueSize => 3 + extra,
        Role::Op => 5 + extra,
        Role::Ttl => 6 + extra,
        _ => return None,
    }))
}

/// Keys are not quoted in the traces, so one that holds the delimiter spreads over several fields.
/// The key size tells that from a malformed row.
fn rejoin(row: &Fields, delimiter: u8) -> Option<(usize, Vec<u8>)> {
    let extra = row
        .filled_len()
        .checked_sub(WIDTH)
        .filter(|&extra| extra > 0)?;
    let parts: Vec<_> = row.iter().skip(1).take(1 + extra).collect();
    let key = parts.join(&delimiter);
    (cell::number(cell(row, Role::KeySize, extra)?)? == key.len() as u64).then_some((extra, key))
}

/// Whether `row` looks like a request in the published order.
pub fn matches(row: &Fields, delimiter: u8) -> bool {
    let extra = rejoin(row, delimiter).map_or(0, |(extra, _)| extra);
    let get = |role| cell(row, role, extra).unwrap_or_default();
    let mut numbers = [Role::KeySize, Role::ValueSize, Role::Ttl].into_iter();
    cells::operation(get(Role::Op)).is_ok() && numbers.all(|role| cell::number(get(role)).is_some())
}

pub fn read(lines: Lines<'_>, shape: &Shape, recorder: &mut Recorder<'_>) -> Result<()> {
    let mut cells = Cells::new(recorder.options, true);
    shape.for_each_row(lines, recorder, |row, line, recorder| {
        let Some((extra, key)) = rejoin(row, shape.delimiter) else {
            shape.check(row)?;
            return cells.record(|role| cell(row, role, 0), line, recorder);
        };
        let get = |role| {
            if role == Role::Key {
                Some(&key[..])
            } else {
                cell(row, role, extra)
            }
        };
        cells.record(get, line, recorder)
    })
}
