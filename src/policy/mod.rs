//! Which entry goes next.
//!
//! A policy is a file that implements [`Order`], an arm of the public [`Policy`], and a line in
//! the list below. It sees slots and their metadata, and never a record's bytes.

mod choice;
mod field;
mod ghosts;
mod heap;
mod history;
mod leniency;
mod lfu;
mod lirs;
mod list;
mod lru_k;
mod midpoint;
mod order;
mod quota;
mod recency;
mod s3fifo;
mod sampled;
#[cfg(test)]
mod textbook;
mod tiers;
mod two_queue;

pub use self::choice::{OutOfRange, ParsePolicyError, Policy};
use self::lfu::Lfu;
use self::lirs::Lirs;
use self::lru_k::LruK;
use self::midpoint::MidpointLru;
pub use self::order::{Arrival, Measure, Needs, Order, Verdict, Victim};
use self::recency::{Fifo, Lru};
use self::s3fifo::S3Fifo;
use self::sampled::SampledLru;
use self::two_queue::TwoQueue;
use crate::store::{Forwarding, Hash, Index, Load, Millis, Place, Queue, Slot, Store};

/// Declares [`AnyOrder`], with an arm for each `pattern => Arm(Type) = constructor`.
macro_rules! policies {
    ($($choice:pat => $name:ident($state:ty) = $new:expr,)*) => {
        /// One segment's state for any policy. An enum, so that the calls are inlined.
        pub enum AnyOrder {
            $($name($state),)*
        }

        impl AnyOrder {
            pub fn new(policy: Policy) -> Self {
                match policy {
                    $($choice => Self::$name($new),)*
                }
            }
        }

        macro_rules! dispatch {
            ($any:ident, $order:ident => $call:expr) => {
                match $any {
                    $(AnyOrder::$name($order) => $call,)*
                }
            };
        }
    };
}

// A boxed policy adds nothing to the others' segments, and declares its size as its table. It is
// aligned to a cache line, so that neighbouring segments' boxes share none.
policies! {
    Policy::S3Fifo => S3Fifo(S3Fifo) = S3Fifo::default(),
    Policy::Fifo => Fifo(Fifo) = Fifo::default(),
    Policy::Lru => Lru(Lru) = Lru::default(),
    Policy::Lfu => Lfu(Lfu) = Lfu::default(),
    Policy::MidpointLru { old_share, promote_after } =>
        MidpointLru(Box<MidpointLru>) = MidpointLru::new(old_share, promote_after).into(),
    Policy::SampledLru { samples } => SampledLru(Box<SampledLru>) = SampledLru::new(samples).into(),
    Policy::TwoQueue => TwoQueue(Box<TwoQueue>) = Box::default(),
    Policy::LruK { k } => LruK(Box<LruK>) = LruK::new(k).into(),
    Policy::Lirs => Lirs(Box<Lirs>) = Box::default(),
}

/// Implements each method by passing the call to the policy in use.
macro_rules! delegate {
    () => {};
    (fn $method:ident(&self $(, $arg:ident: $type:ty)*) $(-> $out:ty)?; $($rest:tt)*) => {
        #[inline(always)]
        fn $method(&self $(, $arg: $type)*) $(-> $out)? {
            dispatch!(self, order => order.$method($($arg),*))
        }
        delegate!($($rest)*);
    };
    (fn $method:ident(&mut self $(, $arg:ident: $type:ty)*) $(-> $out:ty)?; $($rest:tt)*) => {
        #[inline(always)]
        fn $method(&mut self $(, $arg: $type)*) $(-> $out)? {
            dispatch!(self, order => order.$method($($arg),*))
        }
        delegate!($($rest)*);
    };
}

impl Order for AnyOrder {
    delegate! {
        fn needs(&self) -> Needs;
        fn entrance(&mut self, store: &mut Store, hash: Hash, limit: Load) -> Queue;
        fn admit(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Millis);
        fn restored(&mut self, store: &mut Store, slot: Slot);
        fn hit(&mut self, store: &mut Store, place: Place, now: Millis);
        fn shared_hit(&self, store: &Store, place: Place);
        fn forget(&mut self, store: &mut Store, slot: Slot);
        fn evict(&mut self, store: &mut Store, place: Place);
        fn filled(&mut self, store: &mut Store, measure: Measure);
        fn victim(&mut self, store: &mut Store, measure: Measure) -> Victim;
        fn judge(&mut self, store: &mut Store, hash: Hash, place: Place, last: bool) -> Verdict;
        fn promoted(&mut self, store: &mut Store, slot: Slot);
        fn moved(&mut self, index: &mut Index, from: Slot, to: Slot);
        fn renumber(&mut self, index: &mut Index, forwarding: &Forwarding);
        fn clear(&mut self);
        fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot));
        fn prefetch_hit(&self, index: &Index, slot: Slot);
        fn prefetch(&self, store: &Store);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        dispatch!(self, order => order.check(store));
    }
}
