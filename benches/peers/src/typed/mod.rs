//! Drives one cache of structs: ringbin encodes them, and its peers hold an `Arc` of each.
//!
//! Turns and checks are as in `calls`. Every cache has room for an eighth more, which counts in its
//! memory, and has had four times its entries before inserts are timed.

mod user;

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use fastrand::Rng;
use ringbin::{Codec, MessagePack, Policy, Postcard, Typed};
use serde::{Deserialize, Serialize};

use self::user::User;
use crate::calls::{STREAM, TURNOVER, sum, timed};
use crate::common::resident;
use crate::contender::{Contender, Fit, Shape};
use crate::stores::ours::Ringbin;
use crate::stores::theirs::{self, Moka};

/// The mean length of an encoded value is taken over this many.
const SAMPLE: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    MessagePack,
    Postcard,
    QuickCache,
    Moka,
}

impl Side {
    pub fn contender(self) -> Contender {
        match self {
            Self::MessagePack | Self::Postcard => Contender::RINGBIN,
            Self::QuickCache => Contender::QuickCache,
            Self::Moka => Contender::Moka,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Call {
    Hit,
    /// Evicts the keys that hits ask for, so it comes after them.
    Insert,
}

enum Store {
    MessagePack(Typed<u64, User>),
    Postcard(Typed<u64, User, Postcard>),
    Quick(quick_cache::sync::Cache<u64, Arc<User>>),
    Moka(Moka<u64, Arc<User>>),
}

impl Store {
    #[inline]
    fn read<T>(&self, id: u64, take: impl Fn(&User) -> T) -> Option<T> {
        // Hidden from the optimiser, which could otherwise skip a decoded string's allocation.
        let take = |user: &User| take(black_box(user));
        match self {
            Self::MessagePack(users) => users.get(&id).as_ref().map(take),
            Self::Postcard(users) => users.get(&id).as_ref().map(take),
            Self::Quick(users) => users.get(&id).as_deref().map(take),
            Self::Moka(users) => users.get(&id).as_deref().map(take),
        }
    }

    /// Builds the struct too, so that every cache pays for allocating one and for freeing one.
    #[inline]
    fn insert(&self, id: u64) -> bool {
        let user = black_box(User::new(id));
        match self {
            Self::MessagePack(users) => return users.insert(&id, &user).is_ok(),
            Self::Postcard(users) => return users.insert(&id, &user).is_ok(),
            Self::Quick(users) => users.insert(id, Arc::new(user)),
            Self::Moka(users) => users.insert(id, Arc::new(user)),
        }
        true
    }
}

pub struct Bench {
    store: Store,
    entries: u64,
    /// What the process's resident memory grew by, to hold `entries`.
    pub resident: Option<u64>,
    /// Seeded alike for every cache, so that all get the same keys.
    rng: Rng,
    next_id: u64,
}

impl Bench {
    /// Makes a cache with room for `entries`, fills it, and compares every value.
    pub fn new(side: Side, entries: usize) -> Result<Self> {
        let shape = Shape::new(entries, Fit::Roomy);
        let before = resident::now();
        let store = match side {
            Side::MessagePack => Store::MessagePack(table(MessagePack, shape)?),
            Side::Postcard => Store::Postcard(table(Postcard, shape)?),
            Side::QuickCache => Store::Quick(theirs::quick_cache(shape)),
            Side::Moka => Store::Moka(theirs::moka(shape)),
        };
        let entries = entries as u64;
        for id in 0..entries {
            ensure!(store.insert(id), "{side:?} refused an insert");
        }
        if let Store::Moka(users) = &store {
            users.run_pending_tasks();
        }
        let grown = resident::now().zip(before);
        for id in 0..entries {
            let same = store.read(id, |found| *found == User::new(id));
            ensure!(same == Some(true), "{side:?} lacks the value of key {id}");
        }
        Ok(Self {
            store,
            entries,
            resident: grown.map(|(now, before)| now.saturating_sub(before)),
            rng: Rng::with_seed(1),
            next_id: entries,
        })
    }

    /// Gives nanoseconds a key on each thread.
    pub fn round(&mut self, call: Call, threads: usize) -> Result<f64> {
        while call == Call::Insert && self.next_id < self.entries * TURNOVER as u64 {
            self.inserts(1, self.entries as usize)?;
        }
        let mut run = |count| match call {
            Call::Hit => self.hits(threads, count),
            Call::Insert => self.inserts(threads, count),
        };
        // Wins the processor's caches back from the other workers.
        run(STREAM / 2)?;
        run(STREAM)
    }

    fn hits(&mut self, threads: usize, count: usize) -> Result<f64> {
        let streams: Vec<Vec<_>> = (0..threads)
            .map(|_| (0..count).map(|_| self.rng.u64(..self.entries)).collect())
            .collect();
        let read = |&id: &u64| self.store.read(id, User::digest).unwrap_or(0);
        let (spent, sums) = timed(&streams, |ids| sum(ids.iter().map(read)));
        let expected = streams.iter().flatten().map(|&id| User::new(id).digest());
        ensure!(
            sum(sums) == sum(expected),
            "a typed read missed a key or gave a wrong value"
        );
        Ok(spent / count as f64)
    }

    fn inserts(&mut self, threads: usize, count: usize) -> Result<f64> {
        let mut stream = |_| {
            self.next_id += count as u64;
            (self.next_id - count as u64..self.next_id).collect()
        };
        let streams: Vec<Vec<_>> = (0..threads).map(&mut stream).collect();
        let (spent, stored) = timed(&streams, |ids| ids.iter().all(|&id| self.store.insert(id)));
        ensure!(!stored.contains(&false), "a typed insert was refused");
        Ok(spent / count as f64)
    }
}

/// Sized as in the other sections, for values of the mean length that `codec` gives.
fn table<C: Codec<User>>(codec: C, shape: Shape) -> Result<Typed<u64, User, C>> {
    let mut bytes = 0;
    for id in (0..shape.entries as u64).rev().take(SAMPLE) {
        let mut encoded = Vec::new();
        (codec.encode(&User::new(id), &mut encoded)).map_err(|error| anyhow!(error))?;
        bytes += encoded.len();
    }
    let value_len = bytes.div_ceil(SAMPLE);
    let cache = Ringbin::new(Policy::default(), Shape { value_len, ..shape })?.cache;
    Ok(cache.typed("users").with_codec(codec))
}
