//! An ordinary struct, fixed by a number.

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::calls::{digest, sum};

/// Every string is a piece of this, so that building one costs an allocation and a copy.
const TEXT: &str = "a cache keeps what was dear to fetch and is likely to be wanted again, \
                    and gives it up when something likelier needs the room";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct User {
    id: u64,
    name: String,
    email: String,
    city: String,
    created_at: u64,
    logins: u32,
    balance: f64,
    roles: Vec<String>,
}

impl User {
    pub fn new(id: u64) -> Self {
        let rng = &mut Rng::with_seed(id);
        Self {
            id,
            name: text(rng, 24),
            email: text(rng, 40),
            city: text(rng, 16),
            created_at: rng.u64(1_500_000_000..1_800_000_000),
            logins: rng.u32(..5_000),
            balance: rng.f64() * 1e4,
            roles: (0..rng.usize(1..=3)).map(|_| text(rng, 12)).collect(),
        }
    }

    /// Reads every field, and each string to its end.
    #[inline]
    pub fn digest(&self) -> u64 {
        let read = |text: &String| digest(text.as_bytes());
        sum([
            self.id,
            read(&self.name),
            read(&self.email),
            read(&self.city),
            self.created_at,
            self.logins.into(),
            self.balance.to_bits(),
            sum(self.roles.iter().map(read)),
        ])
    }
}

/// At least a word long, since [`digest`] reads by words.
fn text(rng: &mut Rng, longest: usize) -> String {
    let start = rng.usize(..TEXT.len() - longest);
    TEXT[start..][..rng.usize(8..=longest)].to_owned()
}
