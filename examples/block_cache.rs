//! A block cache, as a storage engine would have: it reads ranges of real files through the cache.
//!
//! ```sh
//! cargo run --release --example block_cache -- FOLDER
//! ```
//!
//! Without a folder it reads this crate's sources. It changes only a file of its own.

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ringbin::bytes::Buf;
use ringbin::{Bytes, Cache};

const BLOCK: usize = 16 << 10;
const CAPACITY: usize = 64 << 20;
const MOST_FILES: usize = 2_000;
const READS: usize = 50_000;

/// Each block is stored behind the version of the file that it came from.
const HEADER: usize = size_of::<u64>();

struct Source {
    path: PathBuf,
    len: usize,
    version: u64,
}

struct Blocks {
    cache: Cache,
    files: Vec<Source>,
}

impl Blocks {
    /// The file comes first in a key, so that its blocks can be told by their prefix.
    fn key(file: usize, block: usize) -> [u8; 16] {
        ((file as u128) << 64 | block as u128).to_be_bytes()
    }

    fn block(&self, file: usize, block: usize) -> io::Result<Bytes> {
        let (key, source) = (Self::key(file, block), &self.files[file]);
        let header = source.version.to_be_bytes();
        if let Some(stored) = self.cache.get(key) {
            assert_eq!(stored[..HEADER], header, "a block outlived its version");
            return Ok(stored.slice(HEADER..));
        }
        let body = read_range(
            &source.path,
            block * BLOCK..source.len.min((block + 1) * BLOCK),
        )?;
        let stored = self
            .cache
            .insert_buf(key, Buf::chain(&header[..], &body[..]));
        stored.map(|()| body.into()).map_err(io::Error::other)
    }

    /// A slice of each block that the range touches. Those of a cached block are shared, and not copied.
    fn read(&self, file: usize, range: Range<usize>) -> io::Result<Vec<Bytes>> {
        let slice = |block: usize| {
            let (start, bytes) = (block * BLOCK, self.block(file, block)?);
            Ok(bytes.slice(range.start.saturating_sub(start)..bytes.len().min(range.end - start)))
        };
        (range.start / BLOCK..range.end.div_ceil(BLOCK))
            .map(slice)
            .collect()
    }

    /// Gives the number of blocks that were dropped.
    fn rewrite(&mut self, file: usize, contents: &[u8]) -> io::Result<usize> {
        let source = &mut self.files[file];
        fs::write(&source.path, contents)?;
        (source.len, source.version) = (contents.len(), source.version + 1);
        let prefix = &Self::key(file, 0)[..8];
        Ok(self.cache.remove_keys(|key| key.starts_with(prefix)))
    }
}

fn read_range(path: &Path, range: Range<usize>) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, vec![0; range.len()]);
    file.seek(SeekFrom::Start(range.start as u64))?;
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Adds the files under `folder` that can be read and are not empty.
fn list(folder: &Path, files: &mut Vec<Source>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let (path, data) = entry.and_then(|entry| Ok((entry.path(), entry.metadata()?)))?;
        if files.len() == MOST_FILES {
            break;
        } else if data.is_dir() {
            let _ = list(&path, files);
        } else if data.is_file() && data.len() > 0 && File::open(&path).is_ok() {
            let (len, version) = (data.len() as usize, 0);
            files.push(Source { path, len, version });
        }
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let sources = || Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let folder = std::env::args_os()
        .nth(1)
        .map_or_else(sources, PathBuf::from);
    let (own, mut rng) = (tempfile::NamedTempFile::new()?, fastrand::Rng::with_seed(1));
    let (path, len, version) = (own.path().into(), 0, 0);
    let (cache, files) = (Cache::new(CAPACITY)?, vec![Source { path, len, version }]);
    let mut blocks = Blocks { cache, files };
    list(&folder, &mut blocks.files)
        .map_err(|error| format!("cannot list {}: {error}", folder.display()))?;

    let (mut spent, mut bytes, mut dropped) = (Duration::ZERO, 0, 0);
    for turn in 0..READS {
        if turn % (READS / 10) == 0 {
            let contents: Vec<u8> = (0..MOST_FILES * 100).map(|_| rng.u8(..)).collect();
            dropped += blocks.rewrite(0, &contents)?;
        }
        // The first files are the most popular.
        let file = (blocks.files.len() as f64 + 1.0).powf(rng.f64()) as usize - 1;
        let Source { path, len, .. } = &blocks.files[file];
        let start = rng.usize(..*len);
        let range = start..(start + rng.usize(1..=3 * BLOCK)).min(*len);

        let began = Instant::now();
        let slices = blocks.read(file, range.clone())?;
        (spent, bytes) = (spent + began.elapsed(), bytes + range.len());
        if slices.concat() != read_range(path, range)? {
            return Err(format!(
                "{} differs from its cached blocks; was it changed?",
                path.display()
            )
            .into());
        }
    }
    println!(
        "{READS} reads of {} files, and every byte of {} MiB matched its file.",
        blocks.files.len(),
        bytes >> 20
    );
    println!(
        "{:.1}% of blocks hit, a read took {:.1} µs, and {dropped} blocks were dropped when their file changed.",
        100.0 * blocks.cache.stats().hit_ratio(),
        spent.as_secs_f64() * 1e6 / READS as f64
    );
    Ok(())
}
