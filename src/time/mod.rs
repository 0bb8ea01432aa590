//! Instants and deadlines, and the clock that a cache reads them from.

mod clock;
mod coarse;
mod instant;

pub use self::clock::{Clock, Lifetimes, Source};
pub use self::instant::{Expiry, Time};
