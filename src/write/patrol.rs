//! Letting writes reclaim the expired entries of segments that nobody writes to.
//!
//! One write in sixteen visits another segment, and a long one visits several.

use std::sync::atomic::Ordering::Relaxed;

use super::listener::Listener;
use super::writer::Writer;
use crate::segment::Context;
use crate::store::Key;
use crate::time::Time;

/// Each segment visits another once in this many writes, and so goes round them all. A visit that
/// finds nothing due reads one line, which at this rate adds about a hundredth to a write.
const WRITES_PER_VISIT: u32 = 16;

/// A write counts once more for each time that it is this long, so that reclaiming keeps pace with
/// the bytes written, up to this many visits.
const BYTES_PER_WRITE: usize = 256;
const MOST_VISITS: u32 = 64;

/// A visit reclaims about as much as the writes that pay for it may have written.
const BYTES_PER_VISIT: usize = WRITES_PER_VISIT as usize * BYTES_PER_WRITE;

impl Writer<'_> {
    /// To follow a write of `size` bytes under `key`, with no lock held.
    #[inline]
    pub fn patrol(&self, key: Key, size: usize) {
        if self.shards.clock().is_started()
            && !self.listener.as_ref().is_some_and(Listener::is_running)
        {
            // Writers may race and lose a count, which only puts a visit off.
            let own = self.shards.number_of(key);
            let weight = (size / BYTES_PER_WRITE) as u32 + 1;
            let writes = &self.shards.all()[own].writes;
            let before = writes.load(Relaxed);
            let after = before.wrapping_add(weight.min(MOST_VISITS * WRITES_PER_VISIT));
            writes.store(after, Relaxed);
            for turn in before / WRITES_PER_VISIT..after / WRITES_PER_VISIT {
                self.visit((turn as usize).wrapping_add(own) % self.shards.all().len());
            }
        }
    }

    /// Passes over a segment that is busy.
    #[inline(never)]
    fn visit(&self, number: usize) {
        let earliest = self.shards.earliest_in(number);
        if earliest == Time::NEVER || self.shards.clock().is_well_before(earliest) {
            return;
        }
        let now = self.shards.clock().now();
        if earliest > now {
            return;
        }
        self.notifying(|removals| {
            if let Some(mut state) = self.shards.all()[number].lock.try_write() {
                let now = self.shards.clock().refresh(now);
                (state.segment).expire_bytes(BYTES_PER_VISIT, &mut Context { now, removals });
                self.room.publish(self.shards, &mut state);
            }
        });
    }
}
