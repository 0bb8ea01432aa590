//! Loads from the user's source, and their order against this process's writes.
//!
//! `SET NX` lets anyone's write win over a loaded value, but cannot see a removal. So a write here
//! first passes the key's *gate*, if a load has one, and a load holds the gate while it stores. Either
//! the load sees that it has been overtaken, or the write is sent after the load's.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::error::{Error, LoadError};
use crate::flight::AnyError;
use crate::load::Failure;
use crate::time::Time;
use crate::{Cache, Loaded};

/// The least that is sure to build. None of it is touched.
const NO_ROOM: usize = 64 << 10;

/// Counts the writes that have passed.
type Gate = tokio::sync::Mutex<u64>;

pub struct Fills {
    /// It stores nothing, and is there to share loads. The local cache's would not do: a plain read
    /// must not wait for the source, and any invalidation cancels those.
    flights: Cache,
    /// Each with the number of loads that use it.
    gates: Mutex<HashMap<Bytes, (Arc<Gate>, usize)>>,
}

impl Fills {
    pub fn new() -> Result<Self, crate::BuildError> {
        let (flights, gates) = (Cache::new(NO_ROOM)?, Mutex::default());
        Ok(Self { flights, gates })
    }

    /// Gives the answer of the load of `key` that is under way, or else runs `load`.
    pub async fn share<E>(
        &self,
        key: &[u8],
        load: impl Future<Output = Result<Option<Bytes>, LoadError<E>>>,
    ) -> Result<Option<Bytes>, LoadError<E>> {
        let unstored = |value| Loaded {
            not_after: Time::UNREAD,
            ..Loaded::from(value)
        };
        let load = async { Ok(load.await?.map(unstored)) };
        self.flights.load_after_miss(key, load).await
    }

    pub async fn begin<'a>(&'a self, key: &'a [u8]) -> Fill<'a> {
        let gate = {
            let mut gates = self.gates.lock();
            let (gate, users) = gates.entry(Bytes::copy_from_slice(key)).or_default();
            *users += 1;
            Arc::clone(gate)
        };
        let mut fill = Fill {
            fills: self,
            key,
            gate,
            writes: 0,
        };
        fill.writes = *Arc::clone(&fill.gate).lock().await;
        fill
    }

    /// Makes a write that is about to be sent win over the loads of `key`.
    pub async fn overtake(&self, key: &[u8]) {
        let gate = self.gates.lock().get(key).map(|(gate, _)| Arc::clone(gate));
        if let Some(gate) = gate {
            *gate.lock().await += 1;
        }
    }

    /// Keeps later callers from joining a load that may have read what a write has replaced.
    pub fn close(&self, key: &[u8]) {
        self.flights.remove(key);
    }
}

/// Waiters get a server's error, or each would take a whole timeout to fail in its turn.
impl<E> Failure for LoadError<E> {
    fn share(&self) -> Option<AnyError> {
        match self {
            Self::Server(error) => Some(Arc::new(error.clone())),
            Self::Source(_) => None,
        }
    }

    fn adopt(error: AnyError) -> Option<Self> {
        error.downcast_ref::<Error>().cloned().map(Self::Server)
    }
}

/// One load under way.
pub struct Fill<'a> {
    fills: &'a Fills,
    key: &'a [u8],
    gate: Arc<Gate>,
    /// The gate's count when it began.
    writes: u64,
}

impl Fill<'_> {
    /// Runs `store` unless a write has come since the load began.
    pub async fn unless_overtaken<T>(&self, store: impl Future<Output = T>) -> Option<T> {
        let writes = self.gate.lock().await;
        if *writes == self.writes {
            Some(store.await)
        } else {
            None
        }
    }
}

impl Drop for Fill<'_> {
    fn drop(&mut self) {
        let mut gates = self.fills.gates.lock();
        let (_, users) = gates.get_mut(self.key).expect("a gate that is in use");
        *users -= 1;
        if *users == 0 {
            gates.remove(self.key);
        }
    }
}
