//! Dropping local copies: those that a server names, or all that came through one connection.
//!
//! Each removal also cancels any load of the key, so a reply that its invalidation overtakes is
//! never stored.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redis::aio::{AsyncPushSender, SendError};
use redis::{PushInfo, PushKind, Value};
use tokio::sync::watch;

use super::slot::{Slot, SlotSet};
use super::stats::Counters;
use crate::Cache;

/// The local cache, as all the connections share it.
pub struct Copies {
    pub local: Cache,
    pub counters: Counters,
}

impl Copies {
    pub fn new(local: Cache) -> Arc<Self> {
        let counters = Counters::default();
        Arc::new(Self { local, counters })
    }

    pub fn drop_all(&self) {
        self.insist(|| self.local.clear());
    }

    /// A listener's panic stops a sweep after the segment in hand, so each try gets further.
    fn insist(&self, sweep: impl Fn()) {
        let _ = (0..self.local.segments()).any(|_| survives(&sweep));
    }
}

/// A server's promise, for one connection, to say when a key that was read changes.
pub struct Tracking {
    pub copies: Arc<Copies>,
    /// In a cluster, what may have copies from this connection.
    filled: Option<Mutex<Filled>>,
    trust: watch::Sender<Trust>,
}

struct Filled {
    slots: SlotSet,
    /// Keys of slots that the node was only importing. Each heartbeat drops them, and by name that
    /// takes no sweep.
    asked: Vec<Box<[u8]>>,
}

/// Further keys go by their slots.
const MOST_ASKED: usize = 10_000;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Trust {
    /// Still being opened, so it has filled nothing.
    Untried,
    Whole,
    /// Its replies are right, but nothing may be kept from them.
    Lost,
    /// A reply may belong to another request.
    OutOfStep,
}

impl Tracking {
    pub fn new(copies: &Arc<Copies>, is_cluster: bool) -> Arc<Self> {
        Arc::new(Self {
            copies: Arc::clone(copies),
            filled: is_cluster.then(|| {
                Mutex::new(Filled {
                    slots: SlotSet::NONE,
                    asked: Vec::new(),
                })
            }),
            trust: watch::Sender::new(Trust::Untried),
        })
    }

    pub fn trust(&self) -> Trust {
        *self.trust.borrow()
    }

    pub async fn lost(&self) {
        // The sender is `self`'s, so the channel cannot close.
        let mut trust = self.trust.subscribe();
        let _ = trust.wait_for(|&trust| trust >= Trust::Lost).await;
    }

    /// Moves on to a later stage, and on losing the promise drops all that relied on it.
    ///
    /// The stage comes first. A load that has seen the promise whole began before the dropping,
    /// which will therefore cancel it or remove its value.
    pub fn advance(&self, to: Trust) {
        let mut was_whole = false;
        self.trust.send_if_modified(|trust| {
            was_whole = *trust == Trust::Whole && to > *trust;
            (to > *trust).then(|| *trust = to).is_some()
        });
        if was_whole {
            self.flush();
        }
    }

    /// Takes note of keys that are about to be read, after an `ASKING` or not. Their loads must have
    /// begun.
    pub fn expect<'a>(&self, keys: impl Iterator<Item = (&'a [u8], bool)>) {
        if let Some(mut filled) = self.filled.as_ref().map(Mutex::lock) {
            for (key, is_asking) in keys {
                match is_asking && filled.asked.len() < MOST_ASKED {
                    true => filled.asked.push(key.into()),
                    false => filled.slots.insert(Slot::of(key)),
                }
            }
        }
    }

    /// An import can be called off with no word to those who have read from it.
    pub fn drop_asked(&self) {
        let asked = self
            .filled
            .as_ref()
            .map(|it| std::mem::take(&mut it.lock().asked));
        for key in asked.into_iter().flatten() {
            survives(|| _ = self.copies.local.remove(key));
        }
    }

    /// Drops every copy that came through this connection.
    pub fn flush(&self) {
        if self.filled.is_some() {
            self.drop_asked();
            return self.keep_only(&SlotSet::NONE);
        }
        self.copies.counters.flushes.fetch_add(1, Relaxed);
        self.copies.drop_all();
    }

    /// Drops the copies from any other slots. If there may be some, this looks at every local key.
    pub fn keep_only(&self, kept: &SlotSet) {
        let gone = self
            .filled
            .as_ref()
            .map(|it| it.lock().slots.split_off(kept));
        if let Some(gone) = gone.filter(|gone| !gone.is_empty()) {
            let Copies { local, counters } = &*self.copies;
            counters.flushes.fetch_add(1, Relaxed);
            (self.copies).insist(|| _ = local.remove_keys(|key| gone.contains(Slot::of(key))));
        }
    }

    fn invalidate(&self, keys: Option<&Value>) {
        let Copies { local, counters } = &*self.copies;
        // A null stands for a flush. Whatever else is not understood gets the same treatment.
        let Some(Value::Array(keys)) = keys else {
            return self.flush();
        };
        counters.invalidations.fetch_add(keys.len() as u64, Relaxed);
        for key in keys {
            match key {
                Value::BulkString(key) => _ = survives(|| _ = local.remove(key)),
                _ => self.flush(),
            }
        }
    }
}

/// Runs on the connection's own task, so an invalidation waits in no queue of ours.
impl AsyncPushSender for Tracking {
    fn send(&self, push: PushInfo) -> Result<(), SendError> {
        match push.kind {
            PushKind::Invalidate => self.invalidate(push.data.first()),
            PushKind::Disconnection => self.advance(Trust::Lost),
            _ => {}
        }
        Ok(())
    }
}

/// A panic in the cache's listener would otherwise end the connection's task, with no word of it.
fn survives(removal: impl FnOnce()) -> bool {
    panic::catch_unwind(AssertUnwindSafe(removal)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invalidate(local: &Cache, keys: &[&str]) {
        let keys = keys.iter().map(|&key| Value::BulkString(key.into()));
        let (kind, data) = (PushKind::Invalidate, vec![Value::Array(keys.collect())]);
        let tracking = Tracking::new(&Copies::new(local.clone()), false);
        tracking.send(PushInfo { kind, data }).unwrap();
    }

    #[test]
    fn one_message_drops_every_key_that_it_names_and_no_other() {
        let local = Cache::new(1 << 20).unwrap();
        local
            .insert_many([("a", ""), ("b", ""), ("c", "")])
            .unwrap();
        invalidate(&local, &["a", "absent", "c"]);
        assert!(local.len() == 1 && local.contains_key("b"));
    }

    #[test]
    fn a_reply_that_its_invalidation_overtakes_is_not_stored() {
        let local = Cache::new(1 << 20).unwrap();
        let overtaken = || {
            invalidate(&local, &["key"]);
            "old"
        };
        assert_eq!(local.get_or_insert_with("key", overtaken), "old");
        assert!(local.is_empty());
    }
}
