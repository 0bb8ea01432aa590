//! One segment's state for whichever policy was chosen. Enums, so that the calls are inlined.

use std::collections::TryReserveError;
use std::sync::Arc;

use super::choice::Policy;
use super::fifo_lru::{Fifo, Lru};
use super::interface::{Arrival, Measure, Requirements, SlotPolicy};
use super::lfu::Lfu;
use super::lirs::Lirs;
use super::lru_k::LruK;
use super::midpoint_lru::MidpointLru;
use super::parts::Boxed;
use super::s3fifo::{Admission, S3Fifo};
use super::sampled_lru::SampledLru;
use super::two_queue::TwoQueue;
use crate::store::{Hash, Index, Match, Place, Slot, Store, Usage};
use crate::time::Time;

pub enum AnyPolicy {
    Queues(S3Fifo),
    Slots(AnySlotPolicy),
}

/// Declares [`AnySlotPolicy`], with an arm for each `pattern => Arm(Type) = constructor`.
macro_rules! slot_policies {
    ($($choice:pat => $name:ident($state:ty) = $new:expr,)*) => {
        pub enum AnySlotPolicy {
            $($name($state),)*
        }

        impl AnyPolicy {
            /// The policies of one cache's segments share `admission`.
            pub fn new(policy: Policy, admission: &Arc<Admission>) -> Result<Self, TryReserveError> {
                Ok(match policy {
                    Policy::S3Fifo => Self::Queues(S3Fifo::new(admission)),
                    $($choice => Self::Slots(AnySlotPolicy::$name($new)),)*
                })
            }
        }

        macro_rules! dispatch {
            ($any:ident, $policy:ident => $call:expr) => {
                match $any {
                    $(AnySlotPolicy::$name($policy) => $call,)*
                }
            };
        }
    };
}

// A boxed policy adds nothing to the others' segments, and declares its size in `heap_bytes`. It is
// aligned to a cache line, so that neighbouring segments' boxes share none.
slot_policies! {
    Policy::Fifo => Fifo(Fifo) = Fifo::default(),
    Policy::Lru => Lru(Lru) = Lru::default(),
    Policy::Lfu => Lfu(Lfu) = Lfu::new()?,
    Policy::MidpointLru { old_share, promote_after } =>
        MidpointLru(Boxed<MidpointLru>) = Boxed::new(MidpointLru::new(old_share, promote_after))?,
    Policy::SampledLru { samples } =>
        SampledLru(Boxed<SampledLru>) = Boxed::new(SampledLru::new(samples))?,
    Policy::TwoQueue => TwoQueue(Boxed<TwoQueue>) = Boxed::new(TwoQueue::default())?,
    Policy::LruK { k } => LruK(Boxed<LruK>) = Boxed::new(LruK::new(k))?,
    Policy::Lirs => Lirs(Boxed<Lirs>) = Boxed::new(Lirs::default())?,
}

/// Implements each method by passing the call to the policy in use.
macro_rules! delegate {
    () => {};
    (fn $method:ident(&self $(, $arg:ident: $type:ty)*) $(-> $out:ty)?; $($rest:tt)*) => {
        #[inline(always)]
        fn $method(&self $(, $arg: $type)*) $(-> $out)? {
            dispatch!(self, policy => policy.$method($($arg),*))
        }
        delegate!($($rest)*);
    };
    (fn $method:ident(&mut self $(, $arg:ident: $type:ty)*) $(-> $out:ty)?; $($rest:tt)*) => {
        #[inline(always)]
        fn $method(&mut self $(, $arg: $type)*) $(-> $out)? {
            dispatch!(self, policy => policy.$method($($arg),*))
        }
        delegate!($($rest)*);
    };
}

impl SlotPolicy for AnySlotPolicy {
    delegate! {
        fn requirements(&self) -> Requirements;
        fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Time);
        fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time);
        fn on_remove(&mut self, store: &mut Store, slot: Slot);
        fn victim(&mut self, store: &mut Store, measure: Measure) -> Slot;
        fn on_move(&mut self, index: &mut Index, from: Slot, to: Slot);
        fn on_resize(&mut self, index: &Index);
        fn on_reweigh(&mut self, index: &Index, slot: Slot, old: usize, new: usize);
        fn clear(&mut self);
        fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot));
        fn before_insert(&mut self, store: &mut Store, hash: Hash, limit: Usage);
        fn on_restore(&mut self, store: &mut Store, slot: Slot);
        fn on_evict(&mut self, store: &mut Store, place: Place);
        fn on_full(&mut self, store: &mut Store, measure: Measure);
        fn protects(&self, index: &Index, slot: Slot) -> bool;
        fn prefetch_hit(&self, index: &Index, slot: Slot);
        fn prefetch_victim(&self, store: &Store);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        dispatch!(self, policy => policy.check(store));
    }
}

macro_rules! either {
    ($any:ident, $policy:ident => $call:expr) => {
        match $any {
            AnyPolicy::Queues($policy) => $call,
            AnyPolicy::Slots($policy) => $call,
        }
    };
}

/// What both kinds are told or asked. The rest is for a caller that knows which kind it has.
impl AnyPolicy {
    #[inline(always)]
    pub fn requirements(&self) -> Requirements {
        match self {
            Self::Queues(_) => S3Fifo::requirements(),
            Self::Slots(policy) => policy.requirements(),
        }
    }

    #[inline(always)]
    pub fn has_queues(&self) -> bool {
        matches!(self, Self::Queues(_))
    }

    /// The policy, if it orders slots and so must hear of every one that is freed or moved.
    #[inline(always)]
    pub fn slots(&mut self) -> Option<&mut AnySlotPolicy> {
        match self {
            Self::Queues(_) => None,
            Self::Slots(policy) => Some(policy),
        }
    }

    /// The meta byte of an entry whose key was absent.
    #[inline(always)]
    pub fn first_meta(&self) -> u8 {
        match self {
            Self::Queues(policy) => policy.first_meta(),
            Self::Slots(_) => 0,
        }
    }

    #[inline(always)]
    pub fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Time) {
        match self {
            Self::Queues(policy) => policy.on_insert(store, slot, arrival),
            Self::Slots(policy) => policy.on_insert(store, slot, arrival, now),
        }
    }

    #[inline(always)]
    pub fn on_restore(&mut self, store: &mut Store, slot: Slot) {
        either!(self, policy => policy.on_restore(store, slot));
    }

    #[inline(always)]
    pub fn on_hit(&mut self, store: &mut Store, place: Place, now: Time) {
        match self {
            Self::Queues(policy) => policy.on_hit(store, store.index().at(place)),
            Self::Slots(policy) => policy.on_hit(store, place.slot, now),
        }
    }

    #[inline(always)]
    pub fn on_miss(&self, hash: Hash) {
        if let Self::Queues(policy) = self {
            policy.on_miss(hash);
        }
    }

    /// A hit under a shared lock. See [`Requirements::shared_reads`].
    #[inline(always)]
    pub fn on_shared_hit(&self, store: &Store, found: Match) {
        if let Self::Queues(policy) = self {
            policy.on_hit(store, found);
        }
    }

    #[inline(always)]
    pub fn prefetch_hit(&self, index: &Index, slot: Slot) {
        if let Self::Slots(policy) = self {
            policy.prefetch_hit(index, slot);
        }
    }

    pub fn on_resize(&mut self, index: &Index) {
        if let Self::Slots(policy) = self {
            policy.on_resize(index);
        }
    }

    pub fn clear(&mut self) {
        either!(self, policy => policy.clear());
    }

    /// Gives each entry with its *heat*, which is under four and, unlike a place in the order, can be
    /// compared with that of an entry in another segment.
    pub fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot, u8)) {
        match self {
            Self::Queues(policy) => policy.coldest_first(store, visit),
            Self::Slots(policy) => policy.coldest_first(store, &mut |slot| visit(slot, 0)),
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn check(&self, store: &Store) {
        either!(self, policy => policy.check(store));
    }
}
