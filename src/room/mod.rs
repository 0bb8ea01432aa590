//! The room that segments share: the memory, and the limits on entries and payload.
//!
//! Nothing decides who has how much. Small and large entries stand in the same queues, and what the
//! victims free goes to whoever needs it. While there is no large entry and no shared limit, each
//! segment has its equal part and none of this runs.

mod bounds;
mod limits;
mod moving;
mod plan;
mod reclaim;
mod reserve;
mod resize;
mod state;

pub use self::plan::{Overhead, Planner, SizeOptions};
pub use self::reclaim::Reclaimer;
pub use self::reserve::{Need, Priority};
pub use self::state::Room;
