//! A whole cache for one thread: a store, a policy's order over it, and limits.
//!
//! A segment takes no lock and runs no code of the user's while it is inconsistent.

mod boundary;
mod clean;
mod context;
mod counts;
mod evict;
mod expire;
mod lend;
mod limits;
mod queues;
mod remove;
mod reshape;
mod restore;
mod state;
mod stubs;
mod visit;
mod write;

pub use self::context::{Context, NeedsClock, RemovalCause, Removals};
pub use self::lend::least_memory;
pub use self::limits::Limits;
pub use self::state::{Fullness, Segment};
pub use self::visit::{Displaced, Search, Shortage};
