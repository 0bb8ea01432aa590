//! The room that segments share: the memory, and the limits on entries and payload.
//!
//! Nothing decides who has how much. Small and large entries stand in the same queues, and what the
//! victims free goes to whoever needs it. While there is no large entry and no shared limit, each
//! segment has its equal part and none of this runs.

mod ledger;
mod plan;
mod provide;
mod reclaim;
mod resize;

pub use self::ledger::Ledger;
pub use self::plan::{Overhead, Planner, Sizing};
pub use self::provide::{Claim, Lack};
pub use self::reclaim::Reclaimer;
