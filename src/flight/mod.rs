//! Loads that are under way: who leads each, who waits for it, and which keys may be refreshed.

mod deadlock;
mod pauses;
mod state;
mod table;

pub use self::deadlock::Blocked;
pub use self::pauses::Pauses;
pub use self::state::{AnyError, Flight, Mode, Outcome, Step, Ticket, Vacancy, Wakers};
pub use self::table::Flights;
