//! Segments as threads share them: each behind its lock, with what others may learn without it.

mod batch;
mod census;
mod counters;
mod hint;
mod read;
mod shards;
mod state;

pub use self::batch::BATCH;
pub use self::census::Census;
pub use self::shards::Shards;
pub use self::state::{Shard, ShardState};
