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
    effect: Effect,
}

/// What a failed call may have done.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Effect {
    NotAWrite,
    Unwritten,
    /// The value was refused, and then the old one was deleted.
    Removed,
    /// It was sent, and got no reply.
    Unknown,
}

/// Why [`NearCache::get_or_load`](super::NearCache::get_or_load) failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// The server could not be read, or would not take the loaded value.
    Server(Error),
    /// This caller's own loader failed.
    Source(E),
}

impl<E: fmt::Display> fmt::Display for LoadError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(error) => error.fmt(f),
            Self::Source(error) => write!(f, "the loader failed: {error}"),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> std::error::Error for LoadError<E> {}

impl<E> From<Error> for LoadError<E> {
    fn from(error: Error) -> Self {
        Self::Server(error)
    }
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
const LARGE_REQUEST: &str = "if it is up, the request is probably over its \
                             client-query-buffer-limit or proto-max-bulk-len; raise that limit, \
                             or use smaller keys and values";
const LARGE_REPLY: &str = "a reply to this or a concurrent read is probably over its \
                           client-output-buffer-limit or maxmemory-clients, as its log may show; \
                           raise that limit, or read smaller values or fewer keys at once";
const TOO_SLOW: &str = "check that it is up, or raise the timeout";

/// What to make of an error that has one of these marks. A mark is the server's code for the error,
/// or else a part of its text.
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
        &["NOPERM", "no permissions"],
        Denied,
        "grant the user this command and key in the server's ACL",
    ),
    (
        &["cluster support disabled"],
        Config,
        "it is not a cluster; use connect",
    ),
    (
        &["DB index", "SELECT is not allowed"],
        Config,
        "check the database number in the URL",
    ),
    (
        &["MOVED", "ASK"],
        Config,
        "it is part of a cluster; use connect_cluster",
    ),
    (
        &["CLUSTERDOWN", "MASTERDOWN", "TRYAGAIN", "LOADING", "BUSY"],
        Unavailable,
        NOT_NOW,
    ),
    (&["invalid bulk length"], Refused, LARGE_REQUEST),
    (
        &["READONLY"],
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

    /// Whether the call was a write that got no answer. Such a write may have happened, or may
    /// still happen. If this is `false`, the call has changed nothing on the server.
    ///
    /// ```
    /// # use ringbin::redis::{Error, ErrorKind};
    /// fn is_safe_to_repeat(error: &Error) -> bool {
    ///     !error.may_have_written()
    /// }
    /// ```
    pub fn may_have_written(&self) -> bool {
        self.effect == Effect::Unknown
    }

    fn new(kind: ErrorKind, message: impl Into<Box<str>>) -> Self {
        let message = message.into();
        let effect = Effect::NotAWrite;
        Self {
            kind,
            message,
            effect,
        }
    }

    /// The same error for a command that it kept from being sent.
    pub(super) fn before(self, command: &str) -> Self {
        Self::new(
            self.kind,
            format!("{command} was not sent: {}", self.message),
        )
    }

    pub(super) fn unanswered(self) -> Self {
        let effect = Effect::Unknown;
        Self { effect, ..self }
    }

    /// The same error for a call that writes, or for one that does not.
    pub(super) fn of_write(self, is_write: bool) -> Self {
        let effect = match (is_write, self.effect) {
            (false, _) => Effect::NotAWrite,
            (true, Effect::Unknown) => Effect::Unknown,
            (true, _) => Effect::Unwritten,
        };
        Self { effect, ..self }
    }

    /// Whether the server is up, and would not take the request.
    pub(super) fn is_refusal(&self) -> bool {
        self.kind == Refused || self.message.ends_with(LARGE_REQUEST)
    }

    pub(super) fn after_removal(self) -> Self {
        let effect = Effect::Removed;
        Self { effect, ..self }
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
        f.write_str(&self.message)?;
        f.write_str(match self.effect {
            Effect::NotAWrite => "",
            Effect::Unwritten => "; nothing was written",
            Effect::Removed => "; nothing was written, and any old value was removed",
            Effect::Unknown => "; the write may have happened",
        })
    }
}

impl std::error::Error for Error {}

/// Words the errors of one server.
pub struct Reporter {
    pub address: String,
    pub password: Option<String>,
    pub is_cluster: bool,
}

impl Reporter {
    fn report(&self, kind: ErrorKind, command: &str, cause: &str, remedy: &str) -> Error {
        let address = &self.address;
        Error::new(
            kind,
            format!("{command} failed at {address} ({cause}): {remedy}"),
        )
    }

    pub fn timed_out(&self, command: &str, limit: Duration) -> Error {
        self.report(
            TimedOut,
            command,
            &format!("no answer within {limit:?}"),
            TOO_SLOW,
        )
    }

    pub fn out_of_step(&self, command: &str) -> Error {
        let cause = "its replies were out of step with the requests, so the connection was closed";
        self.report(Unavailable, command, cause, NOT_NOW)
    }

    pub fn large_request(&self, command: &str, len: usize) -> Error {
        let cause = format!("it closed the connection on a request of {len} bytes");
        self.report(Unavailable, command, &cause, LARGE_REQUEST)
    }

    pub fn large_reply(&self, command: &str, tries: u32) -> Error {
        let cause = format!("it takes connections, but closed {tries} in a row before replying");
        self.report(Unavailable, command, &cause, LARGE_REPLY)
    }

    pub fn sentinel(&self) -> Error {
        let remedy = "connect to the primary instead, whose address it gives for \
                      SENTINEL get-master-addr-by-name";
        self.report(
            Config,
            "connect",
            "it is a Sentinel, which holds no keys",
            remedy,
        )
    }

    pub fn stranger(&self) -> Error {
        let remedy = "check that the nodes' addresses are their own";
        self.report(
            Unavailable,
            "connect",
            "it belongs to another cluster",
            remedy,
        )
    }

    pub fn no_owner(&self, command: &str) -> Error {
        let remedy = "check that the cluster covers every slot";
        self.report(
            Unavailable,
            command,
            "no node serves the key's slot",
            remedy,
        )
    }

    pub fn explain(&self, command: &str, error: &RedisError) -> Error {
        let mut cause = error.to_string();
        // Where there is a code, the text may quote a key, which could look like any mark.
        let code = error.code().filter(|&code| code != "ERR");
        let has_any = |marks: &[&str]| match code {
            Some(code) => marks.contains(&code),
            None => marks.iter().any(|mark| cause.contains(mark)),
        };
        if has_any(UNKNOWN_COMMAND) {
            return self.report(Unsupported, command, "it cannot track keys", NO_TRACKING);
        }
        let (kind, remedy) = match DIAGNOSES.iter().find(|(marks, ..)| has_any(marks)) {
            Some(_) if self.is_cluster && error.is_cluster_error() => (Unavailable, NOT_NOW),
            Some(&(_, kind, remedy)) => (kind, remedy),
            None if error.kind() == redis::ErrorKind::InvalidClientConfig => {
                (Config, "check the URLs and options")
            }
            None if error.is_timeout() => (TimedOut, TOO_SLOW),
            None if error.is_io_error() || error.is_unrecoverable_error() => (
                Unavailable,
                "check that it is up, and the URL and any certificates",
            ),
            None => (Refused, "see the server's log and settings"),
        };
        if let Some(password) = self.password.as_deref().filter(|word| !word.is_empty()) {
            cause = cause.replace(password, "***");
        }
        self.report(kind, command, &cause, remedy)
    }
}
