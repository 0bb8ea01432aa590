//! What callers ask of a server, and the replies that each request may have.
//!
//! No command here has an array for a reply. Redis 6 may put an invalidation inside one, which
//! shifts every later reply on the connection to the wrong request (its issue 8935).

use std::time::Duration;

use redis::{Cmd, Pipeline, ServerError, Value};

use crate::Loaded;
use crate::time::Time;

/// The server adds a lifetime to its clock, and refuses a sum that overflows 63 bits.
const MAX_TTL_MILLIS: u128 = 1 << 62;

/// What `PTTL` says of a key with no deadline. Below it, the key has gone since the `GET`.
const NO_DEADLINE: i64 = -1;

/// Enough for any command's name and its options.
const SHORT_ARGUMENTS: usize = 32;

#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub key: &'a [u8],
    pub action: Action<'a>,
}

#[derive(Clone, Copy)]
pub enum Action<'a> {
    /// `GET`, then `PTTL`. They need no transaction, which a full server would refuse: the `GET`
    /// starts the tracking, so a change between them is reported before the second reply.
    Read,
    Set {
        value: &'a [u8],
        ttl: Option<Duration>,
        only_if_absent: bool,
    },
    Delete,
}

#[derive(Default)]
pub struct Reply {
    /// What a read has found, and how long it may be kept.
    pub value: Option<Loaded>,
    /// Whether a write has changed anything.
    pub changed: bool,
}

/// A server's error, and the command that it is for. Nothing was written.
pub struct Refusal(pub &'static str, pub ServerError);

/// A reply that its command cannot have.
pub struct OutOfStep;

impl Command<'_> {
    pub fn name(&self) -> &'static str {
        match self.action {
            Action::Read => "GET",
            Action::Set { .. } => "SET",
            Action::Delete => "DEL",
        }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.action, Action::Read)
    }

    /// The bytes of its key and any value.
    pub fn size(&self) -> usize {
        match self.action {
            Action::Set { value, .. } => self.key.len() + value.len(),
            Action::Read | Action::Delete => self.key.len(),
        }
    }

    /// A pipeline is written as one, so nothing comes between an `ASKING` and the one command that
    /// it covers.
    pub fn write(&self, is_asking: bool, to: &mut Pipeline) {
        let mut add = |name: &str, value: Option<&[u8]>| {
            if is_asking {
                to.cmd("ASKING");
            }
            let len = SHORT_ARGUMENTS + self.key.len() + value.map_or(0, <[u8]>::len);
            let mut command = Cmd::with_capacity(2, len);
            command.arg(name).arg(self.key).arg(value);
            to.add_command(command);
        };
        match self.action {
            Action::Read => ["GET", "PTTL"].into_iter().for_each(|name| add(name, None)),
            Action::Delete => add("DEL", None),
            Action::Set {
                value,
                ttl,
                only_if_absent,
            } => {
                add("SET", Some(value));
                let millis = |ttl: Duration| ttl.as_nanos().div_ceil(1_000_000).min(MAX_TTL_MILLIS);
                to.arg(ttl.map(|ttl| ("PX", millis(ttl) as u64)));
                to.arg(only_if_absent.then_some("NX"));
            }
        }
    }

    /// Takes this command's replies. A value may be kept if it was `tracked_since` some time.
    pub fn read(
        &self,
        is_asking: bool,
        replies: &mut impl Iterator<Item = Value>,
        tracked_since: Option<Time>,
    ) -> Result<Result<Reply, Refusal>, OutOfStep> {
        let mut next = |name| {
            let asked = match is_asking.then(|| replies.next()) {
                None | Some(Some(Value::Okay)) => Ok(()),
                Some(Some(Value::ServerError(error))) => Err(Refusal("ASKING", error)),
                Some(_) => return Err(OutOfStep),
            };
            Ok(match replies.next().ok_or(OutOfStep)? {
                Value::ServerError(error) => asked.and(Err(Refusal(name, error))),
                reply => Ok(reply),
            })
        };
        let changed = |changed| {
            Ok(Reply {
                changed,
                ..Reply::default()
            })
        };
        let first = next(self.name())?;
        Ok(match (self.action, first) {
            (Action::Read, value) => return read_value(value, next("PTTL")?, tracked_since),
            (_, Err(refusal)) => Err(refusal),
            (Action::Set { .. }, Ok(Value::Okay)) => changed(true),
            (Action::Set { only_if_absent, .. }, Ok(Value::Nil)) if only_if_absent => {
                changed(false)
            }
            (Action::Delete, Ok(Value::Int(count @ 0..=1))) => changed(count == 1),
            _ => return Err(OutOfStep),
        })
    }
}

fn read_value(
    value: Result<Value, Refusal>,
    ttl: Result<Value, Refusal>,
    tracked_since: Option<Time>,
) -> Result<Result<Reply, Refusal>, OutOfStep> {
    let value = match value {
        Ok(Value::BulkString(value)) => Ok(Some(value)),
        Ok(Value::Nil) => Ok(None),
        Ok(_) => return Err(OutOfStep),
        Err(refusal) => Err(refusal),
    };
    let not_after = match (ttl, tracked_since) {
        (Ok(Value::Int(NO_DEADLINE)), Some(_)) => Ok(Time::NEVER),
        // The server may report an expiry late, and the reply may have been slow.
        (Ok(Value::Int(left @ 0..)), Some(sent)) => {
            Ok(sent.after(Duration::from_millis(left as u64)))
        }
        (Ok(Value::Int(_)), _) => Ok(Time::UNREAD),
        (Ok(_), _) => return Err(OutOfStep),
        (Err(refusal), _) => Err(refusal),
    };
    let reply = |value: Option<Vec<u8>>, not_after| Reply {
        value: value.map(|value| Loaded {
            not_after,
            ..value.into()
        }),
        changed: false,
    };
    Ok(value.and_then(|value| Ok(reply(value, not_after?))))
}
