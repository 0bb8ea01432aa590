//! What a cache's handles share, and the ways in to it. Nothing here knows of the handle.

mod access;
mod clock;
mod flight;
mod flights;
mod key;
mod listener;
mod plan;
mod reentry;
mod shard;
mod state;

pub use self::clock::{Clock, Lifetimes};
pub use self::flight::{Flight, Outcome, Waiter};
pub use self::listener::Notifier;
pub use self::plan::Sizing;
#[cfg(test)]
pub use self::shard::Reads;
pub use self::shard::{Key, ShardState};
pub use self::state::{Options, Shared};
