//! What a cache's handles share, and the ways in to it. Nothing here knows of the handle.

mod access;
mod away;
mod batch;
mod circle;
mod class;
mod clock;
mod demand;
mod flight;
mod flights;
mod gather;
mod key;
mod keyed;
mod ledger;
mod listener;
mod lock;
mod plan;
mod provide;
mod read;
mod reclaim;
mod reentry;
mod refresh;
mod resize;
mod rough;
mod settle;
mod shard;
mod state;
mod survey;
mod tally;

pub use self::batch::BATCH;
pub use self::circle::Blocked;
pub use self::class::Class;
#[cfg(any(test, fuzzing))]
pub use self::class::SegmentId;
pub use self::clock::{Clock, Lifetimes};
pub use self::flight::{AnyError, Flight, Mode, Outcome, Step, Ticket, Vacancy, Wakers};
pub use self::listener::{Listener, Notifier};
pub use self::plan::{Scale, Sizing};
pub use self::refresh::Window;
pub use self::shard::{Key, Shard, ShardState};
pub use self::state::{Options, Shared};
pub use self::tally::Count;
#[cfg(feature = "serde")]
pub use self::tally::Tally;
