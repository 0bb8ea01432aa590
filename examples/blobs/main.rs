//! Stores millions of blobs from all cores, reads them back with skewed popularity, and checks
//! every hit. The files of a folder are stored in blocks, and then whole.
//!
//! ```text
//! cargo run --release --manifest-path benches/blobs/Cargo.toml
//! cargo run --release --manifest-path benches/blobs/Cargo.toml -- /usr/lib --capacity 64MiB
//! ```

mod folder;
mod generated;
mod options;
#[path = "../../benches/common/resident.rs"]
mod resident;
#[path = "../../benches/common/threads.rs"]
mod threads;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use folder::{Cut, Folder};
use generated::Generated;
use options::Options;
use ringbin::Cache;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MIB: f64 = (1 << 20) as f64;

/// Room for the longest path and a position.
const LONGEST_KEY: usize = 4096 + 32;

const READS_PER_BLOB: usize = 2;

/// Even a small folder gets enough reads to time.
const MIN_READS: usize = 100_000;

/// Reading stops at this many bytes, or at [`READS_PER_BLOB`] times those stored if that is more,
/// since a popular file of many megabytes would make it last for hours.
const ENOUGH_BYTES: u64 = 8 << 30;

/// The slow store that the cache stands in front of. Its blobs are numbered from zero.
trait Source: Sync {
    fn count(&self) -> usize;

    /// Enough bytes for any blob.
    fn buffer_len(&self) -> usize;

    /// Appends the blob's key to `key`.
    fn key(&self, blob: usize, key: &mut Vec<u8>);

    /// Fetches the blob, into `buffer` if it needs one.
    fn load<'a>(&'a self, blob: usize, buffer: &'a mut Vec<u8>) -> Result<&'a [u8]>;

    /// Whether `value` is what [`Source::load`] gives.
    fn matches(&self, blob: usize, value: &[u8]) -> bool;
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let Some(options) = Options::parse(std::env::args_os().skip(1))? else {
        println!("{}", options::USAGE);
        return Ok(());
    };
    let Some(path) = &options.folder else {
        let cache = cache_for(generated::LONGEST, &options)?;
        return exercise(&cache, &Generated::new(options.blobs), &options);
    };
    in_blocks(path, &options)?;
    println!();
    whole(path, &options)
}

fn in_blocks(path: &Path, options: &Options) -> Result<()> {
    let cache = cache_for(options.block, options)?;
    let folder = Folder::scan(path, Cut::Blocks { len: options.block })?;
    exercise(&cache, &folder, options)
}

fn whole(path: &Path, options: &Options) -> Result<()> {
    let cache = Cache::builder(options.capacity)
        .policy(options.policy)
        .build()?;
    let max_entry = cache.max_entry_size();
    let folder = Folder::scan(path, Cut::Whole { max_entry })?;
    if folder.count() == 0 {
        return Ok(());
    }
    exercise(&cache, &folder, options)
}

/// A cache that takes blobs of `longest` bytes, with default options if they allow that.
fn cache_for(longest: usize, options: &Options) -> Result<Cache> {
    let entry = longest.saturating_add(LONGEST_KEY);
    let builder = || Cache::builder(options.capacity).policy(options.policy);
    match builder().build() {
        Ok(cache) if entry <= cache.max_entry_size() => Ok(cache),
        _ => builder().max_entry_size(entry).build().map_err(|error| {
            format!("--capacity does not suit blobs of up to {longest} bytes: {error}").into()
        }),
    }
}

fn exercise(cache: &Cache, source: &impl Source, options: &Options) -> Result<()> {
    let threads = threads::cores();
    let capacity = cache.capacity() as f64;
    // Filled now, so that their pages do not count as the cache's.
    let buffers: Vec<_> = (0..threads)
        .map(|_| Mutex::new(vec![1; source.buffer_len()]))
        .collect();
    // The cache has touched next to nothing yet, so this is the program and its list of blobs.
    let resident_before = resident::now();
    // Resets Linux's record of the peak, which an earlier cache may have set.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
    println!(
        "cache      {:.1} MiB, {}, {threads} threads",
        capacity / MIB,
        options.policy
    );

    let count = source.count();
    let (bytes, seconds) = sum_over(&buffers, |thread, buffer| {
        store(
            cache,
            source,
            buffer,
            count * thread / threads..count * (thread + 1) / threads,
        )
    })?;
    println!(
        "stored     {count} blobs, {:.1} MiB, at {:.0} inserts a second",
        bytes as f64 / MIB,
        count as f64 / seconds,
    );

    let reads_each = (count * READS_PER_BLOB).max(MIN_READS) / threads;
    let bytes_each = (bytes * READS_PER_BLOB as u64).max(ENOUGH_BYTES) / threads as u64;
    let (hits, seconds) = sum_over(&buffers, |thread, buffer| {
        read(cache, source, buffer, reads_each, bytes_each, thread as u64)
    })?;
    let stats = cache.stats();
    let reads = stats.hits + stats.misses;
    println!(
        "read       {reads} blobs at {:.0} reads a second, loading and inserting each miss",
        reads as f64 / seconds,
    );

    println!(
        "hit ratio  {:.1}%; all {hits} hits were checked and right",
        100.0 * stats.hit_ratio()
    );
    let payload = stats.payload_bytes as f64;
    println!(
        "holding    {} entries, {:.1} MiB of keys and values",
        stats.entries,
        payload / MIB
    );
    if stats.evictions == 0 {
        println!("overhead   not measured, as the cache never filled; try a smaller --capacity");
    } else {
        println!(
            "overhead   {:.1} bytes an entry, on a mean entry of {:.0} bytes",
            (capacity - payload) / stats.entries as f64,
            payload / stats.entries as f64,
        );
    }
    match resident::peak().zip(resident_before) {
        Some((peak, before)) => println!(
            "resident   {:.1} MiB at the peak, for a capacity of {:.1} MiB, and {:.1} MiB for this program",
            peak.saturating_sub(before) as f64 / MIB,
            capacity / MIB,
            before as f64 / MIB,
        ),
        None => println!("resident   measured on Linux only"),
    }
    Ok(())
}

/// Runs `job` on a thread for each buffer. Gives the sum of the results and the seconds taken.
fn sum_over(
    buffers: &[Mutex<Vec<u8>>],
    job: impl Fn(usize, &mut Vec<u8>) -> Result<u64> + Sync,
) -> Result<(u64, f64)> {
    let start = Instant::now();
    let job = |thread: usize| {
        job(
            thread,
            &mut buffers[thread].lock().expect("no job panicked"),
        )
    };
    let sum = threads::together(buffers.len(), job)
        .into_iter()
        .sum::<Result<u64>>()?;
    Ok((sum, start.elapsed().as_secs_f64()))
}

/// Inserts each of `blobs`, and gives the bytes of their values.
fn store(
    cache: &Cache,
    source: &impl Source,
    buffer: &mut Vec<u8>,
    blobs: std::ops::Range<usize>,
) -> Result<u64> {
    let mut key = Vec::new();
    let mut bytes = 0;
    for blob in blobs {
        key.clear();
        source.key(blob, &mut key);
        let value = source.load(blob, buffer)?;
        cache.insert(&key, value)?;
        bytes += value.len() as u64;
    }
    Ok(bytes)
}

/// Reads popular blobs through the cache, up to `reads` of them or about `bytes`, and gives
/// the number of hits.
fn read(
    cache: &Cache,
    source: &impl Source,
    buffer: &mut Vec<u8>,
    reads: usize,
    bytes: u64,
    seed: u64,
) -> Result<u64> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut key = Vec::new();
    let (mut hits, mut bytes_read) = (0, 0);
    for _ in 0..reads {
        if bytes_read >= bytes {
            break;
        }
        let blob = popular(source.count(), &mut rng);
        key.clear();
        source.key(blob, &mut key);
        buffer.clear();
        if cache.get_into(&key, buffer).is_none() {
            let value = source.load(blob, buffer)?;
            cache.insert(&key, value)?;
            bytes_read += value.len() as u64;
        } else if source.matches(blob, buffer) {
            hits += 1;
            bytes_read += buffer.len() as u64;
        } else {
            return Err(
                format!("the cache gave a wrong value for `{}`", key.escape_ascii()).into(),
            );
        }
    }
    Ok(hits)
}

/// Picks one of `count` blobs, so that a tenth of them get three quarters of the reads.
fn popular(count: usize, rng: &mut fastrand::Rng) -> usize {
    const SKEW: i32 = 8;
    // A prime above any count: it deals the ranks out evenly over the order of storing.
    const STRIDE: u128 = 11_400_714_819_323_198_549;

    let rank = (count as f64 * rng.f64().powi(SKEW)) as u128;
    (rank * STRIDE % count as u128) as usize
}
