//! A segment's loads in flight, by key.
//!
//! The table lives under the segment's lock, and being in it is a load's right to store its value.
//! So a write takes that right away in the same step as it changes the key.

use std::collections::HashMap;
use std::num::Wrapping;
use std::sync::Arc;

use super::flight::Flight;

/// A table is cut down once it has room for this many times its flights: rarely enough that the
/// cost is constant for each, and yet one slow load cannot pin the memory of a past burst.
const SPARSE: usize = 8;

/// Hashed afresh, so that keys that collide in the index do not collide here.
type Table = HashMap<Box<[u8]>, Arc<Flight>>;

#[derive(Default)]
pub struct Flights {
    /// `None` whenever it would be empty. That is all that a write looks at, and boxed it is a
    /// word.
    table: Option<Box<Table>>,
    /// Flights ever begun.
    pub begun: Wrapping<u64>,
}

impl Flights {
    /// The flight that a caller who misses `key` should wait for.
    pub fn joinable(&self, key: &[u8]) -> Option<Arc<Flight>> {
        self.get(key).filter(|flight| !flight.has_ended()).cloned()
    }

    pub fn begin(&mut self, key: &[u8]) -> Arc<Flight> {
        let flight = Flight::new();
        let table = self.table.get_or_insert_default();
        table.insert(key.into(), Arc::clone(&flight));
        self.begun += 1;
        flight
    }

    /// Whether nothing has cancelled `flight`.
    pub fn holds(&self, key: &[u8], flight: &Arc<Flight>) -> bool {
        self.get(key).is_some_and(|held| Arc::ptr_eq(held, flight))
    }

    fn get(&self, key: &[u8]) -> Option<&Arc<Flight>> {
        self.table.as_ref()?.get(key)
    }

    /// Lets any load of `key` go on for those who wait for it, but not be joined or stored.
    #[inline(always)]
    pub fn cancel(&mut self, key: &[u8]) {
        if self.table.is_some() {
            self.remove(key);
        }
    }

    pub fn cancel_all(&mut self) {
        self.table = None;
    }

    #[cold]
    fn remove(&mut self, key: &[u8]) {
        let Some(table) = &mut self.table else { return };
        table.remove(key);
        if table.is_empty() {
            self.table = None;
        } else if table.len() * SPARSE < table.capacity() {
            table.shrink_to(2 * table.len());
        }
    }

    /// How many flights there is memory for.
    #[cfg(test)]
    pub fn room(&self) -> usize {
        self.table.as_ref().map_or(0, |table| table.capacity())
    }
}
