//! Reading through to a source, with one load for each key however many callers miss.
//!
//! The public calls are thin. They go through `single` or `many`, which take [`roles`] in flights.

mod calls;
mod leader;
mod loader;
mod many;
mod read_through;
mod roles;
mod single;
mod waiter;

#[cfg(feature = "serde")]
pub use self::leader::Answer;
pub use self::loader::{Loaded, Loader};
pub use self::read_through::ReadThrough;
#[cfg(feature = "redis")]
pub use self::single::{Failure, Own};
#[cfg(feature = "serde")]
pub use self::single::{Found, Value, block};
