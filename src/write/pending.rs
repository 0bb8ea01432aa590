//! A write that needs room from the cache as a whole, and so goes in steps with no lock held between.

use std::cell::Cell;
use std::io::IoSlice;

use bytes::Bytes;

use super::writer::Writer;
use crate::error::InsertError;
use crate::memory::{Extent, Grant, NoRoom, length};
use crate::policy::Measure;
use crate::room::{Need, Priority, Reclaimer};
use crate::segment::{Context, NeedsClock};
use crate::shard::ShardState;
use crate::store::{Key, Life, MAX_OVERHEAD, NewRecord, Usage, tail_of};
use crate::sync::MutexGuard;
use crate::time::Time;

/// A write gets memory for its rings this many times at most: twice for each, since another writer
/// may use the first.
const WIDENINGS: u8 = 4;

/// What a write is to do with its entry, decided under the lock.
#[derive(Clone, Copy)]
pub enum Intent {
    /// Store it, in the place of any other value.
    Insert(Life),
    /// Store it as an entry of a snapshot, unless its key is present.
    Restore(Life),
    Skip,
}

impl Writer<'_> {
    /// Sees that a segment which lends memory has room to write one of its records again, if the
    /// cache has room.
    pub fn widen_to_rewrite(&self, key: Key) {
        let Self { shards, room, .. } = *self;
        if !room.bounds().is_shared() {
            return;
        }
        let len = room.bounds().largest_inline() + MAX_OVERHEAD;
        let now = shards.clock().now_if_started();
        self.notifying(|removals| {
            let mut reclaimer = Reclaimer::new(room, shards, None, key.hash.draw());
            let cx = &mut Context { now, removals };
            let need = || room.reserve_rings(&mut shards.of(key).lock.write(), len);
            (0..WIDENINGS).all(|_| {
                matches!(need(), Err(Need::Ring(queue, bytes, _))
                    if reclaimer.widen(key, queue, bytes, Priority::Spare, cx))
            });
        });
    }
}

/// Stores an entry that there is room for.
#[inline(always)]
pub fn commit(
    state: &mut ShardState,
    key: Key,
    new: &NewRecord,
    intent: Intent,
    cx: &mut Context,
) -> Result<bool, NeedsClock> {
    if let Intent::Restore(_) = intent {
        return Ok(state.segment.restore(key.hash, new, cx));
    }
    state.segment.insert(key.hash, new, cx)?;
    state.flights.cancel(key.bytes);
    Ok(true)
}

/// An entry on its way in, and what it has been given so far.
///
/// It waits for memory first and then for the limits, and for an update only with neither. So no two
/// writes can each hold what the other waits for.
pub struct PendingWrite<'a> {
    writer: Writer<'a>,
    key: Key<'a>,
    value: &'a [IoSlice<'a>],
    reclaimer: Reclaimer<'a>,
    need: Option<Need>,
    /// How many more times its rings may get memory from others.
    widenings: u8,
    /// How much of the limits it has been found to need, and what it holds of them.
    limits: (Usage, [Option<Grant<'a>>; 2]),
    /// Keeps updates out of the segment, once this write has met one or if it is one.
    update_lock: Option<MutexGuard<'a, ()>>,
    /// Where to leave the value as it lies in the heap, if the caller wants that.
    pub shared: Option<&'a mut Option<Bytes>>,
}

impl<'a> PendingWrite<'a> {
    #[inline]
    pub fn new(
        writer: Writer<'a>,
        key: Key<'a>,
        value: &'a [IoSlice<'a>],
        need: Option<Need>,
        update_lock: Option<MutexGuard<'a, ()>>,
    ) -> Self {
        Self {
            writer,
            key,
            value,
            reclaimer: Reclaimer::new(writer.room, writer.shards, Some(key), key.hash.draw()),
            need,
            widenings: WIDENINGS,
            limits: Default::default(),
            update_lock,
            shared: None,
        }
    }

    /// The call must have the time.
    #[inline(never)]
    pub fn finish(
        &mut self,
        intent: &dyn Fn(&mut ShardState, Time) -> Intent,
        cx: &mut Context,
    ) -> Result<bool, InsertError> {
        let (Writer { shards, room, .. }, key, value) = (self.writer, self.key, self.value);
        let (shard, size) = (shards.of(key), self.size());
        let (mut extent, batch) = (Err(NoRoom::Memory), room.batch_limits(shard, key, size));
        let mut has_waited = false;
        loop {
            if extent.is_err() && room.bounds().is_large(size) && size <= room.bounds().max_entry()
            {
                self.limits.1 = [None, None];
                let tail = tail_of(key.bytes);
                let block = self
                    .reclaimer
                    .block_for(size - key.bytes.len() + tail.len(), cx);
                extent = block.map(|block| {
                    let extent = Extent::new(block, key.hash.to_bits(), value, tail);
                    if let Some(shared) = &mut self.shared {
                        **shared = Some(extent.get().share());
                    }
                    Cell::new(Some(extent))
                });
            }
            if self.need.is_some() || self.limits.0 != Usage::default() {
                self.obtain(cx);
            }

            let mut state = shard.lock.write();
            if state.is_updating && self.update_lock.is_none() {
                drop(state);
                (extent, self.limits.1) = (Err(NoRoom::Memory), [None, None]);
                self.update_lock = Some(shard.updates.lock());
                continue;
            }
            let is_stranded =
                size > room.bounds().largest_inline() && !room.bounds().is_large(size);
            if is_stranded
                && state.segment.store().lends()
                && !std::mem::replace(&mut has_waited, true)
            {
                // A resize is taking the heap away, and has yet to give this segment its memory back.
                drop(state);
                (extent, self.limits.1) = (Err(NoRoom::Memory), [None, None]);
                room.wait_for_resize();
                continue;
            }
            cx.now = shards.clock().refresh(cx.now);
            let intent = intent(&mut state, cx.now);
            let most = batch.map(|batch| std::mem::replace(&mut state.segment.limits.most, batch));
            let result = self.attempt(&mut state, extent.as_ref(), intent, cx);
            state.segment.limits.most = most.unwrap_or(state.segment.limits.most);
            if result.is_some() {
                state.report.count_write(size);
                state.is_updating = false;
                // Even one that is too large here may fit in a larger cache.
                if let Intent::Insert(life) | Intent::Restore(life) = intent {
                    shards.track(&state, |it, clock| {
                        it.on_write(key.hash, size, life.expiry, clock)
                    });
                }
                if let Some(displaced) = self.reclaimer.take_displaced() {
                    state.segment.forfeit(displaced, cx);
                }
            }
            room.publish(shards, &mut state);
            if let Some(result) = result {
                drop(state);
                // A clear may have closed it since this write got its block.
                if extent.is_ok() {
                    room.use_heap(shards);
                }
                return result;
            }
        }
    }

    fn size(&self) -> usize {
        self.key.bytes.len() + length(self.value)
    }

    /// Gets what the last attempt needed.
    fn obtain(&mut self, cx: &mut Context) {
        match self.need.take() {
            Some(Need::Ring(queue, bytes, priority)) => {
                let is_wider = self.reclaimer.widen(self.key, queue, bytes, priority, cx);
                self.widenings = if is_wider { self.widenings - 1 } else { 0 };
            }
            Some(Need::Limit(measure, amount)) => *measure.of_mut(&mut self.limits.0) += amount,
            None => {}
        }
        self.limits.1 = self.reclaimer.claim_limits(self.limits.0, cx);
    }

    /// Gives the result, or leaves what is lacking in `self.need`.
    fn attempt(
        &mut self,
        state: &mut ShardState,
        extent: Result<&Cell<Option<Extent>>, &NoRoom>,
        intent: Intent,
        cx: &mut Context,
    ) -> Option<Result<bool, InsertError>> {
        let (room, key) = (self.writer.room, self.key);
        let (Intent::Insert(life) | Intent::Restore(life)) = intent else {
            return Some(Ok(false));
        };
        let (size, mut max) = (self.size(), room.bounds().max_entry());
        let joined: Vec<u8>;
        let new = match extent.ok().filter(|_| room.bounds().is_large(size)) {
            Some(extent) => NewRecord::large(key.bytes, size - key.bytes.len(), extent, life),
            None if self.value.len() == 1 => NewRecord::new(key.bytes, &self.value[0], life),
            // Pieces come here only if the heap has gone since the call began.
            None => {
                joined = self
                    .value
                    .iter()
                    .flat_map(|piece| piece.iter().copied())
                    .collect();
                NewRecord::new(key.bytes, &joined, life)
            }
        };
        if !new.is_large() && size <= max {
            // Where there is no heap, or the system has refused it, the ring takes what it can.
            max = max.min(state.segment.store().layout().largest_inline().unwrap_or(0));
        }
        if size > max && self.reclaimer.has_displaced() {
            // An error promises the old value, and that has gone. So this one went in and out again.
            state.flights.cancel(key.bytes);
            return Some(Ok(matches!(intent, Intent::Insert(_))));
        } else if size > max || room.bounds().is_disabled() {
            state.segment.counts.rejections += u64::from(matches!(intent, Intent::Insert(_)));
            return Some(Err(match extent {
                Err(NoRoom::AddressSpace) => InsertError::NoAddressSpace { size },
                _ => InsertError::TooLarge { size, max },
            }));
        } else if !new.is_large() {
            state.segment.largest_inline = state.segment.largest_inline.max(size);
        }

        for (measure, grant) in Measure::BOTH.into_iter().zip(&mut self.limits.1) {
            let most = measure.of_mut(&mut state.segment.limits.most);
            *most += grant.take().map_or(0, Grant::spend_all);
        }
        self.need = room.reserve(state, key, &new, self.widenings > 0).err();
        if self.need.is_some() {
            return None;
        }
        Some(Ok(match (intent, self.reclaimer.take_displaced()) {
            // That value was newer than the snapshot's.
            (Intent::Restore(_), Some(displaced)) => {
                state.segment.forfeit(displaced, cx);
                false
            }
            (_, Some(displaced)) => {
                state.segment.reinstate(key, &new, displaced, cx);
                state.flights.cancel(key.bytes);
                true
            }
            _ => commit(state, key, &new, intent, cx).expect("a call that has the time"),
        }))
    }
}
