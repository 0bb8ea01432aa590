//! Reading through to a source.

mod calls;
mod loader;
mod read_through;

pub use self::loader::{Loaded, Loader};
pub use self::read_through::ReadThrough;
