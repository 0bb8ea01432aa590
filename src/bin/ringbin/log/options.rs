//! What the user has said about the log. Whatever is `None` is detected.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use encoding_rs::Encoding;

use super::pattern::Pattern;
use super::servers::Server;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Keys,
    Csv,
    Twitter,
    OracleGeneral,
    Server(&'static Server),
    /// That of [`Options::pattern`].
    Pattern,
    W3c,
    Json,
    Monitor,
    Blocks,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Keys => "a list of keys",
            Self::Csv => "a CSV table",
            Self::Twitter => "a Twitter cache trace",
            Self::OracleGeneral => "oracleGeneral records",
            Self::Server(server) => server.title,
            Self::Pattern => "lines of the given pattern",
            Self::W3c => "a W3C extended log",
            Self::Json => "JSON lines",
            Self::Monitor => "Redis MONITOR output",
            Self::Blocks => "an ARC block trace",
        })
    }
}

/// What a column says of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Key,
    Op,
    Size,
    KeySize,
    ValueSize,
    Time,
    Count,
    Ttl,
    /// A path or a whole URL. This and the rest are for web requests.
    Target,
    /// The method, the target and the protocol.
    Request,
    Method,
    Host,
    Query,
    Status,
    /// Those of the reply.
    Bytes,
    /// That of the whole object, even if the reply is a part.
    ObjectSize,
    /// For a time that is only the time of day.
    Date,
}

impl Role {
    pub const ALL: [Self; 17] = {
        use Role::*;
        [
            Key, Op, Size, KeySize, ValueSize, Time, Count, Ttl, Target, Request, Method, Host,
            Query, Status, Bytes, ObjectSize, Date,
        ]
    };

    pub fn is_of_web(self) -> bool {
        self as usize >= Self::Target as usize
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Op => "operation",
            Self::Size => "size",
            Self::KeySize => "key size",
            Self::ValueSize => "value size",
            Self::Time => "time",
            Self::Count => "count",
            Self::Ttl => "TTL",
            Self::Target => "target",
            Self::Request => "request",
            Self::Method => "method",
            Self::Host => "host",
            Self::Query => "query",
            Self::Status => "status",
            Self::Bytes => "bytes",
            Self::ObjectSize => "object size",
            Self::Date => "date",
        }
    }

    /// The flag that chooses its column, or another in its place.
    pub fn flag(self) -> Option<&'static str> {
        Some(match self {
            Self::Key | Self::Target | Self::Request => "--key-column",
            Self::Op | Self::Method => "--op-column",
            Self::Size | Self::KeySize | Self::ValueSize | Self::Bytes => "--size-column",
            Self::Time => "--time-column",
            Self::Count => "--count-column",
            Self::Ttl => "--ttl-column",
            Self::Host | Self::Query | Self::Status | Self::ObjectSize | Self::Date => return None,
        })
    }
}

#[derive(Clone, Debug)]
pub enum Column {
    Name(String),
    /// Counted from 1, as `cut` and `awk` do.
    Number(NonZeroUsize),
    /// No column plays the role, whatever its name.
    None,
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(f, "{name:?}"),
            Self::Number(number) => number.fmt(f),
            Self::None => f.write_str("none"),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub format: Option<Format>,
    pub pattern: Option<Pattern>,
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
    /// Only the key may be here more than once.
    pub columns: Vec<(Role, Column)>,
    pub time_unit: Option<Duration>,
    pub ignore_time: bool,
    pub value_size: Option<u64>,
}

impl Options {
    pub fn column(&self, role: Role) -> Option<&Column> {
        let named = self.columns.iter().find(|it| it.0 == role).map(|it| &it.1);
        let is_unwanted = match role {
            Role::Time => self.ignore_time,
            // A size that was chosen is the whole.
            Role::KeySize | Role::ValueSize | Role::Bytes | Role::ObjectSize => {
                self.column(Role::Size).is_some()
            }
            Role::Method => self.column(Role::Op).is_some(),
            _ => false,
        };
        named.or(is_unwanted.then_some(&Column::None))
    }

    /// The columns that were chosen to make up the key.
    pub fn keys(&self) -> impl Iterator<Item = &Column> {
        let keys = self.columns.iter().filter(|it| it.0 == Role::Key);
        keys.map(|it| &it.1)
    }

    /// If so, the log has fields to choose among.
    pub fn names_columns(&self) -> bool {
        !self.columns.is_empty()
    }
}
