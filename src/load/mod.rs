//! Reading through to a source, with one load for each key however many callers miss.
//!
//! A call goes through `single` or `many`, which take `roles` in the flights that segments list.

mod leader;
mod loader;
mod many;
mod roles;
mod single;
mod waiter;

pub use self::leader::{Answer, Leader, Purpose};
pub use self::loader::{Loaded, Loader};
pub use self::many::Batch;
#[cfg(feature = "serde")]
pub use self::single::Value;
pub use self::single::{Claim, Failure, Found, Own, block, claim, load_one, read_before_load};
