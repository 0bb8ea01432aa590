//! The way of every loading call for one key, blocking or async.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::leader::{Answer, Leader};
use super::loader::Loaded;
use super::roles::Role;
use super::waiter::Turn;
use crate::flight::{AnyError, Mode, Outcome};
use crate::shard::Shards;
use crate::store::Record;
use crate::time::Time;
use crate::write::Writer;

/// What a call has found before it loads.
pub enum Found<V> {
    Nothing,
    /// Bytes that do not decode.
    #[cfg_attr(not(feature = "serde"), expect(dead_code))]
    Unusable(Bytes),
    /// A value that is due for a refresh, and its deadline.
    Ageing(V, Time),
}

/// A value in the form that a call gives.
pub trait Value {
    /// What to store, if it has come from a loader.
    fn answer(&self) -> Answer<'_>;
}

impl Value for Loaded {
    fn answer(&self) -> Answer<'_> {
        Answer::Value(self)
    }
}

/// A loader's error, which may be one for its waiters too.
pub trait Failure: Sized {
    fn share(&self) -> Option<AnyError>;
    fn adopt(error: AnyError) -> Option<Self>;
}

/// An error for its own caller alone.
pub struct Own<E>(pub E);

impl<E> Failure for Own<E> {
    fn share(&self) -> Option<AnyError> {
        None
    }

    fn adopt(_: AnyError) -> Option<Self> {
        None
    }
}

impl<E: Send + Sync + 'static> Failure for Arc<E> {
    fn share(&self) -> Option<AnyError> {
        Some(Arc::clone(self) as AnyError)
    }

    fn adopt(error: AnyError) -> Option<Self> {
        error.downcast().ok()
    }
}

/// Runs a call in [`Mode::Blocking`], which waits inside its one poll.
#[inline(never)]
pub fn block<T>(call: impl Future<Output = T>) -> T {
    match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("a blocking call has nothing to await"),
    }
}

/// The deadline of a record, if it is one that a refresh could be due for.
#[inline(always)]
pub(super) fn deadline_to_watch(shards: &Shards, record: Record) -> Time {
    match shards.lifetimes().refresh_window {
        Some(_) if !record.is_short_lived() => record.expiry().deadline,
        _ => Time::NEVER,
    }
}

#[inline(always)]
pub(super) fn if_refresh_is_due(shards: &Shards, deadline: Time) -> Option<Time> {
    Some(deadline)
        .filter(|&it| it != Time::NEVER && shards.lifetimes().is_refresh_due(it, shards.clock()))
}

/// A loading call's one counted read. `copy` runs under the lock, and must be none of the user's code.
/// With its result comes the entry's deadline, if a refresh is due.
#[inline(always)]
pub fn read_before_load<V>(
    shards: &Shards,
    key: &[u8],
    copy: impl FnOnce(Record) -> V,
) -> Option<(V, Option<Time>)> {
    let (value, deadline) = shards.read(
        shards.key(key),
        #[inline(always)]
        |record| Some((copy(record), deadline_to_watch(shards, record))),
    )?;
    Some((value, if_refresh_is_due(shards, deadline)))
}

/// The rest of a loading call. `decode` gives back the bytes that are of no use, and `source`
/// is polled only if this caller has to load.
pub async fn load_one<V: Value, E: Failure>(
    writer: Writer<'_>,
    key: &[u8],
    found: Found<V>,
    mode: Mode,
    decode: impl Fn(Bytes) -> Result<V, Bytes>,
    source: Pin<&mut impl Future<Output = Result<Option<V>, E>>>,
) -> Result<Option<V>, E> {
    writer.shards().id().enter();
    let key = writer.shards().key_to_write(key);
    let mut unusable = match found {
        Found::Nothing => None,
        Found::Unusable(bytes) => Some(bytes),
        Found::Ageing(old, deadline) => {
            let Some(leader) = Role::after_ageing_hit(writer, key, deadline) else {
                return Ok(Some(old));
            };
            return Ok(lead(leader, source).await.unwrap_or(Some(old)));
        }
    };
    let leader = loop {
        let outcome = match Role::after_miss(writer, key, unusable.as_deref()) {
            Role::Leader(leader) => break leader,
            Role::Reader(bytes) => Outcome::Answered(Some(bytes)),
            Role::Waiter(waiter) => match waiter.wait(mode).await {
                Turn::Lead(leader) => break leader,
                Turn::Take(outcome) => outcome,
            },
        };
        match outcome {
            Outcome::Answered(None) => return Ok(None),
            Outcome::Answered(Some(bytes)) => match decode(bytes) {
                Ok(value) => return Ok(Some(value)),
                Err(bytes) => unusable = Some(bytes),
            },
            Outcome::Failed(error) => E::adopt(error).map_or(Ok(()), Err)?,
            Outcome::Void => {}
        }
    };
    lead(leader, source).await
}

async fn lead<V: Value, E: Failure>(
    leader: Leader<'_>,
    source: Pin<&mut impl Future<Output = Result<Option<V>, E>>>,
) -> Result<Option<V>, E> {
    let leader = &mut [leader];
    let result = Leader::run(leader, source).await;
    match &result {
        Ok(value) => {
            let answer = value.as_ref().map_or(Answer::Absent, V::answer);
            Leader::finish(leader, std::iter::once(answer));
        }
        Err(error) => Leader::fail(leader, error.share()),
    }
    result
}
