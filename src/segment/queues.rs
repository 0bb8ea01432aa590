//! Making room under a queue policy.
//!
//! A ring frees space only at its tail, so that is where the policy judges an entry: it is evicted,
//! or copied to the head of main. While there is so much room that nothing need go, entries are
//! copied without being judged.

use crate::policy::{Measure, S3Fifo, Verdict};
use crate::store::{Place, Queue, Store};
use crate::time::Time;

/// The most second chances that the search for one victim gives, which bounds an insert's work.
pub const CHANCES: usize = 1024;

/// Where many victims are needed, each earns the search a further chance for every eight of its bytes. So
/// the work is in proportion to the room that is made, however hot the entries are.
pub fn chances_after(chances: usize, victim: usize) -> usize {
    chances.saturating_add(victim / 8).min(CHANCES.max(chances))
}

/// A record uses up one more chance for each time that it is this long, which bounds the copying.
const CHANCE_BYTES: usize = 32 << 10;

/// One part in this many of main is kept free at its head. So cleaning can keep ahead of the writes by
/// moving this many bytes for each one written, at a cost of under 2% of the ring.
pub const HEADROOM: usize = 64;

/// Why a ring's tail is advancing.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// An entry must go.
    Victim,
    /// This many bytes are wanted at the head, if possible at no entry's expense.
    Room(usize),
}

/// A segment's rings with the policy that they are the queues of, during a call made at `now`.
pub struct Queues<'a> {
    store: &'a mut Store,
    policy: &'a mut S3Fifo,
    /// What there is too little room for.
    measure: Measure,
    now: Time,
    /// Whether a gap in main is only a leftover in a cache that is full, and so no reason to spare.
    pub is_full: bool,
    /// Whether main could grow to take an entry from probation, and whether it now has to.
    pub may_grow: bool,
    pub is_blocked: bool,
}

impl<'a> Queues<'a> {
    #[inline(always)]
    pub fn new(store: &'a mut Store, policy: &'a mut S3Fifo, measure: Measure, now: Time) -> Self {
        Self {
            store,
            policy,
            measure,
            now,
            is_full: false,
            may_grow: false,
            is_blocked: false,
        }
    }

    /// The entry that the policy would lose next. The segment must not be empty.
    #[inline]
    pub fn next_victim(&mut self) -> Place {
        let mut chances = CHANCES;
        loop {
            let queue = self.policy.victim_queue(self.store, self.measure);
            if let Some(victim) = self.advance_tail(queue, Goal::Victim, &mut chances) {
                return victim;
            }
        }
    }

    /// Like [`advance_tail`](Self::advance_tail), for the oldest record that is live.
    #[inline(always)]
    pub fn next_judged(&mut self, queue: Queue, goal: Goal, chances: &mut usize) -> Option<Place> {
        while self.store.skip_dead(queue).is_some() {}
        self.advance_tail(queue, goal, chances)
    }

    /// Advances a ring's tail until `len` bytes fit at its head, or a victim turns up.
    #[inline(always)]
    pub fn victim_for(&mut self, queue: Queue, len: usize, chances: &mut usize) -> Option<Place> {
        while !self.store.ring(queue).fits(len) {
            if let Some(victim) = self.advance_tail(queue, Goal::Room(len), chances) {
                return Some(victim);
            }
        }
        None
    }

    /// Deals with a ring's oldest record, or gives it as a victim.
    #[inline(always)]
    pub fn advance_tail(&mut self, queue: Queue, goal: Goal, chances: &mut usize) -> Option<Place> {
        if self.store.skip_dead(queue).is_some() {
            return None;
        }
        let (hash, place) = self.store.identify_oldest(queue);
        let record = self.store.record(place.at);
        if record.is_expired(self.now) {
            return Some(place);
        }
        let len = record.len();
        let blocked = queue == Queue::Probation && !self.store.ring(Queue::Main).fits(len);

        let spared = match (goal, queue) {
            (Goal::Victim, _) => false,
            (Goal::Room(_), Queue::Probation) => {
                !(blocked || self.is_full) || room(self.store) > len
            }
            (Goal::Room(wanted), Queue::Main) => room(self.store) > wanted,
        };
        if !spared {
            let weighed = (self.measure == Measure::Bytes).then(|| record.weight());
            match (self.policy).judge(self.store, hash, place, weighed, *chances == 0) {
                Verdict::Evict => return Some(place),
                Verdict::Keep => *chances = chances.saturating_sub(1 + len / CHANCE_BYTES),
            }
        }
        if blocked && self.may_grow && room(self.store) <= len {
            self.is_blocked = true;
            return None;
        } else if blocked {
            return self.make_room_in_main(len, chances);
        }
        self.store.requeue(place);
        self.store.count_turns(queue, 1);
        if queue == Queue::Probation {
            self.policy.on_promote(self.store, place.slot);
        }
        self.store.prefetch_next_victim(queue);
        None
    }

    /// Advances main's tail until `len` bytes fit, or a victim turns up.
    #[inline(never)]
    fn make_room_in_main(&mut self, len: usize, chances: &mut usize) -> Option<Place> {
        self.store.prefetch_oldest(Queue::Main);
        self.victim_for(Queue::Main, len, chances)
    }
}

/// The bytes that must be found without evicting, since main has so much to spare.
///
/// This begins later than cleaning does, by the headroom, so cleaning has made a lap by then.
#[inline]
pub fn room(store: &Store) -> usize {
    surplus(store).saturating_sub(store.ring(Queue::Main).capacity() / HEADROOM)
}

/// Free and dead bytes in main beyond those that it takes to reclaim them cheaply: a sixteenth of
/// main, and an eighth of both rings.
#[inline]
pub fn surplus(store: &Store) -> usize {
    let [probation, main] = Queue::BOTH.map(|queue| store.ring(queue));
    let (own, both) = (main.capacity(), main.capacity() + probation.capacity());
    // This comes first, since it settles it for a full segment.
    match (both - both / 8).checked_sub(store.live()) {
        Some(in_both) => in_both.min((own - own / 16).saturating_sub(main.live())),
        None => 0,
    }
}
