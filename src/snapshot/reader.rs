//! Checking a snapshot from end to end, and then reading its blocks coldest first.
//!
//! Every reading of a block verifies its checksum, so nothing unchecked is ever handed on.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use bytes::Buf;
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use super::error::SnapshotError;
use super::file;
use super::format::{
    BlockHead, CHECKSUM, Entry, EntryHead, Header, MAGIC, MAX_RUNS, MAX_SHARED_BODY, VERSION, Wall,
};
use crate::time::{Expiry, Time};

type Result<T> = std::result::Result<T, SnapshotError>;

/// A snapshot that has passed its check. It stays open, so a later save does not disturb it.
pub struct Reader<'p> {
    source: Source<'p>,
    pub saved_at: Time<Wall>,
    runs: Vec<Cursor>,
}

pub enum Block<'a> {
    Entries(Entries<'a>),
    /// One entry that is larger than the caller wants in memory.
    Oversized(Expiry<Wall>),
}

/// The entries of a block's body. They end early, with bytes left over, if it is malformed.
pub struct Entries<'a>(&'a [u8]);

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Entry<'a>> {
        let mut rest = self.0;
        let entry = Entry::take(&mut rest)?;
        self.0 = rest;
        Some(entry)
    }
}

/// A place among consecutive blocks.
#[derive(Clone, Copy)]
struct Cursor {
    at: u64,
    end: u64,
    /// The checksum of the block before.
    seed: u64,
    /// Of the block at `at`, read ahead and not yet verified.
    head: BlockHead,
}

impl Cursor {
    fn next_rank(&self) -> Option<u8> {
        (self.at < self.end).then_some(self.head.rank)
    }

    /// How much of a block's head there is room for.
    fn head_len(&self) -> usize {
        (self.end - self.at).min(BlockHead::LEN as u64) as usize
    }

    /// A head that is cut short counts as an empty one, which is refused if its turn comes.
    fn set_head(&mut self, bytes: &[u8]) {
        self.head = bytes
            .first_chunk()
            .map(BlockHead::decode)
            .unwrap_or_default();
    }
}

impl<'p> Reader<'p> {
    pub fn open(path: &'p Path) -> Result<Self> {
        let mut source = Source::open(path)?;
        let header = source.header()?;
        let mut cursor = Cursor {
            at: Header::LEN as u64,
            end: header.len,
            seed: header.saved_at.as_millis(),
            head: BlockHead::default(),
        };
        source.read_head(&mut cursor)?;

        let (mut runs, mut entries, mut last_rank) = (Vec::<Cursor>::new(), 0, None);
        while let Some(rank) = cursor.next_rank() {
            let start = cursor;
            if last_rank.replace(rank).is_none_or(|last| rank < last) {
                if let Some(run) = runs.last_mut() {
                    run.end = start.at;
                }
                runs.push(start);
            }
            let (count, whole) = match source.block(&mut cursor, 0)? {
                Block::Entries(mut body) => (body.by_ref().count(), body.0.is_empty()),
                Block::Oversized(_) => (1, true),
            };
            if !whole || runs.len() > MAX_RUNS {
                return Err(source.damaged(start.at));
            }
            entries += count as u64;
        }
        if entries != header.entries {
            return Err(source.damaged(0));
        }
        Ok(Self {
            source,
            saved_at: header.saved_at,
            runs,
        })
    }

    /// Visits the blocks by rank. Entries of up to `max_entry` bytes are never oversized.
    pub fn coldest_first(&mut self, max_entry: usize, mut visit: impl FnMut(Block)) -> Result<()> {
        let (mut runs, path) = (self.runs.clone(), self.source.path);
        while let Some(rank) = runs.iter().filter_map(Cursor::next_rank).min() {
            for run in &mut runs {
                while run.next_rank() == Some(rank) {
                    let block = self.source.block(run, max_entry);
                    visit(block.map_err(|cause| SnapshotError::Interrupted {
                        path: path.into(),
                        cause: cause.into(),
                    })?);
                }
            }
        }
        Ok(())
    }
}

struct Source<'p> {
    path: &'p Path,
    file: File,
    buffer: Vec<u8>,
}

impl<'p> Source<'p> {
    fn open(path: &'p Path) -> Result<Self> {
        if file::is_special(path) {
            return Err(SnapshotError::NotAFile { path: path.into() });
        }
        let file = File::open(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => SnapshotError::Missing { path: path.into() },
            _ => unreadable(path, cause),
        })?;
        let buffer = Vec::new();
        Ok(Self { path, file, buffer })
    }

    fn header(&mut self) -> Result<Header> {
        let path = self.path;
        let len = self.file.metadata().map_err(|e| unreadable(path, e))?.len();
        let truncated = |expected| SnapshotError::Truncated {
            path: path.into(),
            len,
            expected,
        };

        let bytes = self.read(0, len.min(Header::LEN as u64) as usize)?;
        if !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
            return Err(SnapshotError::Foreign { path: path.into() });
        }
        let version = bytes.get(MAGIC.len()..Header::VERSION_END);
        if let Some(version) = version.map(|mut bytes| bytes.get_u32_le())
            && version > VERSION
        {
            let path = path.into();
            return Err(SnapshotError::Newer { path, version });
        }
        let bytes = bytes.first_chunk();
        match Header::decode(bytes.ok_or_else(|| truncated(Header::LEN as u64))?) {
            None => Err(self.damaged(0)),
            Some(header) if len < header.len => Err(truncated(header.len)),
            Some(header) if len > header.len => Err(self.damaged(header.len)),
            Some(header) => Ok(header),
        }
    }

    fn read_head(&mut self, cursor: &mut Cursor) -> Result<()> {
        cursor.set_head(self.read(cursor.at, cursor.head_len())?);
        Ok(())
    }

    /// Verifies the block at `cursor`, and moves past it.
    fn block(&mut self, cursor: &mut Cursor, max_entry: usize) -> Result<Block<'_>> {
        let Cursor { at, seed, head, .. } = *cursor;
        let body_at = at + BlockHead::LEN as u64;
        if head.body_len == 0 || head.body_len > cursor.end - body_at {
            return Err(self.damaged(at));
        }
        let next = body_at + head.body_len;
        (cursor.at, cursor.seed) = (next, head.checksum);

        let max_body = MAX_SHARED_BODY.max(max_entry + EntryHead::MAX_LEN);
        if head.body_len > max_body as u64 {
            self.read_head(cursor)?;
            return self.oversized(at, seed, head).map(Block::Oversized);
        }
        let len = (next - at) as usize;
        let (block, next_head) = self.read(at, len + cursor.head_len())?.split_at(len);
        cursor.set_head(next_head);
        if xxh3_64_with_seed(&block[CHECKSUM..], seed) != head.checksum {
            return Err(self.damaged(at));
        }
        Ok(Block::Entries(Entries(&self.buffer[BlockHead::LEN..len])))
    }

    /// Verifies a block of one long entry, a piece at a time.
    fn oversized(&mut self, at: u64, seed: u64, head: BlockHead) -> Result<Expiry<Wall>> {
        let mut hasher = Xxh3::with_seed(seed);
        let first = self.read(at, MAX_SHARED_BODY)?;
        hasher.update(&first[CHECKSUM..]);
        let mut rest = &first[BlockHead::LEN..];
        let entry = EntryHead::take(&mut rest);
        let payload_at = at + (first.len() - rest.len()) as u64;

        let end = at + BlockHead::LEN as u64 + head.body_len;
        for piece in (at..end).step_by(MAX_SHARED_BODY).skip(1) {
            let len = (end - piece).min(MAX_SHARED_BODY as u64);
            hasher.update(self.read(piece, len as usize)?);
        }
        let sound = |entry: &EntryHead| {
            entry.payload() == end - payload_at && hasher.digest() == head.checksum
        };
        let entry = entry.filter(sound).ok_or_else(|| self.damaged(at))?;
        Ok(entry.expiry)
    }

    /// Fills the start of the buffer from the file.
    fn read(&mut self, at: u64, len: usize) -> Result<&[u8]> {
        let Self { path, file, buffer } = self;
        let mut attempt = || {
            if let Some(more) = len.checked_sub(buffer.len()) {
                buffer.try_reserve_exact(more)?;
                buffer.resize(len, 0);
            }
            file.seek(SeekFrom::Start(at))?;
            file.read_exact(&mut buffer[..len])
        };
        attempt().map_err(|cause| unreadable(path, cause))?;
        Ok(&buffer[..len])
    }

    fn damaged(&self, offset: u64) -> SnapshotError {
        let path = self.path.into();
        SnapshotError::Damaged { path, offset }
    }
}

fn unreadable(path: &Path, cause: io::Error) -> SnapshotError {
    let path = path.into();
    SnapshotError::Read { path, cause }
}
