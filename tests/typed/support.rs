//! A cache, and types to put in it.

use ringbin::Cache;
use serde::{Deserialize, Serialize, Serializer, ser};

pub fn cache() -> Cache {
    Cache::new(1 << 20).unwrap()
}

pub fn never<T>() -> Result<Option<T>, ()> {
    panic!("this loader should not run")
}

/// A number that cannot be encoded if it is odd.
#[derive(Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct Even(pub u8);

impl Serialize for Even {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 % 2 {
            0 => self.0.serialize(serializer),
            _ => Err(ser::Error::custom("it is odd")),
        }
    }
}
