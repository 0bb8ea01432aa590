//! Which calls the miniatures need to see. Every call asks, so the answer takes no lock and no write.
//!
//! A key is in the sample if its name is below a *bar*. The bar is the same for all small entries. A large
//! entry would be too much of a miniature, so its bar rises with its size, and it stands for that many
//! fewer entries. Only the holder of the tracker's lock changes anything here.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};

use crate::store::{Hash, STUB_KEY};

const NAME_BITS: u32 = STUB_KEY as u32 * u8::BITS;

/// The bar that every name is below.
pub const ALL: u64 = 1 << NAME_BITS;

/// The tables have a row for each this many bytes of the miniatures, which is about eight stubs.
const ROW_BYTES: usize = 320;

/// The keys that a row holds.
const CELLS: usize = 4;

/// A key as the miniatures know it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Name(u64);

impl Name {
    #[inline]
    pub fn of(hash: Hash) -> Self {
        Self(hash.prefix(NAME_BITS))
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self((bytes.iter()).fold(0, |name, &byte| name << u8::BITS | u64::from(byte)))
    }

    pub fn to_bytes(self) -> [u8; STUB_KEY] {
        *self.0.to_be_bytes().last_chunk().expect("a short name")
    }

    #[inline]
    pub fn is_below(self, bar: u64) -> bool {
        self.0 < bar
    }

    /// Chooses among `count` places.
    #[inline]
    pub fn place(self, count: usize) -> usize {
        (usize::from(self.0 as u16) * count) >> u16::BITS
    }

    /// Never zero, which is an empty cell.
    #[inline]
    fn fingerprint(self) -> u16 {
        (self.0 ^ self.0 >> u16::BITS) as u16 | 1
    }
}

#[repr(C)]
pub struct Sample {
    /// That of small entries. It only falls.
    bar: AtomicU64,
    /// The bar for each byte of a large entry.
    slope: u64,
    /// At least the highest bar that an entry has. Once many names are below that, it is [`ALL`], since a
    /// branch that goes either way costs more than to look in `large`.
    highest: AtomicU64,
    /// The latest keys that were in the sample only by their size. A miss does not know the size.
    large: Box<[AtomicU64]>,
    /// The marks of keys that have just been seen. A key is hot once it has been marked twice in a period.
    marks: Box<[AtomicU16]>,
    /// Part of every mark, so that they all lapse when it changes.
    period: AtomicU16,
}

impl Sample {
    /// The memory of its tables, where the miniatures have `bytes`.
    pub fn bytes(bytes: usize) -> usize {
        bytes / ROW_BYTES * CELLS * 2 * size_of::<u16>()
    }

    pub fn new(bar: u64, slope: u64, bytes: usize) -> Self {
        let rows = bytes / ROW_BYTES;
        Self {
            bar: bar.into(),
            slope,
            highest: bar.into(),
            large: (0..rows).map(|_| 0.into()).collect(),
            marks: (0..rows * CELLS).map(|_| 0.into()).collect(),
            period: 0.into(),
        }
    }

    /// After so many newer ones, it may begin to forget the key of a large entry.
    pub fn memory(&self) -> usize {
        self.large.len() / 2
    }

    #[inline]
    pub fn bar(&self) -> u64 {
        self.bar.load(Relaxed)
    }

    pub fn lower_to(&self, bar: u64) {
        self.bar.store(bar, Relaxed);
        // The miniatures are about to show all their keys again.
        self.highest.store(bar, Relaxed);
    }

    /// The bar of an entry of `size`, which may be above [`ALL`].
    #[inline]
    pub fn bar_for(&self, size: usize) -> u64 {
        self.bar().max((size as u64).wrapping_mul(self.slope))
    }

    /// Whether an entry of `size` is in the sample.
    #[inline]
    pub fn takes(&self, name: Name, size: usize) -> bool {
        name.is_below(self.bar_for(size))
    }

    /// Whether a miniature may have a key whose size is not known.
    #[inline(always)]
    pub fn may_have(&self, name: Name) -> bool {
        let is_listed = || {
            let row = self.large[name.place(self.large.len())].load(Relaxed);
            // Whether any of the four cells of the difference is zero.
            const ONES: u64 = 0x0001_0001_0001_0001;
            let difference = row ^ (u64::from(name.fingerprint()) * ONES);
            difference.wrapping_sub(ONES) & !difference & ONES << 15 != 0
        };
        name.is_below(self.highest.load(Relaxed)) && (name.is_below(self.bar()) || is_listed())
    }

    /// If an entry of `size` is in the sample, remembers it, and gives the share of it that a miniature
    /// is to take.
    pub fn admit(&self, name: Name, size: usize) -> Option<f64> {
        let bar = Some(self.bar_for(size).min(ALL)).filter(|&bar| name.is_below(bar))?;
        if bar > self.highest.load(Relaxed) {
            let is_common = bar > self.bar().max(ALL / 32);
            let highest = if is_common { ALL } else { bar };
            self.highest.store(highest, Relaxed);
        }
        if !self.may_have(name) {
            let row = &self.large[name.place(self.large.len())];
            row.store(
                row.load(Relaxed) << u16::BITS | u64::from(name.fingerprint()),
                Relaxed,
            );
        }
        Some(self.bar() as f64 / bar as f64)
    }

    /// The cell of a key's mark, and its first mark in this period. The second is one more. They differ by
    /// whether the cache has it.
    #[inline]
    fn mark(&self, name: Name, is_held: bool) -> (&AtomicU16, u16) {
        let mark = name.fingerprint().wrapping_add(self.period.load(Relaxed)) & !1;
        (
            &self.marks[name.place(self.marks.len())],
            mark ^ u16::from(is_held) << 15,
        )
    }

    /// Whether the miniatures have just seen enough of a key.
    #[inline]
    pub fn is_hot(&self, name: Name, is_held: bool) -> bool {
        let (cell, mark) = self.mark(name, is_held);
        cell.load(Relaxed) == mark + 1
    }

    /// The miniatures have seen a key. After a second time, more teach them little.
    pub fn warm(&self, name: Name, is_held: bool) {
        let (cell, mark) = self.mark(name, is_held);
        cell.store(mark + u16::from(cell.load(Relaxed) & !1 == mark), Relaxed);
    }

    pub fn cool(&self, name: Name) {
        if self.is_hot(name, true) {
            self.mark(name, true).0.store(0, Relaxed);
        }
    }

    pub fn cool_all(&self) {
        self.period.fetch_add(0x9e36, Relaxed);
    }
}
