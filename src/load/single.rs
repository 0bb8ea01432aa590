//! The way of every loading call for one key, blocking or async.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::leader::{Answer, Leader};
use super::loader::Loaded;
use super::roles::{after_ageing_hit, after_miss};
use super::waiter::Turn;
use crate::flight::{AnyError, Mode, Outcome};
use crate::shard::Shards;
use crate::store::Record;
use crate::time::Time;
use crate::write::Writer;

/// What a call has found before it loads.
pub enum Found<V> {
    Nothing,
    /// Bytes that are of no use.
    Unusable(Bytes),
    /// A value that is due for a refresh, and since when.
    Ageing(V, Time),
}

/// A value in the form that a call gives.
pub trait Value {
    /// What to store, if it has come from a loader.
    fn answer(&self) -> Answer<'_>;

    /// Takes the bytes that were `stored` in the place of its own, if it has a use for them.
    fn keep(&mut self, _stored: Bytes) {}
}

impl Value for Loaded {
    fn answer(&self) -> Answer<'_> {
        Answer::Value(self)
    }

    fn keep(&mut self, stored: Bytes) {
        self.value = stored;
    }
}

/// A loader's error, which may be one for its waiters too.
pub trait Failure: Sized {
    fn share(&self) -> Option<AnyError> {
        None
    }

    fn adopt(_: AnyError) -> Option<Self> {
        None
    }
}

/// An error for its own caller alone.
pub struct Own<E>(pub E);

impl<E> Failure for Own<E> {}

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

/// A loading call's one counted read. `copy` runs under the lock, and must be none of the user's code.
/// With its result comes the entry's time to refresh, if that has come.
#[inline(always)]
pub fn read_before_load<V>(
    shards: &Shards,
    key: &[u8],
    copy: impl FnOnce(Record) -> V,
) -> Option<(V, Option<Time>)> {
    let (value, refresh) = shards.read(
        shards.key(key),
        #[inline(always)]
        |record| Some((copy(record), shards.refresh_time(record))),
    )?;
    Some((value, shards.clock().if_past(refresh)))
}

/// What a caller that may have to load comes away with.
pub enum Claim<'a, V, E> {
    /// The cache's value, or another load's outcome.
    Answered(Result<Option<V>, E>),
    /// The duty to load, and any value that is to be refreshed.
    Lead(Leader<'a>, Option<V>),
}

/// Waits for an answer or the lead. `decode` gives back the bytes that are of no use.
pub async fn claim<'a, V, E: Failure>(
    writer: Writer<'a>,
    key: &'a [u8],
    found: Found<V>,
    mode: Mode,
    decode: impl Fn(Bytes) -> Result<V, Bytes>,
) -> Claim<'a, V, E> {
    writer.shards().id().enter();
    let key = writer.shards().key_to_write(key);
    let mut unusable = match found {
        Found::Nothing => None,
        Found::Unusable(bytes) => Some(bytes),
        Found::Ageing(old, due) => {
            return match after_ageing_hit(writer, key, due) {
                Some(leader) => Claim::Lead(leader, Some(old)),
                None => Claim::Answered(Ok(Some(old))),
            };
        }
    };
    loop {
        let turn = match after_miss(writer, key, unusable.as_deref()) {
            Ok(turn) => turn,
            Err(waiter) => waiter.wait(mode).await,
        };
        match turn {
            Turn::Lead(leader) => return Claim::Lead(leader, None),
            Turn::Take(Outcome::Answered(bytes)) => match bytes.map(&decode).transpose() {
                Ok(value) => return Claim::Answered(Ok(value)),
                Err(bytes) => unusable = Some(bytes),
            },
            Turn::Take(Outcome::Failed(error)) => {
                if let Some(error) = E::adopt(error) {
                    return Claim::Answered(Err(error));
                }
            }
            Turn::Take(_) => {}
        }
    }
}

/// The rest of a loading call. `source` is polled only if this caller has to load.
pub async fn load_one<V: Value, E: Failure>(
    writer: Writer<'_>,
    key: &[u8],
    found: Found<V>,
    mode: Mode,
    decode: impl Fn(Bytes) -> Result<V, Bytes>,
    source: Pin<&mut impl Future<Output = Result<Option<V>, E>>>,
) -> Result<Option<V>, E> {
    let (mut leader, old) = match claim(writer, key, found, mode, decode).await {
        Claim::Answered(answer) => return answer,
        Claim::Lead(leader, old) => ([leader], old),
    };
    match Leader::run(&leader, source).await {
        Ok(mut value) => {
            let [leader] = leader;
            let stored = leader.answer(value.as_ref().map_or(Answer::Absent, V::answer));
            (value.iter_mut().zip(stored)).for_each(|(value, stored)| value.keep(stored));
            Ok(value)
        }
        Err(error) => {
            Leader::fail(&mut leader, error.share());
            old.map(Some).ok_or(error)
        }
    }
}
