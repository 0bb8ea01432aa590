//! From the cells of a row, each with its role, to a request. Every format with fields comes here.

use std::mem::take;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::cell;
use super::columns::Columns;
use super::options::{Options, Role};
use super::recorder::{Recorder, Recurring, Row, Size, repeats};
use super::request::Op;
use super::summary::Skip;
use super::time::{self, Nanos, SECOND};
use super::web;

/// The words of memcached, CacheLib, Redis, block traces and HTTP.
const OPERATIONS: [(&[&str], Operation); 8] = [
    (
        &["get", "gets", "get_lease", "read", "r"],
        Operation::Whole(Op::Fetch),
    ),
    (
        &[
            "set",
            "set_lease",
            "setex",
            "put",
            "write",
            "w",
            "insert",
            "update",
        ],
        Operation::Whole(Op::Set),
    ),
    (
        &["delete", "del", "remove", "unlink"],
        Operation::Whole(Op::Delete),
    ),
    (&["add", "setnx"], Operation::Whole(Op::Add)),
    (&["replace", "cas"], Operation::Whole(Op::Replace)),
    (&["append", "prepend"], Operation::Append),
    (&["incr", "decr"], Operation::Count),
    (
        &["post", "head", "options", "patch", "connect", "trace"],
        Operation::Other,
    ),
];

#[derive(Clone, Copy)]
pub enum Operation {
    /// Acts on the entry as a whole.
    Whole(Op),
    Append,
    /// Rewrites a counter in place.
    Count,
    /// Goes past a cache.
    Other,
}

pub fn operation(cell: &[u8]) -> Result<Operation> {
    let is_it = |name: &&str| cell.eq_ignore_ascii_case(name.as_bytes());
    let known = OPERATIONS.iter().find(|(names, _)| names.iter().any(is_it));
    known.map(|&(_, operation)| operation).with_context(|| {
        format!(
            "the operation {} is not get, set, delete or another that is known; correct it, or in a \
             table pass --op-column none to take every row as a read",
            cell::quote(cell)
        )
    })
}

/// What has become of a column that may have its usual name by chance.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// Its first value will tell.
    Untried,
    Read,
    Ignored,
}

/// Reads the rows of one file.
pub struct Cells {
    standings: [Standing; Role::ALL.len()],
    /// Whether the columns are those of a published format, with no leeway.
    is_strict: bool,
    /// `None` until the first time has been seen.
    unit: Option<Duration>,
    /// Reading a date takes longer than all the rest, and a busy server repeats it.
    last_time: Option<(Vec<u8>, Nanos)>,
    is_web: bool,
    /// Room to join cells in.
    parts: Vec<u8>,
    web_key: Vec<u8>,
    dated: Vec<u8>,
}

impl Cells {
    pub fn new(options: &Options, is_strict: bool) -> Self {
        let standing = |role| match is_strict || options.column(role).is_some() {
            true => Standing::Read,
            false => Standing::Untried,
        };
        Self {
            standings: Role::ALL.map(standing),
            is_strict,
            unit: options.time_unit.or(is_strict.then_some(SECOND)),
            last_time: None,
            is_web: false,
            parts: Vec::new(),
            web_key: Vec::new(),
            dated: Vec::new(),
        }
    }

    /// `cell` gives the cell at an index, or `None` if this row leaves it out.
    pub fn record_row<'r>(
        &mut self,
        columns: &Columns,
        cell: impl Fn(usize) -> Option<&'r [u8]>,
        line: u64,
        recorder: &mut Recorder<'_>,
    ) -> Result<Option<Skip>> {
        let (mut parts, mut dated) = (take(&mut self.parts), take(&mut self.dated));
        let mut row = [None; Role::ALL.len()];
        for role in Role::ALL {
            row[role as usize] = columns.get(role).and_then(&cell);
        }
        if !columns.more_keys.is_empty() {
            // No line holds a NUL, so "a" and "bc" differ from "ab" and "c".
            let cells = columns.keys().map(|index| cell(index).unwrap_or_default());
            row[Role::Key as usize] = Some(join(cells, 0, &mut parts));
        }
        if let (Some(date), Some(time @ [_, _, b':', ..])) =
            (row[Role::Date as usize], row[Role::Time as usize])
        {
            row[Role::Time as usize] = Some(join([date, time], b' ', &mut dated));
        }
        self.is_web = columns.is_web;
        let result = self.record(|role| row[role as usize], line, recorder);
        (self.parts, self.dated) = (parts, dated);
        result
    }

    /// `get` gives `None` for a role that has no column.
    pub fn record<'r>(
        &mut self,
        get: impl Fn(Role) -> Option<&'r [u8]>,
        line: u64,
        recorder: &mut Recorder<'_>,
    ) -> Result<Option<Skip>> {
        let operation = self.optional(Role::Op, get(Role::Op), line, recorder, operation)?;
        let any_method = operation.is_some() || recorder.options.column(Role::Op).is_some();
        let request = self.is_web.then(|| web::Request::of(&get, any_method));
        let request = match request.transpose() {
            Ok(request) => request,
            Err(reason) => return Ok(Some(reason)),
        };
        let stamp = self.stamp(get(Role::Time), line, recorder)?;
        let count = self.optional(Role::Count, get(Role::Count), line, recorder, repeats)?;
        let parse = if self.is_strict { whole_ttl } else { ttl };
        let ttl = self
            .optional(Role::Ttl, get(Role::Ttl), line, recorder, parse)?
            .flatten();
        let op = match (operation, count) {
            (Some(Operation::Other), _) => return Ok(Some(Skip::NotGet)),
            (_, Some(0)) => return Ok(Some(Skip::NoRepeats)),
            (None, _) => Op::Fetch,
            (Some(Operation::Whole(op)), _) => op,
            (Some(Operation::Append | Operation::Count), _) => Op::Extend,
        };
        let key = match &request {
            Some(request) => request.key(&mut self.web_key),
            None => get(Role::Key).unwrap_or_default(),
        };
        let key = recorder.key(key, line)?;

        // Traces of key-value stores give the key's size apart. A `size` is then the value's.
        let is_traced = get(Role::KeySize).is_some() && operation.is_some();
        let value_size = get(Role::ValueSize).filter(|_| is_traced || get(Role::Size).is_none());
        let (op, size) = match value_size.or(get(Role::Size).filter(|_| is_traced)) {
            _ if matches!(operation, Some(Operation::Count)) => (op, Size::Known(0)),
            Some(value) if is_traced => {
                let key = cell::whole(get(Role::KeySize).unwrap_or_default(), "key size")?;
                match (op, cell::whole(value, "value size")?) {
                    // The traced cache missed too. If its client stored a value, that has a row.
                    (Op::Fetch, 0) => (Op::Probe, Size::Known(key)),
                    (Op::Extend, value) => (op, Size::Known(value)),
                    (_, value) => (op, Size::Known(key.saturating_add(value))),
                }
            }
            Some(value) => {
                let stated = get(Role::KeySize).map(|it| cell::whole(it, "key size"));
                let key = stated.transpose()?.unwrap_or(key.len() as u64);
                (op, size(value, key, op, line, recorder)?)
            }
            None => match (&request, get(Role::Size)) {
                (Some(request), _) => (op, request.size(key.len())?),
                (None, Some(whole)) => (op, size(whole, 0, op, line, recorder)?),
                (None, None) => (op, Size::Absent),
            },
        };
        recorder.partial_rows += u64::from(request.as_ref().is_some_and(web::Request::is_partial));
        let key = key.as_bytes();
        recorder.record_times(
            Row {
                op,
                key,
                size,
                ttl,
                stamp,
            },
            count.unwrap_or(1),
        );
        Ok(None)
    }

    fn stamp(
        &mut self,
        cell: Option<&[u8]>,
        line: u64,
        recorder: &mut Recorder<'_>,
    ) -> Result<Option<Nanos>> {
        let Some(cell) = cell.filter(|_| !recorder.options.ignore_time) else {
            return Ok(None);
        };
        if let Some((_, stamp)) = self.last_time.as_ref().filter(|last| last.0 == cell) {
            return Ok(Some(*stamp));
        }
        let unit = *self.unit.get_or_insert_with(|| {
            let Some((finer, name)) = time::finer_unit(cell) else {
                return SECOND;
            };
            recorder.note(format!(
                "read the times as {name}; --time-unit names another unit"
            ));
            finer
        });
        let stamp = self.parse(Role::Time, cell, line, recorder, |it| time::parse(it, unit))?;
        if let Some(stamp) = stamp {
            let last = self.last_time.get_or_insert_default();
            cell.clone_into(&mut last.0);
            last.1 = stamp;
        }
        Ok(stamp)
    }

    /// Like [`parse`](Self::parse), for a cell that may be empty.
    fn optional<T>(
        &mut self,
        role: Role,
        cell: Option<&[u8]>,
        line: u64,
        recorder: &mut Recorder<'_>,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        // Among reads and writes, a row that says neither could be either.
        let is_needed = role == Role::Op && self.standings[role as usize] == Standing::Read;
        match cell.filter(|cell| self.is_strict || is_needed || !matches!(*cell, b"" | b"-")) {
            Some(cell) => self.parse(role, cell, line, recorder, parse),
            None => Ok(None),
        }
    }

    /// Nobody asked for a column that was found by its name, so it is ignored if its first value
    /// shows it to be something else.
    fn parse<T>(
        &mut self,
        role: Role,
        cell: &[u8],
        line: u64,
        recorder: &mut Recorder<'_>,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        // Without lifetimes, the times hardly matter.
        let matters = role != Role::Time || self.standings[Role::Ttl as usize] == Standing::Read;
        let standing = &mut self.standings[role as usize];
        if *standing == Standing::Ignored {
            let way_out = match role {
                Role::Time => "--ignore-time".into(),
                _ => format!("{} none", role.flag().unwrap_or_default()),
            };
            ensure!(
                !matters || parse(cell).is_err(),
                "the {} {} makes sense, but the first in its column does not; correct that, or \
                 pass {way_out}",
                role.name(),
                cell::quote(cell)
            );
            return Ok(None);
        }
        let parsed = parse(cell);
        // A number that is wrong is still a number.
        let is_numeric = || role != Role::Op && cell::decimal(&cell::text(cell)).is_some();
        if parsed.is_ok() || *standing == Standing::Read || is_numeric() {
            *standing = Standing::Read;
            return parsed.map(Some);
        }
        *standing = Standing::Ignored;
        let (name, cell) = (role.name(), cell::quote(cell));
        recorder.note(format!(
            "ignored the {name} column: {cell} on line {line} is no {name} that is known"
        ));
        Ok(None)
    }
}

/// Empty if all the `cells` are.
fn join<'c>(cells: impl IntoIterator<Item = &'c [u8]>, between: u8, all: &mut Vec<u8>) -> &[u8] {
    all.clear();
    for cell in cells {
        all.extend_from_slice(cell);
        all.push(between);
    }
    let last = all.iter().rposition(|&byte| byte != between);
    &all[..last.map_or(0, |last| last + 1)]
}

/// A size that leaves out `extra` bytes of the entry.
fn size(cell: &[u8], extra: u64, op: Op, line: u64, recorder: &mut Recorder<'_>) -> Result<Size> {
    let size = match cell {
        b"" => {
            ensure!(
                !op.stores() || recorder.options.value_size.is_some(),
                "the size is missing; fill it in, or give such rows one with --value-size"
            );
            0
        }
        // Web servers write a dash for a response without a body.
        b"-" => 0,
        b"-1" => {
            let note = || format!("took a size of -1 as unknown, first on line {line}");
            recorder.note_once(Recurring::NegativeSize, note);
            0
        }
        _ => cell::whole(cell, "size")?,
    };
    Ok(match (op, size) {
        (Op::Extend, _) => Size::Known(size),
        (_, 0) => Size::Unknown,
        _ => Size::Known(size.saturating_add(extra)),
    })
}

/// Seconds. Zero stands for no deadline, and so does -1, as in Redis.
fn ttl(cell: &[u8]) -> Result<Option<Duration>> {
    let seconds = cell::decimal(&cell::text(cell)).map(|it| if it == -1.0 { 0.0 } else { it });
    let ttl = seconds.filter(|it| *it >= 0.0).with_context(|| {
        format!(
            "the TTL {} is not a number of seconds; write it like 60",
            cell::quote(cell)
        )
    })?;
    Ok((ttl > 0.0).then(|| Duration::try_from_secs_f64(ttl).unwrap_or(Duration::MAX)))
}

fn whole_ttl(cell: &[u8]) -> Result<Option<Duration>> {
    let seconds = cell::whole(cell, "TTL")?;
    Ok((seconds > 0).then(|| Duration::from_secs(seconds)))
}
