//! Letting writes reclaim the expired entries of segments that nobody writes to.
//!
//! One write in sixteen visits another segment, and a long one visits several.

use std::sync::atomic::Ordering::Relaxed;

use super::class::Class;
use super::listener::Notifier;
use super::shard::Key;
use super::state::Shared;
use crate::segment::Context;
use crate::store::Time;

/// Each home visits another segment once in this many writes. Every home goes round them all.
const WRITES_PER_VISIT: u32 = 16;

/// A write counts once more for each time that it is this long, up to this many visits.
const BYTES_PER_WRITE: usize = 256;
const MOST_VISITS: u32 = 64;

/// A visit reclaims about as much as the writes that pay for it may have written.
const BYTES_PER_VISIT: usize = WRITES_PER_VISIT as usize * BYTES_PER_WRITE;

impl Shared {
    /// To follow a write of `size` bytes under `key`, with no lock held.
    #[inline]
    pub fn reclaim_elsewhere(&self, key: Key, size: usize) {
        if self.clock.is_started() {
            // Writers may race and lose a count, which only puts a visit off.
            let (home, weight) = (self.segment_of(key), (size / BYTES_PER_WRITE) as u32 + 1);
            let before = self.shards[home].writes.load(Relaxed);
            let after = before.wrapping_add(weight.min(MOST_VISITS * WRITES_PER_VISIT));
            self.shards[home].writes.store(after, Relaxed);
            for turn in before / WRITES_PER_VISIT..after / WRITES_PER_VISIT {
                self.visit((turn as usize).wrapping_add(home));
            }
        }
    }

    /// Passes over a segment that is busy.
    #[inline(never)]
    fn visit(&self, turn: usize) {
        // The larger classes have few segments and much of the memory, so they get every other
        // turn.
        let [homes, medium, large] = Class::ALL.map(|class| self.hints_of(class).len());
        let (class, number) = match (turn / 2).checked_rem(medium + large) {
            None => (Class::Small, turn % homes),
            Some(_) if turn.is_multiple_of(2) => (Class::Small, turn / 2 % homes),
            Some(number) if number < medium => (Class::Medium, number),
            Some(number) => (Class::Large, number - medium),
        };
        let (shard, hint) = (
            &self.shards_of(class)[number],
            &self.hints_of(class)[number],
        );
        let earliest = hint.earliest();
        if earliest == Time::NEVER || self.clock.is_well_before(earliest) {
            return;
        }
        let now = self.clock.now();
        if earliest > now {
            return;
        }
        let mut notifier = Notifier::reused(self.listener.as_ref());
        if let Some(mut state) = shard.lock.try_write() {
            let (now, removals) = (self.clock.refresh(now), notifier.removals());
            let found =
                (state.segment).expire_bytes(BYTES_PER_VISIT, &mut Context { now, removals });
            if found {
                self.ledger.set_has_expired(state.id.class, true);
            }
            self.after_write(&mut state);
        }
        notifier.deliver();
        notifier.put_back();
    }
}
