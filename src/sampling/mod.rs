//! What other caches would have done with the same calls.
//!
//! A sample of the keys, chosen by hash, is run through *miniatures*: real segments under the real
//! policy, whose limits are cut down by the rate of the sample (Waldspurger et al., USENIX ATC 2017).
//! They answer two questions. The default policy asks whether main should be shut or open, which a `duel`
//! of two miniatures decides. The hit-ratio `curve` asks what four other capacities would hit.
//!
//! Only the differences between miniatures are counted. So a hot key, which hits everywhere, skews
//! nothing and need not be shown to them, and most of what a miniature gets wrong cancels out.
//!
//! `sample` decides with no lock which calls matter, `tracker` plays those through the miniatures, and
//! `miniature` says what an entry costs in one.

mod curve;
mod duel;
mod miniature;
mod sample;
mod sampler;
mod tracker;

pub use self::curve::CurvePoint;
#[cfg(feature = "metrics")]
pub use self::curve::SCALES;
pub use self::miniature::Original;
pub use self::sampler::Sampler;
pub use self::tracker::{Lookup, Questions};
