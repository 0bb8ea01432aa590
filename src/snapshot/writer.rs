//! Packing entries into blocks, and blocks into a file.

use std::fs::File;
use std::io::{self, Seek, Write};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::format::{BlockHead, CHECKSUM, Entry, Header, MAX_SHARED_BODY, VERSION, Wall};
use crate::time::Time;

/// Bytes gathered for each write: few system calls, from a buffer that stays in the processor.
const WRITE_SIZE: usize = 2 * MAX_SHARED_BODY;

pub struct Writer<'a> {
    file: &'a File,
    /// Counts what has reached the file.
    header: Header,
    /// Sealed blocks that have yet to be written, and then the open one.
    buffer: Vec<u8>,
    open: Option<OpenBlock>,
    /// The checksum of the latest block.
    seed: u64,
}

#[derive(Clone, Copy)]
struct OpenBlock {
    body_at: usize,
    rank: u8,
}

impl<'a> Writer<'a> {
    pub fn new(file: &'a File, saved_at: Time<Wall>) -> Self {
        // The header is left blank until the end, so an unfinished file is no snapshot.
        let mut buffer = Vec::with_capacity(WRITE_SIZE + BlockHead::LEN + MAX_SHARED_BODY);
        buffer.resize(Header::LEN, 0);
        Self {
            file,
            header: Header {
                version: 1,
                len: 0,
                entries: 0,
                saved_at,
            },
            buffer,
            open: None,
            seed: saved_at.as_millis(),
        }
    }

    #[inline]
    pub fn push(&mut self, rank: u8, entry: Entry) -> io::Result<()> {
        let suits = |open: OpenBlock| {
            let body_len = self.buffer.len() - open.body_at;
            open.rank == rank && body_len + entry.max_len() <= MAX_SHARED_BODY
        };
        if !self.open.is_some_and(suits) {
            self.begin_block(rank, entry.max_len())?;
        }
        entry.put(&mut self.buffer);
        self.header.entries += 1;
        if entry.refresh != Time::NEVER {
            self.header.version = VERSION;
        }
        Ok(())
    }

    fn begin_block(&mut self, rank: u8, first_len: usize) -> io::Result<()> {
        self.seal();
        if self.buffer.len() >= WRITE_SIZE {
            self.flush()?;
        }
        (self.buffer).try_reserve_exact(BlockHead::LEN + first_len.max(MAX_SHARED_BODY))?;
        let body_at = self.buffer.len() + BlockHead::LEN;
        self.buffer.resize(body_at, 0);
        self.open = Some(OpenBlock { body_at, rank });
        Ok(())
    }

    fn seal(&mut self) {
        let Some(OpenBlock { body_at, rank }) = self.open.take() else {
            return;
        };
        let block = &mut self.buffer[body_at - BlockHead::LEN..];
        let mut head = BlockHead {
            checksum: 0,
            body_len: (block.len() - BlockHead::LEN) as u64,
            rank,
        };
        head.encode(block);
        head.checksum = xxh3_64_with_seed(&block[CHECKSUM..], self.seed);
        head.encode(block);
        self.seed = head.checksum;
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_all(&self.buffer)?;
        self.header.len += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Completes the file, and gives the number of entries in it.
    pub fn finish(mut self) -> io::Result<u64> {
        self.seal();
        self.flush()?;
        self.file.rewind()?;
        self.file.write_all(&self.header.encode())?;
        Ok(self.header.entries)
    }
}
