//! What slot policies are built from.

mod boxed;
mod field;
mod ghosts;
mod heap;
mod list;
mod quota;
mod tiers;

pub use self::boxed::Boxed;
pub use self::field::Field;
pub use self::ghosts::Ghosts;
pub use self::heap::{Age, Heap};
pub use self::list::List;
pub(super) use self::tiers::tiered_methods;
pub use self::tiers::{Tier, Tiers};
