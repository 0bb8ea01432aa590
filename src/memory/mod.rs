//! Memory from the system: mappings, the regions that segments own, the heap that large values lie
//! in, and the budget that keeps them all within the capacity.

mod bins;
mod budget;
mod extent;
mod heap;
mod lane;
mod mapping;
mod region;
mod space;
mod system;

pub use self::budget::{Budget, Grant};
pub use self::extent::{Extent, ExtentAddress, ExtentRef, Share, length};
pub use self::heap::{Heap, Release};
pub use self::lane::{Lane, NoRoom};
pub use self::mapping::{Mapping, Pages};
pub use self::region::{Plain, Region};
pub use self::system::{lending_page, takes_pages_back};
