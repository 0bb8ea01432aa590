//! Memory from the system: mappings, the regions that segments own, the heap that large values lie
//! in, and the budget that keeps them all within the capacity.

mod bins;
mod block;
mod budget;
mod common;
mod extent;
mod heap;
mod lane;
mod mapping;
mod region;
mod space;
mod stretch;
mod system;

pub use self::block::Block;
pub use self::budget::{Budget, Grant};
pub use self::extent::{Extent, ExtentRef, Handle, length};
pub use self::heap::Heap;
pub use self::lane::{NoRoom, Payment};
pub use self::mapping::{Mapping, Pages};
pub use self::region::{Plain, Region};
pub use self::stretch::{Goal, Tenant};
pub use self::system::{lending_page, takes_pages_back};
