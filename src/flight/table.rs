//! A segment's loads in flight, by key.
//!
//! The table lives under the segment's lock, and being in it is a load's right to store its value.
//! So a write takes that right away in the same step as it changes the key.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;

use super::state::Flight;

/// A table is cut down once it has room for this many times its flights: rarely enough that the
/// cost is constant for each, and yet one slow load cannot pin the memory of a past burst.
const SPARSE: usize = 8;

/// Hashed afresh, so that keys that collide in the index do not collide here.
type Table = HashMap<Bytes, Arc<Flight>>;

/// A segment seldom has two loads at once, so the first needs no table.
#[derive(Default)]
pub enum Flights {
    #[default]
    None,
    One(Arc<Flight>),
    /// Never empty.
    Many(Box<Table>),
}

impl Flights {
    pub fn get(&self, key: &[u8]) -> Option<&Arc<Flight>> {
        match self {
            Self::None => None,
            Self::One(flight) => (flight.key == key).then_some(flight),
            Self::Many(table) => table.get(key),
        }
    }

    /// Whether nothing has cancelled `flight`.
    pub fn holds(&self, flight: &Arc<Flight>) -> bool {
        (self.get(&flight.key)).is_some_and(|held| Arc::ptr_eq(held, flight))
    }

    /// Begins a flight, in the place of any that `key` has.
    pub fn begin(&mut self, key: &[u8]) -> Arc<Flight> {
        let flight = Flight::new(key);
        let listed = Arc::clone(&flight);
        let mut table = match mem::take(self) {
            Self::Many(table) => table,
            Self::One(other) if other.key != key => Box::new([(other.key.clone(), other)].into()),
            _ => {
                *self = Self::One(listed);
                return flight;
            }
        };
        table.insert(flight.key.clone(), listed);
        *self = Self::Many(table);
        flight
    }

    /// Lets any load of `key` go on for those who wait for it, but not be joined or stored.
    #[inline(always)]
    pub fn cancel(&mut self, key: &[u8]) {
        if !matches!(self, Self::None) {
            self.remove(key);
        }
    }

    /// Cancels the load of every key that `picks`.
    pub fn cancel_if(&mut self, mut picks: impl FnMut(&[u8]) -> bool) {
        match self {
            Self::One(flight) if picks(&flight.key) => *self = Self::None,
            Self::Many(table) => table.retain(|key, _| !picks(key)),
            _ => {}
        }
        self.trim();
    }

    #[inline(never)]
    fn remove(&mut self, key: &[u8]) {
        match self {
            Self::One(flight) if flight.key == key => *self = Self::None,
            Self::Many(table) => drop(table.remove(key)),
            _ => {}
        }
        self.trim();
    }

    fn trim(&mut self) {
        let Self::Many(table) = self else { return };
        if table.is_empty() {
            *self = Self::None;
        } else if table.len() * SPARSE < table.capacity() {
            table.shrink_to(2 * table.len());
        }
    }

    /// How many flights there is memory for.
    #[cfg(test)]
    pub fn room(&self) -> usize {
        match self {
            Self::None => 0,
            Self::One(_) => 1,
            Self::Many(table) => table.capacity(),
        }
    }
}
