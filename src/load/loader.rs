//! What a loader is, and what it gives.

use std::time::Duration;

use bytes::Bytes;

use crate::store::Life;
use crate::time::{Refresh, Time};
use crate::write::Writer;

/// A value from a loader, with a time to live and a time to refresh of its own if it needs them.
///
/// A loader may also return a plain `Bytes`, `Vec<u8>`, `String`, `&[u8]`, `&str` or byte array. Such a
/// value gets the cache's default [time to live](crate::Builder::time_to_live).
///
/// ```
/// use ringbin::Loaded;
///
/// assert_eq!(Loaded::from("Ada"), Loaded::from(b"Ada".to_vec()));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loaded {
    pub(crate) value: Bytes,
    pub(crate) ttl: Option<Duration>,
    /// A cap on the deadline, which unlike `ttl` does not move with the time that the load takes. If it has
    /// passed, the value is returned but not stored.
    pub(crate) not_after: Time,
    pub(crate) refresh_after: Option<Duration>,
}

impl Loaded {
    /// A value that expires `ttl` after it is stored.
    ///
    /// ```
    /// # use std::{io, time::Duration};
    /// use ringbin::{Cache, Loaded};
    ///
    /// let cache = Cache::builder(1 << 20).clock(|| Duration::ZERO).build()?;
    /// let minute = Duration::from_secs(60);
    /// cache.get_or_load("token", || io::Result::Ok(Some(Loaded::with_ttl("abc", minute))))?;
    /// assert_eq!(cache.ttl("token"), Some(Some(minute)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with_ttl(value: impl Into<Bytes>, ttl: Duration) -> Self {
        Self {
            ttl: Some(ttl),
            ..Self::from(value.into())
        }
    }

    /// Has the value refreshed once it is `age` old, whatever the cache's
    /// [`refresh_ahead`](crate::Builder::refresh_ahead). The first loading call after that runs its loader,
    /// or the first [`lookup`](crate::Cache::lookup) gets [`Stale`](crate::Lookup::Stale).
    ///
    /// After a refresh that fails, the next waits for a tenth of the time from `age` to the deadline, or
    /// for a minute if that is less. The entry takes up to 23 more bytes.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let page = ringbin::Loaded::with_ttl("<p>", Duration::from_secs(3_600))
    ///     .refresh_after(Duration::from_secs(60));
    /// ```
    #[must_use]
    pub fn refresh_after(self, age: Duration) -> Self {
        Self {
            refresh_after: Some(age),
            ..self
        }
    }

    /// A reading of the clock, if storing it takes one.
    pub(crate) fn reading(&self, writer: Writer) -> Time {
        match self.ttl.or(self.refresh_after).is_some() || self.not_after != Time::NEVER {
            true => writer.shards().clock().now(),
            false => writer.shards().clock().now_if_needed(),
        }
    }

    /// Its life, if it is stored at `now`.
    pub(crate) fn life(&self, writer: Writer, now: Time) -> Life {
        let mut expiry = writer.shards().lifetimes().expiry(now, self.ttl);
        expiry.deadline = expiry.deadline.min(self.not_after);
        let life = writer.life(expiry, now);
        let refresh = (self.refresh_after).map_or(life.refresh, |age| Refresh::at(now.after(age)));
        Life { refresh, ..life }
    }
}

impl From<Bytes> for Loaded {
    fn from(value: Bytes) -> Self {
        Self {
            value,
            ttl: None,
            not_after: Time::NEVER,
            refresh_after: None,
        }
    }
}

macro_rules! loaded_from {
    ($([$($generics:tt)*] $source:ty => $bytes:expr;)*) => {$(
        impl<$($generics)*> From<$source> for Loaded {
            fn from(value: $source) -> Self {
                $bytes(value).into()
            }
        }
    )*};
}

loaded_from! {
    [] Vec<u8> => Bytes::from;
    [] String => Bytes::from;
    [] &[u8] => copy;
    [] &str => copy;
    [const N: usize] [u8; N] => copy;
    [const N: usize] &[u8; N] => copy;
}

fn copy(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}

/// A source of values for a [`ReadThrough`](crate::ReadThrough).
///
/// Every `Fn(&[u8]) -> Result<Option<impl Into<Loaded>>, E>` implements this trait.
///
/// ```
/// use std::collections::HashMap;
/// use std::convert::Infallible;
///
/// use ringbin::{Cache, Loaded, Loader};
///
/// struct Table(HashMap<Vec<u8>, String>);
///
/// impl Loader for Table {
///     type Error = Infallible;
///
///     fn load(&self, key: &[u8]) -> Result<Option<Loaded>, Infallible> {
///         Ok(self.0.get(key).map(|row| row.as_str().into()))
///     }
/// }
///
/// let users = Cache::new(1 << 20)?.with_loader(Table([("7".into(), "Ada".into())].into()));
/// assert_eq!(users.get("7")?.unwrap(), "Ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Loader {
    /// Why a load can fail.
    type Error;

    /// Fetches the value of `key`, or `None` if the source has no such key.
    ///
    /// # Errors
    ///
    /// If the source fails to answer. Only the caller that ran this load sees the error.
    fn load(&self, key: &[u8]) -> Result<Option<Loaded>, Self::Error>;
}

impl<F, L, E> Loader for F
where
    F: Fn(&[u8]) -> Result<Option<L>, E>,
    L: Into<Loaded>,
{
    type Error = E;

    fn load(&self, key: &[u8]) -> Result<Option<Loaded>, E> {
        Ok(self(key)?.map(Into::into))
    }
}
