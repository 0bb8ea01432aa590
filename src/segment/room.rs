//! Finding victims, and turning the rings to make room at their heads.
//!
//! A ring frees space only at its tail. Where the policy orders slots, victims die wherever they
//! lie, and the tail copies the live records between them to the head. Where it orders the rings,
//! the tail is where the policy judges, unless there is so much room that nothing need go.

use super::shape::Shape;
use super::{Call, RemovalCause, Segment};
use crate::policy::{Measure, Order, Verdict, Victim};
use crate::store::{Load, Millis, Offset, Place, Queue};

/// The most entries that the search for one victim spares, which bounds an insert's work.
const CHANCES: usize = 1024;

/// Cleaning keeps one part in this many of main free at its head, ahead of need.
const RUNWAY: usize = 64;

/// Why a ring is being turned.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// An entry must go.
    Victim,
    /// This many bytes are wanted at the head, if possible at no entry's expense.
    Room(usize),
}

impl Segment {
    /// Evicts until `extra` would pass no limit.
    #[inline]
    pub(super) fn honour_limits(&mut self, extra: Load, call: &mut Call) {
        if !self.limits.allow(self.store.load() + extra) {
            self.evict_to_floors(extra, call);
        }
    }

    fn evict_to_floors(&mut self, extra: Load, call: &mut Call) {
        for (measure, floor) in self.limits.passed_by(self.store.load() + extra) {
            while !self.is_empty() && measure.of(self.store.load() + extra) > floor {
                self.evict_next(measure, call);
            }
        }
    }

    pub(super) fn evict_next(&mut self, measure: Measure, call: &mut Call) {
        let victim = self.victim_when_full(measure, call.now);
        self.discard(victim, RemovalCause::Evicted, call);
    }

    /// Like [`next_victim`](Self::next_victim), for a segment that can hold no more by `measure`.
    #[inline]
    pub(super) fn victim_when_full(&mut self, measure: Measure, now: Millis) -> Place {
        self.order.filled(&mut self.store, measure);
        self.next_victim(measure, now)
    }

    /// The entry that the policy would lose next. The segment must not be empty.
    #[inline]
    pub(super) fn next_victim(&mut self, measure: Measure, now: Millis) -> Place {
        let mut chances = CHANCES;
        loop {
            let found = match self.order.victim(&mut self.store, measure) {
                Victim::Slot(slot) => Some(self.store.place(slot)),
                Victim::Oldest(queue) => self.turn(queue, Goal::Victim, &mut chances, now),
            };
            if let Some(victim) = found {
                return victim;
            }
        }
    }

    /// Whether a policy that orders slots must evict before `len` more bytes are live.
    #[inline]
    pub(super) fn is_short_of_slack(&self, len: usize) -> bool {
        let main = self.store.ring(Queue::Main);
        main.live() + len > Shape::usable(self.order.needs(), main.capacity())
    }

    /// Claims `len` bytes in a ring, evicting as need be. The ring must be large enough.
    #[inline]
    pub(super) fn allocate(&mut self, queue: Queue, len: usize, call: &mut Call) -> Offset {
        if !self.order.needs().orders_rings() {
            while self.is_short_of_slack(len) {
                self.evict_next(Measure::Bytes, call);
            }
            return self.allocate_from_slack(len, call);
        }
        let mut chances = CHANCES;
        while !self.store.ring(queue).fits(len) {
            if let Some(victim) = self.turn(queue, Goal::Room(len), &mut chances, call.now) {
                self.discard(victim, RemovalCause::Evicted, call);
                chances = CHANCES;
            }
        }
        self.store.push(queue, len)
    }

    /// Claims `len` bytes that main has free or dead, without consulting the policy.
    #[inline]
    pub(super) fn allocate_from_slack(&mut self, len: usize, call: &mut Call) -> Offset {
        self.store.refill(len).unwrap_or_else(|| {
            while !self.store.ring(Queue::Main).fits(len) {
                self.recycle(call);
            }
            self.store.push(Queue::Main, len)
        })
    }

    /// Deals with the oldest record of a ring that the policy orders, or gives it as a victim.
    #[inline]
    pub(super) fn turn(
        &mut self,
        queue: Queue,
        goal: Goal,
        chances: &mut usize,
        now: Millis,
    ) -> Option<Place> {
        if self.store.skip_dead(queue).is_some() {
            return None;
        }
        let (hash, place) = self.store.identify_oldest(queue);
        let record = self.store.record(place.at);
        if record.is_expired(now) {
            return Some(place);
        }
        let len = record.len();
        let blocked = queue == Queue::Probation && !self.store.ring(Queue::Main).fits(len);

        let spared = match (goal, queue) {
            (Goal::Victim, _) => false,
            (Goal::Room(_), Queue::Probation) => !blocked || self.can_spare(len),
            (Goal::Room(wanted), Queue::Main) => self.can_spare(wanted),
        };
        if !spared {
            match (self.order).judge(&mut self.store, hash, place, *chances == 0) {
                Verdict::Evict => return Some(place),
                Verdict::Keep => *chances -= 1,
            }
        }
        if blocked {
            return self.turn_main_for(len, chances, now);
        }
        self.store.requeue(place);
        if queue == Queue::Probation {
            self.order.promoted(&mut self.store, place.slot);
        }
        self.store.foresee(queue);
        None
    }

    /// Turns main until `len` bytes fit, or a victim turns up.
    #[inline(never)]
    fn turn_main_for(&mut self, len: usize, chances: &mut usize, now: Millis) -> Option<Place> {
        self.store.prefetch_oldest(Queue::Main);
        let mut victim = None;
        while victim.is_none() && !self.store.ring(Queue::Main).fits(len) {
            victim = self.turn(Queue::Main, Goal::Room(len), chances, now);
        }
        victim
    }

    /// Free and dead bytes in main beyond those that it takes to reclaim them cheaply: a sixteenth
    /// of main, and an eighth of both rings.
    #[inline]
    fn surplus(&self) -> usize {
        let [probation, main] = Queue::BOTH.map(|queue| self.store.ring(queue));
        let (own, both) = (main.capacity(), main.capacity() + probation.capacity());
        let in_main = (own - own / 16).saturating_sub(main.live());
        in_main.min((both - both / 8).saturating_sub(self.store.live()))
    }

    /// Whether main has so much to spare that `len` bytes must be found without evicting.
    ///
    /// This begins a runway later than cleaning does, by which time cleaning has made a lap.
    #[inline]
    fn can_spare(&self, len: usize) -> bool {
        self.surplus() > len + self.store.ring(Queue::Main).capacity() / RUNWAY
    }

    /// Whether a record of `len` can be written with no ring turning, now or in cleaning.
    pub(super) fn has_runway(&self, len: usize) -> bool {
        let clear = |queue| {
            let ring = self.store.ring(queue);
            ring.capacity() == 0 || ring.fits(len + ring.capacity() / RUNWAY)
        };
        Queue::BOTH.into_iter().all(clear) && !self.is_short_of_slack(len)
    }

    /// Reclaims dead space ahead of need, in proportion to the `len` bytes just written or freed,
    /// so that no insert has to move a long run of live records.
    #[inline]
    pub(super) fn clean(&mut self, len: usize, call: &mut Call) {
        if self.wants_cleaning() {
            self.clean_for(len.saturating_mul(RUNWAY), call);
        }
    }

    #[inline]
    fn wants_cleaning(&self) -> bool {
        let main = self.store.ring(Queue::Main);
        let runway = main.capacity() / RUNWAY;
        main.dead() > 2 * runway
            && main.gap() < runway
            && (!self.order.needs().orders_rings() || self.surplus() > 0)
    }

    #[inline(never)]
    fn clean_for(&mut self, mut budget: usize, call: &mut Call) {
        // Without the time it might copy an expired record.
        if self.lacks_time(call.now) {
            return;
        }
        while budget > 0 && self.wants_cleaning() {
            budget = budget.saturating_sub(self.recycle(call));
        }
        self.store.foresee(Queue::Main);
    }

    /// Moves main's tail past one record, keeping it if it is live, and gives its length.
    fn recycle(&mut self, call: &mut Call) -> usize {
        if let Some(len) = self.store.skip_dead(Queue::Main) {
            return len;
        }
        let (_, place) = self.store.identify_oldest(Queue::Main);
        let record = self.store.record(place.at);
        let len = record.len();
        if record.is_expired(call.now) {
            self.discard(place, RemovalCause::Expired, call);
        } else {
            self.store.requeue(place);
        }
        len
    }
}
