//! Instants and deadlines, and the clock that a cache reads them from.

mod clock;
mod coarse;
mod instant;
mod lifetimes;

pub use self::clock::{Clock, Source};
pub use self::instant::{Expiry, Time};
pub use self::lifetimes::Lifetimes;
