//! Errors, with a remedy and without the password.
//!
//! The client library's errors are not kept as sources, because a server may echo a password.

use std::fmt;
use std::time::Duration;

use redis::RedisError;

/// Why a near cache's call failed. The message gives the cause and the remedy, and never a
/// password.
///
/// ```
/// use ringbin::Cache;
/// use ringbin::redis::{ErrorKind, NearCache};
///
/// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
/// let error = NearCache::connect(Cache::new(1 << 20)?, "not a URL").await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Config);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// # })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: Box<str>,
}

/// What sort of [`Error`] it is.
///
/// ```
/// use ringbin::redis::{Error, ErrorKind};
///
/// fn may_pass(error: &Error) -> bool {
///     matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::TimedOut)
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A URL or an option is wrong, or does not suit the server.
    Config,
    /// The server cannot be reached, or cannot serve at present.
    Unavailable,
    /// The server did not answer in time.
    TimedOut,
    /// The user or password is wrong, or the user lacks a permission.
    Denied,
    /// The server cannot track keys for its clients.
    Unsupported,
    /// The key holds something other than a string.
    WrongType,
    /// The server refused for another reason, such as being out of memory.
    Refused,
}

use ErrorKind::{Config, Denied, Refused, TimedOut, Unavailable, Unsupported, WrongType};

const NO_TRACKING: &str = "it lacks HELLO 3 or CLIENT TRACKING, or this command; use Redis 6 or \
                           later or Valkey, with no proxy between and no command disabled";
const NOT_NOW: &str = "try again shortly";

/// What to make of an error that has one of these marks. They are looked for in its text, since
/// that is all that the cluster client keeps of a failure to connect.
const DIAGNOSES: &[(&[&str], ErrorKind, &str)] = &[
    (
        &["WRONGTYPE"],
        WrongType,
        "the key is not a string; read it with another client, or remove it",
    ),
    (
        &["WRONGPASS", "NOAUTH"],
        Denied,
        "check the user and password in the URL",
    ),
    (
        &["NOPERM", "NoPerm"],
        Denied,
        "grant the user this command and key in the server's ACL",
    ),
    (
        &["cluster support disabled"],
        Config,
        "it is not a cluster; use connect",
    ),
    (
        &["switch database"],
        Config,
        "check the database number in the URL",
    ),
    (
        &["Moved:", "Ask:"],
        Config,
        "it is part of a cluster; use connect_cluster",
    ),
    (
        &[
            "ClusterDown",
            "MasterDown",
            "TryAgain",
            "BusyLoading",
            "BUSY",
        ],
        Unavailable,
        NOT_NOW,
    ),
    (
        &["ReadOnly"],
        Refused,
        "it is a replica; connect to the primary to write",
    ),
];

/// The marks of a command that the server lacks. Its reply quotes the command's arguments.
const UNKNOWN_COMMAND: &[&str] = &[
    "nknown command",
    "nknown subcommand",
    "NOPROTO",
    "support HELLO",
];

impl Error {
    /// What sort of error this is.
    ///
    /// ```
    /// # use ringbin::redis::{Error, ErrorKind};
    /// fn is_misconfigured(error: &Error) -> bool {
    ///     matches!(error.kind(), ErrorKind::Config | ErrorKind::Denied)
    /// }
    /// ```
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    fn new(kind: ErrorKind, message: impl Into<Box<str>>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub(super) fn config(message: impl Into<Box<str>>) -> Self {
        Self::new(Config, message)
    }

    pub(super) fn no_runtime() -> Self {
        Self::config(
            "a near cache needs a running tokio runtime; connect from one that outlives the cache",
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Words the errors of one server or cluster.
#[derive(Clone)]
pub struct Reporter {
    pub address: String,
    pub password: Option<String>,
    pub is_cluster: bool,
}

impl Reporter {
    pub fn timed_out(&self, limit: Duration) -> Error {
        let address = &self.address;
        let message = format!(
            "the server at {address} did not answer within {limit:?}; check that it is up, or \
             raise the timeout"
        );
        Error::new(TimedOut, message)
    }

    pub fn explain(&self, error: &RedisError) -> Error {
        let (address, mut cause) = (&self.address, error.to_string());
        let has_any = |marks: &[&str]| marks.iter().any(|mark| cause.contains(mark));
        if has_any(UNKNOWN_COMMAND) {
            let message = format!("the server at {address} cannot track keys: {NO_TRACKING}");
            return Error::new(Unsupported, message);
        }
        let (kind, remedy) = match DIAGNOSES.iter().find(|(marks, ..)| has_any(marks)) {
            Some(_) if self.is_cluster && error.is_cluster_error() => (Unavailable, NOT_NOW),
            Some(&(_, kind, remedy)) => (kind, remedy),
            None if error.kind() == redis::ErrorKind::InvalidClientConfig => {
                (Config, "check the URLs and options")
            }
            None if error.is_timeout() => (TimedOut, "check that it is up, or raise the timeout"),
            None if error.is_io_error() || error.is_unrecoverable_error() => (
                Unavailable,
                "check that it is up, and the URL and any certificates",
            ),
            None => (Refused, "see the server's log and settings"),
        };
        if let Some(password) = self.password.as_deref().filter(|word| !word.is_empty()) {
            cause = cause.replace(password, "***");
        }
        Error::new(
            kind,
            format!("cannot use the server at {address} ({cause}): {remedy}"),
        )
    }
}
