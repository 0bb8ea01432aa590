//! What the user has said about the log. Whatever is `None` is detected.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use encoding_rs::Encoding;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Keys,
    Csv,
    Twitter,
    OracleGeneral,
    Access,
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
            Self::Access => "a web server's access log",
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
}

impl Role {
    pub const ALL: [Self; 8] = {
        use Role::*;
        [Key, Op, Size, KeySize, ValueSize, Time, Count, Ttl]
    };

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
        }
    }

    pub fn flag(self) -> &'static str {
        match self {
            Self::Key => "--key-column",
            Self::Op => "--op-column",
            Self::Size | Self::KeySize | Self::ValueSize => "--size-column",
            Self::Time => "--time-column",
            Self::Count => "--count-column",
            Self::Ttl => "--ttl-column",
        }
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
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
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
            Role::KeySize | Role::ValueSize => self.column(Role::Size).is_some(),
            _ => false,
        };
        named.or(is_unwanted.then_some(&Column::None))
    }

    /// If so, the log is a table or JSON.
    pub fn names_columns(&self) -> bool {
        !self.columns.is_empty()
    }
}
