//! The output of `MONITOR`, from Redis or Valkey. Only the commands on strings are replayed.
//!
//! ```text
//! 1798029583.611939 [0 127.0.0.1:38422] "SET" "user:1" "two words" "EX" "60"
//! ```

use std::time::Duration;

use anyhow::Result;
use memchr::{memchr2, memmem};

use crate::log::cell;
use crate::log::lines::{Line, Lines};
use crate::log::recorder::{Recorder, Row, Size};
use crate::log::request::Op;
use crate::log::summary::Skip;
use crate::log::time::{self, Nanos, SECOND};

/// The value of a counter, which no line shows.
const COUNTER: &[u8] = b"00000000";

struct Command<'a> {
    stamp: Nanos,
    database: &'a [u8],
    name: Vec<u8>,
    arguments: Vec<Vec<u8>>,
}

/// A key, what is done to it, and with what value and lifetime.
type Step<'a> = (&'a [u8], Op, Option<&'a [u8]>, Option<Duration>);

impl<'a> Command<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        // A raw connection shows the protocol's `+`.
        let line = line.strip_prefix(b"+").unwrap_or(line).trim_ascii();
        let (head, mut rest) = line.split_at(memmem::find(line, b"] \"")? + 1);
        let mut head = cell::words(head);
        let stamp = time::parse(head.next()?, SECOND).ok()?;
        let database = head
            .next()?
            .strip_prefix(b"[")
            .filter(|it| cell::number(it).is_some())?;
        let mut arguments = Vec::new();
        while !rest.is_empty() {
            rest = rest.strip_prefix(b" \"")?;
            arguments.push(unquote(&mut rest)?);
        }
        let name = arguments.remove(0).to_ascii_uppercase();
        Some(Self {
            stamp,
            database,
            name,
            arguments,
        })
    }

    fn steps(&self) -> Result<Vec<Step<'_>>, Skip> {
        let arguments: Vec<_> = self.arguments.iter().map(Vec::as_slice).collect();
        let plain = |key, op| (key, op, None, None);
        let each = |op| arguments.iter().map(|&key| plain(key, op)).collect();
        let write = |key, op, value, ttl| (key, op, Some(value), ttl);
        let pairs = |op| {
            arguments
                .chunks_exact(2)
                .map(|it| write(it[0], op, it[1], None))
                .collect()
        };
        Ok(match (&self.name[..], &arguments[..]) {
            (b"GET", [_]) | (b"MGET", [_, ..]) => each(Op::Fetch),
            (b"GETRANGE", &[key, ..]) | (b"GETEX", &[key]) => vec![plain(key, Op::Fetch)],
            (b"GETEX", &[key, ref options @ ..]) => {
                vec![
                    plain(key, Op::Fetch),
                    (key, Op::Expire, None, self.ttl_among(options)?),
                ]
            }
            (b"GETDEL", &[key]) => vec![plain(key, Op::Probe), plain(key, Op::Delete)],
            (b"GETSET", &[key, value]) => {
                vec![plain(key, Op::Probe), write(key, Op::Set, value, None)]
            }
            (b"SET", &[key, value, ref options @ ..]) => {
                let has = |word: &[u8]| options.iter().any(|it| it.eq_ignore_ascii_case(word));
                let conditions = [
                    (&b"NX"[..], Op::Add),
                    (b"XX", Op::Replace),
                    (b"KEEPTTL", Op::Rewrite),
                ];
                let op = conditions
                    .iter()
                    .find(|it| has(it.0))
                    .map_or(Op::Set, |it| it.1);
                let read = has(b"GET").then(|| plain(key, Op::Probe));
                read.into_iter()
                    .chain([write(key, op, value, self.ttl_among(options)?)])
                    .collect()
            }
            (b"SETEX", &[key, ttl, value]) => {
                vec![write(key, Op::Set, value, self.ttl(b"EX", ttl)?)]
            }
            (b"PSETEX", &[key, ttl, value]) => {
                vec![write(key, Op::Set, value, self.ttl(b"PX", ttl)?)]
            }
            (b"MSET", [_, _, ..]) => pairs(Op::Set),
            (b"SETNX" | b"MSETNX", [_, _, ..]) => pairs(Op::Add),
            (b"APPEND", &[key, value]) => vec![write(key, Op::Extend, value, None)],
            (b"INCR" | b"INCRBY" | b"INCRBYFLOAT" | b"DECR" | b"DECRBY", &[key, ..]) => {
                vec![write(key, Op::Rewrite, COUNTER, None)]
            }
            (b"DEL" | b"UNLINK", [_, ..]) => each(Op::Delete),
            (b"EXPIRE" | b"PEXPIRE" | b"EXPIREAT" | b"PEXPIREAT", &[key, ttl, ..]) => {
                let unit: &[u8] = if self.name[0] == b'P' { b"PX" } else { b"EX" };
                let at: &[u8] = if self.name.ends_with(b"AT") {
                    b"AT"
                } else {
                    b""
                };
                vec![(key, Op::Expire, None, self.ttl(&[unit, at].concat(), ttl)?)]
            }
            (b"PERSIST", [_]) => each(Op::Expire),
            (b"FLUSHALL" | b"FLUSHDB", _) => vec![plain(&b""[..], Op::Clear)],
            _ => return Err(Skip::OtherCommand),
        })
    }

    fn ttl_among(&self, options: &[&[u8]]) -> Result<Option<Duration>, Skip> {
        let ttl = |pair: &[&[u8]]| self.ttl(&pair[0].to_ascii_uppercase(), pair[1]).transpose();
        options.windows(2).find_map(ttl).transpose()
    }

    /// `None` unless `option` is one of `SET`'s that give a lifetime.
    fn ttl(&self, option: &[u8], amount: &[u8]) -> Result<Option<Duration>, Skip> {
        let unit = match option {
            b"EX" | b"EXAT" => SECOND,
            b"PX" | b"PXAT" => SECOND / 1_000,
            _ => return Ok(None),
        };
        let amount = time::parse(amount, unit).map_err(|_| Skip::BrokenRequest)?;
        let left = amount
            - if option.ends_with(b"AT") {
                self.stamp
            } else {
                0
            };
        Ok(Some(Duration::from_nanos(
            left.clamp(0, u64::MAX.into()) as u64
        )))
    }
}

/// Takes an argument and its closing quote, undoing the escapes of the server's `sdscatrepr`.
fn unquote(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let (plain, special) = rest.split_at(memchr2(b'"', b'\\', rest)?);
        bytes.extend_from_slice(plain);
        let (byte, len) = match special {
            [b'"', ..] => {
                *rest = &special[1..];
                return Some(bytes);
            }
            [_, b'x', digits @ ..] => (
                u8::from_str_radix(str::from_utf8(digits.get(..2)?).ok()?, 16).ok()?,
                4,
            ),
            [_, b'n', ..] => (b'\n', 2),
            [_, b'r', ..] => (b'\r', 2),
            [_, b't', ..] => (b'\t', 2),
            [_, b'a', ..] => (0x07, 2),
            [_, b'b', ..] => (0x08, 2),
            _ => (*special.get(1)?, 2),
        };
        bytes.push(byte);
        *rest = &special[len..];
    }
}

pub fn matches(line: &Line) -> bool {
    Command::parse(&line.text).is_some()
}

/// The server's reply to `MONITOR` itself.
pub fn is_greeting(line: &Line) -> bool {
    matches!(line.text.trim_ascii(), b"OK" | b"+OK")
}

pub fn read(lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    recorder.each_line(lines, |line, _, recorder| {
        let Some(command) = Command::parse(&line.text) else {
            return Ok((!is_greeting(line)).then_some(Skip::Foreign));
        };
        let steps = match command.steps() {
            Ok(steps) => steps,
            Err(reason) => return Ok(Some(reason)),
        };
        for (key, op, value, ttl) in steps {
            let size = match (op, value) {
                (_, None) => Size::Unknown,
                (Op::Extend, Some(value)) => Size::Known(value.len() as u64),
                (_, Some(value)) => Size::Known((key.len() + value.len()) as u64),
            };
            // Each database has its own keys.
            let apart = (command.database != b"0").then(|| [command.database, b"\0", key].concat());
            let (key, stamp) = (apart.as_deref().unwrap_or(key), Some(command.stamp));
            recorder.record(Row {
                op,
                key,
                size,
                ttl,
                stamp,
            });
        }
        Ok(None)
    })
}
