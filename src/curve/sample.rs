//! Which calls the miniatures need to see. Every call asks, so the answer takes no lock and no write.
//!
//! A key is in the sample if its name is below a *bar*. The bar is the same for all small entries. A large
//! entry would be too much of a miniature, so its bar rises with its size, and it stands for that many
//! fewer entries. Only the holder of the tracker's lock changes anything here.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::store::{Hash, STUB_KEY};

const NAME_BITS: u32 = STUB_KEY as u32 * u8::BITS;

/// The bar that every name is below.
pub const ALL: u64 = 1 << NAME_BITS;

/// The hot keys that can be passed over at once. Few are hot enough to matter.
const HOT: usize = 64;

/// Rows of four fingerprints, for about twice the large entries that the largest miniature holds.
const ROWS: usize = 1024;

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
        self.0 as usize % count
    }

    /// Never zero, which is an empty cell.
    #[inline]
    fn fingerprint(self) -> u16 {
        ((self.0 / ROWS as u64) as u16).max(1)
    }
}

pub struct Sample {
    /// That of small entries. It only falls.
    bar: AtomicU64,
    /// The bar for each byte of a large entry.
    slope: AtomicU64,
    /// The highest bar that an entry has had.
    highest: AtomicU64,
    /// Keys that the miniatures have just seen enough of.
    hot: [AtomicU64; HOT],
    /// The latest keys that were in the sample only by their size. A miss does not know the size.
    large: [AtomicU64; ROWS],
}

impl Sample {
    pub fn new() -> Self {
        Self {
            bar: AtomicU64::new(0),
            slope: AtomicU64::new(0),
            highest: AtomicU64::new(0),
            hot: [const { AtomicU64::new(ALL) }; HOT],
            large: [const { AtomicU64::new(0) }; ROWS],
        }
    }

    pub fn restart(&self, bar: u64, slope: u64) {
        self.bar.store(bar, Relaxed);
        self.slope.store(slope, Relaxed);
        self.highest.store(0, Relaxed);
        self.cool_all();
    }

    #[inline]
    pub fn bar(&self) -> u64 {
        self.bar.load(Relaxed)
    }

    pub fn lower_to(&self, bar: u64) {
        self.bar.store(bar, Relaxed);
    }

    /// The bar of an entry of `size`, which may be above [`ALL`].
    #[inline]
    pub fn bar_for(&self, size: usize) -> u64 {
        self.bar()
            .max((size as u64).saturating_mul(self.slope.load(Relaxed)))
    }

    /// Whether an entry of `size` is in the sample.
    #[inline]
    pub fn takes(&self, name: Name, size: usize) -> bool {
        name.is_below(self.bar_for(size))
    }

    /// Whether a miniature may have a key whose size is not known.
    #[inline]
    pub fn may_have(&self, name: Name) -> bool {
        name.is_below(self.bar())
            || (name.is_below(self.highest.load(Relaxed))
                && self.row(name).contains(&name.fingerprint()))
    }

    #[inline]
    fn row(&self, name: Name) -> [u16; 4] {
        let row = self.large[name.place(ROWS)].load(Relaxed);
        std::array::from_fn(|at| (row >> (at as u32 * u16::BITS)) as u16)
    }

    /// If an entry of `size` is in the sample, remembers it, and gives the share of it that a miniature
    /// is to take.
    pub fn admit(&self, name: Name, size: usize) -> Option<f64> {
        let bar = Some(self.bar_for(size).min(ALL)).filter(|&bar| name.is_below(bar))?;
        if bar > self.highest.load(Relaxed) {
            self.highest.store(bar, Relaxed);
        }
        if !self.may_have(name) {
            let row = &self.large[name.place(ROWS)];
            row.store(
                row.load(Relaxed) << u16::BITS | u64::from(name.fingerprint()),
                Relaxed,
            );
        }
        Some(self.bar() as f64 / bar as f64)
    }

    #[inline]
    pub fn is_hot(&self, name: Name) -> bool {
        self.hot[name.place(HOT)].load(Relaxed) == name.0
    }

    pub fn set_hot(&self, name: Name) {
        self.hot[name.place(HOT)].store(name.0, Relaxed);
    }

    pub fn cool(&self, name: Name) {
        if self.is_hot(name) {
            self.hot[name.place(HOT)].store(ALL, Relaxed);
        }
    }

    pub fn cool_all(&self) {
        let hot = self.hot.iter().filter(|it| it.load(Relaxed) != ALL);
        hot.for_each(|it| it.store(ALL, Relaxed));
    }
}
