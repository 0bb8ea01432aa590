//! Reading through to a source.

mod calls;
mod loader;
mod read_through;
#[cfg(all(test, shuttle))]
mod schedules;

pub use self::loader::{Loaded, Loader};
pub use self::read_through::ReadThrough;
