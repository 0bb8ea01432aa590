//! Reading an entry and changing it, as one atomic step.

use std::io::IoSlice;
use std::panic::{self, AssertUnwindSafe};
use std::time::Duration;

use bytes::Bytes;

use super::insert::FirstTry;
use super::pending::{Intent, PendingWrite};
use super::writer::Writer;
use crate::error::InsertError;
use crate::sampling::Lookup;
use crate::segment::Context;
use crate::store::{Key, Life};

const HAS_TIME: &str = "a call that has the time";

/// What [`Cache::update`](crate::Cache::update) should do with an entry.
///
/// ```
/// use ringbin::{Cache, Update};
///
/// let cache = Cache::new(1 << 20)?;
/// let set_if_absent = |old: Option<&[u8]>| match old {
///     Some(_) => Update::Keep,
///     None => Update::Set("first".into()),
/// };
/// cache.update("key", set_if_absent)?;
/// assert_eq!(cache.get("key").unwrap(), "first");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// Change nothing.
    Keep,
    /// Remove the entry, if there is one.
    Remove,
    /// Store this value. An existing entry keeps its deadline; a new one gets the default.
    Set(Bytes),
    /// Store this value, to expire this long after the call began. If the cache has never had a
    /// deadline, it has not read the clock yet, so the time runs from when the closure returns.
    SetWithTtl(Bytes, Duration),
}

impl Writer<'_> {
    pub fn update(
        &self,
        key: Key,
        f: impl FnOnce(Option<&[u8]>) -> Update,
    ) -> Result<(), InsertError> {
        let clock = self.shards.clock();
        // `f` runs once, so there is no second try: the time comes first.
        let now = clock.now_for_one_try();
        let mut notifier = self.notifier();
        let (removals, mut update) = (notifier.removals(), Update::Keep);
        let result = self.apply(key, f, &mut update, &mut Context { now, removals });
        // A cache's first deadline starts the clock, and must not wait for the listener to do so.
        let started = panic::catch_unwind(AssertUnwindSafe(|| {
            if let Update::SetWithTtl(..) = update {
                clock.start();
            }
        }));
        notifier.finish();
        started.unwrap_or_else(|payload| panic::resume_unwind(payload));
        if let (Ok(()), Update::Set(value) | Update::SetWithTtl(value, _)) = (result, &update) {
            self.patrol(key, value.len());
        }
        result
    }

    /// Leaves what `f` gives in `update`, since dropping that may run the user's code.
    fn apply(
        &self,
        key: Key,
        f: impl FnOnce(Option<&[u8]>) -> Update,
        update: &mut Update,
        cx: &mut Context,
    ) -> Result<(), InsertError> {
        let Self { shards, room, .. } = *self;
        let (update_lock, mut state) = shards.of(key).lock_after_update();
        cx.now = shards.clock().refresh(cx.now);
        let found = state.segment.find(key, cx.now).expect(HAS_TIME);
        shards.track_lookup(
            &state,
            Lookup::Change,
            key.hash,
            found.map(|(place, old)| (place.at, old)),
        );
        *update = shards.id().locked(|| f(found.map(|(_, old)| old.value)));

        let fresh = |ttl| self.life(shards.lifetimes().expiry(cx.now, ttl), cx.now);
        let (value, life) = match (&*update, found) {
            (Update::Keep, _) => return Ok(()),
            (Update::Remove, _) => {
                self.remove_from(&mut state, key, cx, |_| ())
                    .expect(HAS_TIME);
                room.publish(shards, &mut state);
                return Ok(());
            }
            (Update::SetWithTtl(value, ttl), _) => (value, fresh(Some(*ttl))),
            (Update::Set(value), None) => (value, fresh(None)),
            (Update::Set(value), Some((_, old))) => {
                let mut expiry = fresh(None).expiry;
                expiry.deadline = old.expiry().deadline;
                let mut life = Life::new(expiry, cx.now);
                life.refresh = old.refresh();
                (value, life)
            }
        };
        let intent = Intent::Insert(life);
        let tried = self.first_try(&mut state, key, value, intent, cx);
        room.publish(shards, &mut state);
        let FirstTry::Pending(need) = tried.expect(HAS_TIME) else {
            return Ok(());
        };
        state.is_updating = true;
        drop(state);
        let value = [IoSlice::new(value)];
        let mut pending = PendingWrite::new(*self, key, &value, need, Some(update_lock));
        pending.finish(&|_, _| intent, cx).map(drop)
    }
}
