//! Storing a value that is in several pieces. All the code of the user's `Buf` runs before the write begins.

use std::cell::Cell;
use std::io::IoSlice;
use std::time::Duration;

use bytes::Buf;

use super::pending::{Intent, PendingWrite};
use super::writer::Writer;
use crate::error::InsertError;
use crate::memory::length;
use crate::segment::Context;
use crate::store::Key;

/// The pieces that are copied from where they lie. A list of so many takes a kilobyte of the stack.
const MOST_PIECES: usize = 64;

/// A thread keeps a buffer of up to this many bytes for joining others, which is little beside its stack.
const MOST_KEPT: usize = 1 << 20;

thread_local! {
    static JOINED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl Writer<'_> {
    pub fn insert_buf(
        &self,
        key: Key,
        value: &mut dyn Buf,
        ttl: Option<Duration>,
    ) -> Result<(), InsertError> {
        let (len, bounds) = (value.remaining(), self.room.bounds());
        let (size, max) = (len.saturating_add(key.bytes.len()), bounds.max_entry());
        if size > max {
            self.shards.counters().unencodable.add();
            self.remove(key, |_| ());
            return Err(InsertError::TooLarge { size, max });
        } else if bounds.is_large(size) {
            let mut pieces = [IoSlice::new(&[]); MOST_PIECES];
            let count = value.chunks_vectored(&mut pieces).min(MOST_PIECES);
            let pieces = &pieces[..count];
            if pieces
                .iter()
                .fold(0, |sum, piece| piece.len().saturating_add(sum))
                == len
            {
                return self.insert_pieces(key, pieces, ttl);
            }
        }
        let mut joined = JOINED.try_with(Cell::take).unwrap_or_default();
        joined.clear();
        while joined.len() < len {
            let (chunk, before) = (value.chunk(), joined.len());
            joined.extend_from_slice(&chunk[..chunk.len().min(len - before)]);
            if joined.len() == before {
                break;
            }
            value.advance(joined.len() - before);
        }
        let result = self.insert(key, &joined, ttl);
        if joined.capacity() <= MOST_KEPT {
            let _ = JOINED.try_with(|kept| kept.set(joined));
        }
        result
    }

    fn insert_pieces(
        &self,
        key: Key,
        pieces: &[IoSlice],
        ttl: Option<Duration>,
    ) -> Result<(), InsertError> {
        let (clock, lifetimes) = (self.shards.clock(), self.shards.lifetimes());
        let now = ttl.map_or_else(|| clock.now_for_one_try(), |_| clock.now());
        let intent = |_: &mut _, now| Intent::Insert(self.life(lifetimes.expiry(now, ttl), now));
        let outcome = self.notifying(|removals| {
            PendingWrite::new(*self, key, pieces, None, None)
                .finish(&intent, &mut Context { now, removals })
        });
        self.end_insert(key, length(pieces), outcome)
    }
}
