//! The calls that a run makes, as data: choosing them, and making them on a real cache.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::{Buf, Bytes};

use super::choices::Choices;
use crate::cache::RestoreOutcome;
use crate::time::{Expiry, Time};
use crate::{Cache, Entry, InsertError, Update};

/// Times left are compared up to this, since a deadline may saturate anywhere beyond it.
pub const AGES: Duration = Duration::from_secs(1 << 40);

const MOST_KEYS: usize = 2_000;

pub const NEVER_STORED: Bytes = Bytes::from_static(b"?");

/// Values are cut from this, since making each would cost more than storing it.
static PATTERN: [u8; 64 << 10] = {
    let (mut bytes, mut at) = ([0; _], 0);
    while at < bytes.len() {
        bytes[at] = (7 * at) as u8;
        at += 1;
    }
    bytes
};

#[derive(Clone, Debug)]
pub enum Op {
    Insert(Bytes, Bytes, Option<Duration>),
    Update(Bytes, Update),
    /// An insert of the value cut in two.
    InsertBuf(Bytes, Bytes, Option<Duration>),
    Remove(Bytes),
    Take(Bytes),
    GetEntry(Bytes),
    Keys,
    /// Removes the keys that [`retains`] would not keep with an empty value.
    RemoveKeys(usize),
    Get(Bytes),
    GetInto(Bytes),
    Peek(Bytes),
    Contains(Bytes),
    Ttl(Bytes),
    SetTtl(Bytes, Option<Duration>),
    EvictOne,
    Iter,
    /// Keeps the entries for which [`retains`] holds.
    Retain(usize),
    Clear,
    Purge,
    Resize(usize),
    /// Restores one entry as from a snapshot, with no file and so with no wall clock.
    Restore(Bytes, Bytes, Option<Duration>),
}

pub fn retains(modulus: usize, key: &[u8], value: &[u8]) -> bool {
    let first = key.first().map_or(0, |&byte| usize::from(byte));
    !(first + value.len()).is_multiple_of(modulus)
}

/// What a call gave back.
#[derive(Debug, PartialEq)]
pub enum Answer {
    Nothing,
    Flag(bool),
    Count(usize),
    Value(Option<Bytes>),
    Ttl(Option<Option<Duration>>),
    Stored(Result<(), InsertError>),
    /// What the closure saw, and the result.
    Updated(Option<Bytes>, Result<(), InsertError>),
    Entries(Vec<Entry>),
}

impl Op {
    pub fn perform(&self, cache: &Cache) -> Answer {
        let cap = |ttl: Option<Duration>| ttl.map(|ttl| ttl.min(AGES));
        let capped = |entry: Entry| Entry {
            ttl: cap(entry.ttl),
            ..entry
        };
        match self {
            Self::Insert(key, value, None) => Answer::Stored(cache.insert(key, value)),
            Self::Insert(key, value, Some(ttl)) => {
                Answer::Stored(cache.insert_with_ttl(key, value, *ttl))
            }
            Self::Update(key, update) => {
                let mut seen = None;
                let result = cache.update(key, |old| {
                    seen = Some(old.map(Bytes::copy_from_slice));
                    update.clone()
                });
                Answer::Updated(seen.expect("the closure runs"), result)
            }
            Self::InsertBuf(key, value, ttl) => {
                let (header, body) = value.split_at(value.len() / 3);
                Answer::Stored(match ttl {
                    None => cache.insert_buf(key, header.chain(body)),
                    Some(ttl) => cache.insert_buf_with_ttl(key, header.chain(body), *ttl),
                })
            }
            Self::Take(key) => Answer::Value(cache.take(key)),
            Self::GetEntry(key) => {
                Answer::Entries(cache.get_entry(key).map(capped).into_iter().collect())
            }
            Self::Keys => {
                assert!(cache.keys().eq(cache.iter().map(|entry| entry.key)));
                Answer::Nothing
            }
            Self::RemoveKeys(modulus) => {
                Answer::Count(cache.remove_keys(|key| !retains(*modulus, key, &[])))
            }
            Self::Remove(key) => Answer::Flag(cache.remove(key)),
            Self::Get(key) => Answer::Value(cache.get(key)),
            Self::GetInto(key) => {
                let mut out = vec![0];
                let len = cache.get_into(key, &mut out);
                assert_eq!(out.len(), 1 + len.unwrap_or(0));
                Answer::Value(len.map(|_| Bytes::from(out).slice(1..)))
            }
            Self::Peek(key) => Answer::Value(cache.peek(key)),
            Self::Contains(key) => Answer::Flag(cache.contains_key(key)),
            Self::Ttl(key) => Answer::Ttl(cache.ttl(key).map(cap)),
            Self::SetTtl(key, ttl) => Answer::Flag(cache.set_ttl(key, *ttl)),
            Self::EvictOne => Answer::Entries(cache.evict_one().map(capped).into_iter().collect()),
            Self::Iter => Answer::Entries(cache.iter().map(capped).collect()),
            Self::Retain(modulus) => {
                cache.retain(|key, value| retains(*modulus, key, value));
                Answer::Nothing
            }
            Self::Clear => {
                cache.clear();
                Answer::Nothing
            }
            Self::Purge => Answer::Count(cache.purge_expired()),
            Self::Resize(capacity) => Answer::Flag(cache.resize(*capacity).is_ok()),
            Self::Restore(key, value, ttl) => {
                let deadline = ttl.map_or(Time::NEVER, |ttl| cache.clock().now().after(ttl));
                let (expiry, mut is_stored) = (
                    Expiry {
                        deadline,
                        ..Expiry::NEVER
                    },
                    false,
                );
                if !cache.contains_key(key) {
                    cache.restore_many(
                        [(&key[..], &value[..], expiry, crate::time::Refresh::DEFAULT)].into_iter(),
                        |outcome| {
                            is_stored = outcome == RestoreOutcome::Stored;
                        },
                    );
                }
                Answer::Flag(is_stored)
            }
        }
    }
}

/// The keys and sizes in fashion. They shift now and then, so that the index moves both ways.
#[derive(Default)]
pub struct Workload {
    keys: usize,
    shortest: usize,
    longest: usize,
    /// How many values have been made, so that no two in a row are alike.
    serial: u8,
}

impl Workload {
    pub fn shift(&mut self, choices: &mut Choices) {
        self.keys = choices.pick(&[3, 30, 250, MOST_KEYS]);
        self.longest = choices.pick(&[1, 1, 12, 40, 120, 600]);
        // Entries of one size take each other's places, which is a path of its own.
        self.shortest = choices.pick(&[0, 0, self.longest]);
    }

    pub fn key(&self, choices: &mut Choices) -> Bytes {
        key(choices.within(0..=self.keys))
    }

    /// Up to `most` keys, which repeat if few are in fashion.
    pub fn keys(&self, choices: &mut Choices, most: usize) -> Vec<Bytes> {
        let first = choices.within(0..=self.keys);
        let numbers = first..first + choices.within(0..=most);
        numbers.map(|n| key(n % (self.keys + 1))).collect()
    }

    /// A value that is now and then at the very edge of the `room` that its key leaves.
    pub fn value(&mut self, choices: &mut Choices, room: usize) -> Bytes {
        let len = match choices.within(0..=255) {
            255 => room + 1,
            254 => room,
            253 => choices.within(0..=room),
            share => self.shortest + (self.longest - self.shortest + 1) * share / 253,
        };
        self.serial = self.serial.wrapping_add(1);
        Bytes::from_static(&PATTERN[self.serial.into()..][..len])
    }

    pub fn op(&mut self, choices: &mut Choices, cache: &Cache) -> Op {
        self.op_on(self.key(choices), choices, cache)
    }

    /// A call that is for `key`, if it is for any one key.
    pub fn op_on(&mut self, key: Bytes, choices: &mut Choices, cache: &Cache) -> Op {
        let room = cache.max_entry_size().saturating_sub(key.len());
        match choices.within(0..=63) {
            0..3 => Op::InsertBuf(key, self.value(choices, room), choices.maybe(2, ttl)),
            3..16 => Op::Insert(key, self.value(choices, room), None),
            16..24 => Op::Insert(key, self.value(choices, room), Some(ttl(choices))),
            24..28 => Op::Update(key, Update::Set(self.value(choices, room))),
            28..30 => {
                let value = self.value(choices, room);
                Op::Update(key, Update::SetWithTtl(value, ttl(choices)))
            }
            30 => Op::Update(key, Update::Keep),
            31 => Op::Update(key, Update::Remove),
            32..35 => Op::Remove(key),
            35 => Op::Take(key),
            36..40 => Op::Get(key),
            40..42 => Op::GetEntry(key),
            42..45 => Op::GetInto(key),
            45..47 => Op::Peek(key),
            47 => Op::Contains(key),
            48..50 => Op::Ttl(key),
            50..54 => Op::SetTtl(key, Some(ttl(choices))),
            54..56 => Op::SetTtl(key, None),
            56..59 => Op::EvictOne,
            59 => Op::Iter,
            60 => Op::Keys,
            61 => Op::Purge,
            62 if choices.one_in(2) => Op::RemoveKeys(choices.within(1..=9)),
            62 => Op::Retain(choices.within(1..=9)),
            _ if choices.one_in(3) => Op::Clear,
            // Too small to work.
            _ => Op::Resize(choices.within(0..=255)),
        }
    }
}

/// Mostly two bytes, but there is an empty key, and a few that need each wider header.
pub fn key(number: usize) -> Bytes {
    static KEYS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
        let repeats = |number| match number {
            0 => 0,
            29 => 31,
            249 => 128,
            _ => 1,
        };
        let key = |number: u16| number.to_le_bytes().repeat(repeats(number));
        (0..=MOST_KEYS as u16).map(key).collect()
    });
    Bytes::from_static(&KEYS[number])
}

/// The inverse of [`key`]. The key that is never stored has a number of its own.
pub fn number_of(key: &[u8]) -> usize {
    match *key {
        [] => 0,
        [_] => MOST_KEYS + 1,
        [low, high, ..] => u16::from_le_bytes([low, high]).into(),
    }
}

pub fn ttl(choices: &mut Choices) -> Duration {
    match choices.within(0..=255) as u64 {
        0..8 => Duration::ZERO,
        8..12 => Duration::MAX,
        // On both sides of the reach of a four-byte stamp.
        steps @ 12..24 => Duration::from_millis((steps - 11) << 29),
        // Mostly not a whole millisecond.
        quarters => Duration::from_micros(250 * (quarters - 15)),
    }
}
