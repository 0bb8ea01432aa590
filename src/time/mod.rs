//! Instants and deadlines, and the clock that a cache reads them from.

mod clock;
mod instant;
mod lifetimes;
mod system;

pub use self::clock::{Clock, Source};
pub use self::instant::{Expiry, Time};
pub use self::lifetimes::{Lifetimes, Refresh};
