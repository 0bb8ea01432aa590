//! Reading through to a source, with one load for each key however many callers miss.
//!
//! A call goes through `single` or `many`, which take `roles` in the flights that segments list.

mod leader;
mod loader;
mod many;
mod roles;
mod single;
mod waiter;

#[cfg(feature = "serde")]
pub use self::leader::Answer;
pub use self::loader::{Loaded, Loader};
pub use self::many::Batch;
#[cfg(feature = "serde")]
pub use self::single::Value;
pub use self::single::{Failure, Found, Own, block, load_one, read_before_load};
