//! The hit-ratio curve: what caches of other capacities would have counted.
//!
//! A sample of the keys, chosen by hash, is run through a *miniature* for each capacity: a real segment
//! under the real policy, whose limits are cut down by the rate of the sample (Waldspurger et al., USENIX
//! ATC 2017). One miniature has the cache's own capacity. Only the differences from that one are
//! counted, and they are added to the cache's exact counts. So a hot key, which hits everywhere, skews
//! nothing, and most of what a miniature gets wrong cancels out.
//!
//! `sample` decides with no lock which calls matter, `tracker` plays those through the miniatures, and
//! `miniature` says what an entry costs in one.

mod events;
mod miniature;
mod point;
mod sample;
mod tracker;

pub use self::events::Curve;
pub use self::miniature::Original;
pub use self::point::CurvePoint;
#[cfg(feature = "metrics")]
pub use self::tracker::SCALES;
pub use self::tracker::Tracker;
