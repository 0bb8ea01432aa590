//! ringbin's layout with no lock, expiry or counts, to show how fast a read of it can be.
//!
//! It has 256 segments of 64-byte buckets, about 85% full, in huge pages. It prefetches both
//! buckets and then the record. Off x86-64 it has no prefetch or vector compare, and so is no
//! limit.

use anyhow::{Context, Result};
use memmap2::MmapMut;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::arch::{matching, prefetch};
use super::data::{self, Key};

const SEGMENTS: usize = 256;
const LINE: usize = 64;
const LANES: usize = 10;
/// Where a bucket's four-byte offsets begin; its tags come first.
const OFFSETS: usize = 14;
const LOAD: f64 = 0.85;
/// A byte for the key's length and one for the value's.
const HEADER: usize = 2;
const RECORD_LINES: usize = 3;

type Bucket = [u8; LINE];

pub struct Bare {
    /// Each segment's buckets, followed by its records.
    bytes: MmapMut,
    segments: Box<[Segment; SEGMENTS]>,
    seed: u64,
}

#[derive(Clone, Copy, Default)]
struct Segment {
    start: usize,
    buckets: usize,
}

impl Bare {
    /// Holds the entries numbered below `keys`.
    pub fn new(keys: u64) -> Result<Self> {
        let seed = fastrand::u64(..);
        let mut members = vec![Vec::new(); SEGMENTS];
        for id in 0..keys {
            let hash = xxh3_64_with_seed(Key::new(id).as_ref(), seed);
            members[segment_of(hash)].push((id, hash));
        }
        let (mut segments, mut image) = (Box::new([Segment::default(); SEGMENTS]), Vec::new());
        for (segment, members) in segments.iter_mut().zip(members) {
            // Even, so that a key's two buckets differ.
            let count = ((members.len() as f64 / LOAD) as usize / LANES + 1).next_multiple_of(2);
            let (mut buckets, mut records) = (vec![[0; LINE]; count], Vec::new());
            for (id, hash) in members {
                let offset = (count * LINE + records.len()) as u32;
                place(&mut buckets, hash, offset)
                    .context("too few keys to index; raise --entries")?;
                let (key, value) = (Key::new(id), data::value(id));
                records.extend([key.as_ref().len() as u8, value.len() as u8]);
                records.extend(key.as_ref());
                records.extend(value);
            }
            (segment.start, segment.buckets) = (image.len(), count);
            image.extend(buckets.as_flattened());
            image.extend(records);
            image.resize(image.len().next_multiple_of(LINE), 0);
        }
        let mut bytes = MmapMut::map_anon(image.len())?;
        // Only advice, as it is in ringbin.
        #[cfg(target_os = "linux")]
        let _ = bytes.advise(memmap2::Advice::HugePage);
        bytes.copy_from_slice(&image);
        Ok(Self {
            bytes,
            segments,
            seed,
        })
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let hash = xxh3_64_with_seed(key, self.seed);
        let Segment { start, buckets } = self.segments[segment_of(hash)];
        let (bytes, tag, first) = (
            &self.bytes[start..],
            tag_of(hash),
            scale(hash as u32, buckets),
        );
        let homes = [first, other_bucket(tag, first, buckets)];
        for home in homes {
            prefetch(bytes.as_ptr().wrapping_add(home * LINE));
        }
        for home in homes {
            let bucket = &bytes.as_chunks().0[home];
            let mut lanes = lanes(bucket, tag);
            while lanes != 0 {
                let record = &bytes[offset(bucket, lanes.trailing_zeros() as usize) as usize..];
                for line in 0..RECORD_LINES {
                    prefetch(record.as_ptr().wrapping_add(line * LINE));
                }
                let (stored, rest) = record[HEADER..].split_at(record[0].into());
                if same(stored, key) {
                    return Some(&rest[..record[1].into()]);
                }
                lanes &= lanes - 1;
            }
        }
        None
    }
}

/// Takes the first bucket unless it is full. If both are, entries give way to their other buckets.
fn place(buckets: &mut [Bucket], hash: u64, mut at: u32) -> Option<()> {
    const MOST_MOVES: usize = 10_000;

    let (count, mut tag) = (buckets.len(), tag_of(hash));
    let mut home = scale(hash as u32, count);
    for _ in 0..MOST_MOVES {
        let vacancy = |home: usize| {
            let vacant = lanes(&buckets[home], 0);
            (vacant != 0).then_some((home, vacant.trailing_zeros() as usize))
        };
        let (taken, lane) = vacancy(home)
            .or_else(|| vacancy(other_bucket(tag, home, count)))
            .unwrap_or_else(|| (home, fastrand::usize(..LANES)));
        let bucket = &mut buckets[taken];
        let displaced = (bucket[lane], offset(bucket, lane));
        bucket[lane] = tag;
        bucket[OFFSETS..].as_chunks_mut().0[lane] = at.to_ne_bytes();
        (tag, at) = displaced;
        if tag == 0 {
            return Some(());
        }
        home = other_bucket(tag, taken, count);
    }
    None
}

/// Compares by the two ends where they cover the key, as ringbin does.
#[inline]
fn same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && match a.len() {
            16..=32 => {
                (a.first_chunk::<16>() == b.first_chunk())
                    & (a.last_chunk::<16>() == b.last_chunk())
            }
            _ => a == b,
        }
}

#[inline]
fn lanes(bucket: &Bucket, tag: u8) -> u32 {
    matching(bucket, tag) & ((1 << LANES) - 1)
}

#[inline]
fn offset(bucket: &Bucket, lane: usize) -> u32 {
    u32::from_ne_bytes(bucket[OFFSETS..].as_chunks().0[lane])
}

#[inline]
fn segment_of(hash: u64) -> usize {
    (hash >> 40) as usize % SEGMENTS
}

/// Never zero, which marks a vacant slot.
#[inline]
fn tag_of(hash: u64) -> u8 {
    ((hash >> 32) as u8).max(1)
}

#[inline]
fn other_bucket(tag: u8, bucket: usize, count: usize) -> usize {
    let sum = scale(
        (u64::from(tag).wrapping_mul(data::GOLDEN) >> 32) as u32,
        count,
    ) | 1;
    sum + if sum < bucket { count } else { 0 } - bucket
}

#[inline]
fn scale(bits: u32, count: usize) -> usize {
    ((u64::from(bits) * count as u64) >> 32) as usize
}
