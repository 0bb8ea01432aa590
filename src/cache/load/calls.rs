//! Reading through to a source, with one load for each key however many callers miss.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one and leads it. The leader runs its loader with no lock
//! held, and stores the value only if no write has cancelled the flight meanwhile.

use std::future::poll_fn;
use std::panic;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use super::loader::Loaded;
use crate::cache::handle::Cache;
use crate::cache::shared::{Flight, Key, Notifier, Outcome, Waiter};
use crate::store::Record;

impl Cache {
    /// The value of `key`, from `load` if the cache does not have it.
    ///
    /// Callers that miss the same key at once share one load, whether they block or are async.
    /// Each call counts as one hit or one miss. No lock is held while `load` runs, so it may use
    /// the cache and load other keys, provided that no two loads wait for each other.
    ///
    /// - `Ok(None)` goes to every caller that is waiting, and is not cached.
    /// - A write or removal of the key during the load wins, as do [`clear`](Self::clear) and
    ///   [`retain`](Self::retain). The loaded value goes to the callers already waiting, but is
    ///   not stored, and later callers do not wait for it.
    /// - A value that is too large is returned, not stored, and counted in
    ///   [`rejections`](crate::Stats::rejections).
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails. After another's error or panic, a waiter runs its own.
    ///
    /// # Panics
    ///
    /// If `load` asks for the key that it is loading, which would never end.
    ///
    /// ```
    /// # use std::io;
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// let query = || io::Result::Ok(Some("Ada"));
    /// assert_eq!(cache.get_or_load("user:7", query)?.unwrap(), "Ada");
    /// assert_eq!(cache.get_or_load("user:7", query)?.unwrap(), "Ada");
    /// assert_eq!(cache.stats().loads, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get_or_load<L: Into<Loaded>, E>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl FnOnce() -> Result<Option<L>, E>,
    ) -> Result<Option<Bytes>, E> {
        let key = key.as_ref();
        if let Some(value) = self.get(key) {
            return Ok(Some(value));
        }
        loop {
            let outcome = match self.role_after_miss(key) {
                Role::Reader(value) => return Ok(Some(value)),
                Role::Waiter(waiter) => waiter.block(),
                Role::Leader(leader) => {
                    let loaded = leader.flight.run(|| Ok(load()?.map(Into::into)))?;
                    return Ok(leader.finish(loaded));
                }
            };
            if let Outcome::Answered(value) = outcome {
                return Ok(value);
            }
        }
    }

    /// Like [`get_or_load`](Self::get_or_load), for a source that is async.
    ///
    /// It needs no particular runtime, and is `Send` when its arguments are. `load` is polled only
    /// if this caller has to load. The future may be dropped at any point: if it was loading, a
    /// waiter takes over with its own `load`.
    ///
    /// # Errors
    ///
    /// If this caller's own `load` fails.
    ///
    /// # Panics
    ///
    /// If `load` itself awaits the key that it is loading.
    ///
    /// ```
    /// # use std::io;
    /// # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
    /// # let cache = ringbin::Cache::new(1 << 20)?;
    /// async fn query(id: u32) -> io::Result<Option<String>> {
    ///     Ok(Some(format!("user {id}")))
    /// }
    ///
    /// assert_eq!(cache.get_or_load_async("user:7", query(7)).await?.unwrap(), "user 7");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// # })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub async fn get_or_load_async<L: Into<Loaded>, E>(
        &self,
        key: impl AsRef<[u8]>,
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, E> {
        let key = key.as_ref();
        match self.get(key) {
            Some(value) => Ok(Some(value)),
            None => self.load_after_miss(key, load).await,
        }
    }

    /// The rest of [`get_or_load_async`](Self::get_or_load_async), once the miss is counted.
    pub(crate) async fn load_after_miss<L: Into<Loaded>, E>(
        &self,
        key: &[u8],
        load: impl Future<Output = Result<Option<L>, E>>,
    ) -> Result<Option<Bytes>, E> {
        loop {
            let outcome = match self.role_after_miss(key) {
                Role::Reader(value) => return Ok(Some(value)),
                Role::Waiter(waiter) => waiter.await,
                Role::Leader(leader) => {
                    let mut load = pin!(load);
                    let loaded = poll_fn(|context| {
                        let poll = || load.as_mut().poll(context).map_ok(|l| l.map(Into::into));
                        leader.flight.run(poll)
                    });
                    let loaded = loaded.await?;
                    return Ok(leader.finish(loaded));
                }
            };
            if let Outcome::Answered(value) = outcome {
                return Ok(value);
            }
        }
    }

    fn role_after_miss<'a>(&'a self, key: &'a [u8]) -> Role<'a> {
        let shared = self.enter();
        let key = shared.key(key);
        let (home, reading) = (shared.shard(key), shared.time_if_needed());
        shared.write_unreported(home, reading, None, |state, cx| {
            let copy = |record: Record| Bytes::copy_from_slice(record.value);
            if let Some(value) = shared.find(state, key, cx.now, |found| found.map(copy))? {
                return Ok(Role::Reader(value));
            }
            Ok(match state.flights.joinable(key.bytes) {
                Some(flight) => Role::Waiter(Waiter::new(flight)),
                None => Role::Leader(Leader {
                    cache: self,
                    key,
                    flight: state.flights.begin(key.bytes),
                }),
            })
        })
    }
}

enum Role<'a> {
    /// The value has arrived since the miss.
    Reader(Bytes),
    Waiter(Waiter),
    Leader(Leader<'a>),
}

/// The duty to end a flight. Dropped unfinished, for whatever reason, it abandons it.
struct Leader<'a> {
    cache: &'a Cache,
    key: Key<'a>,
    flight: Arc<Flight>,
}

impl Leader<'_> {
    /// Stores the answer unless the flight was cancelled, and shares it.
    fn finish(self, loaded: Option<Loaded>) -> Option<Bytes> {
        let (shared, key) = (self.cache.enter(), self.key);
        let reading = match &loaded {
            Some(loaded) if loaded.has_deadline() => shared.clock.now(),
            _ => shared.time_if_needed(),
        };
        let mut notifier = Notifier::reused(shared.listener.as_ref());
        let home = shared.shard(key);
        shared.write_unreported(home, reading, notifier.removals(), |state, cx| {
            if state.flights.holds(key.bytes, &self.flight) {
                if let Some(loaded) = loaded.as_ref().filter(|loaded| cx.now < loaded.not_after) {
                    let mut expiry = shared.lifetimes.expiry(cx.now, loaded.ttl);
                    expiry.deadline = expiry.deadline.min(loaded.not_after);
                    // A refusal is counted, and the callers have their value all the same.
                    let _ = shared.insert(state, key, &loaded.value, expiry, cx)?;
                }
                state.flights.cancel(key.bytes);
            }
            Ok(())
        });

        // The waiters come before the listener, which may be slow or panic.
        let value = loaded.map(|loaded| loaded.value);
        let woken = self.flight.end(Outcome::Answered(value.clone()));
        notifier.deliver();
        notifier.put_back();
        woken.unwrap_or_else(|payload| panic::resume_unwind(payload));
        shared.reclaim_elsewhere(key, value.as_ref().map_or(0, Bytes::len));
        value
    }
}

impl Drop for Leader<'_> {
    fn drop(&mut self) {
        if self.flight.has_ended() {
            return;
        }
        let (shared, key) = (&self.cache.shared, self.key);
        // A future may be dropped inside a locked closure, where taking the lock could deadlock.
        // The ended flight then stays in the table until its key is next loaded or written.
        if !shared.id().is_locked_here() {
            let flights = &mut shared.shard(key).lock.write().flights;
            if flights.holds(key.bytes, &self.flight) {
                flights.cancel(key.bytes);
            }
        }
        // A waker's panic has been printed. To resume it in a destructor could abort.
        let _ = self.flight.end(Outcome::Abandoned);
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::future::pending;
    use std::task::{Context, Waker};

    use super::*;

    fn room(cache: &Cache) -> usize {
        let shards = cache.shared.shards.iter();
        shards.map(|shard| shard.lock.read().flights.room()).sum()
    }

    #[test]
    fn loads_that_have_ended_hold_no_memory() {
        let cache = Cache::builder(1 << 20).segments(1).build().unwrap();
        let begin = |n: u32| {
            let never = pending::<Result<Option<Bytes>, ()>>();
            let mut load = Box::pin(cache.get_or_load_async(n.to_le_bytes(), never));
            let context = &mut Context::from_waker(Waker::noop());
            assert!(load.as_mut().poll(context).is_pending());
            load
        };
        let mut loads: Vec<_> = (0..100_000).map(begin).collect();
        assert!(room(&cache) >= 100_000);
        loads.truncate(1);
        assert!(room(&cache) < 16, "one slow load pins the burst's table");
        loads.clear();
        assert_eq!(room(&cache), 0);

        let too_large = Bytes::from(vec![0; 1 << 20]);
        for answer in [Ok(Some("".into())), Ok(Some(too_large)), Ok(None), Err(())] {
            cache.clear();
            assert_eq!(cache.get_or_load("key", || answer.clone()), answer);
            assert_eq!(room(&cache), 0);
        }
    }
}
