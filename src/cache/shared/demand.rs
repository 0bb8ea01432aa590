//! How much of the cache each class should have, learned from a sample of its inserts.
//!
//! Amounts are parts of the whole cache, by whichever of the capacity and the limits an entry takes
//! most of. There are four rules, and none depends on the policy's own state:
//!
//! 1. **A key that returns brings its room with it.** It was evicted too soon, so its class gains
//!    what it takes, as ARC's lists do (Megiddo and Modha, FAST 2003). It gains less for a key that
//!    stayed away for longer than the class is large, and more for a small one.
//! 2. **Room that earns no hits goes to whoever writes.** So shares follow a load that is never
//!    read twice, while a scan in one class leaves the hot entries of another alone.
//! 3. **A share stays near what the class uses**, and above a part of what it writes.
//! 4. **A class too thin for its segments closes**, and its new entries go to the next.

use std::collections::TryReserveError;

use super::class::{ByClass, Class};
use crate::store::Hash;

/// The shares are reviewed this many times while one cache's worth is written.
const REVIEWS: f32 = 32.0;

/// Rule 1 values a hit at its entry's size to this power: 0 would count requests, and 1 bytes.
const BYTE_WEIGHT: f32 = 0.5;

/// The most that one return moves.
const MAX_STEP: f32 = 1.0 / 32.0;

/// Under rule 2, a hit earns the room of this many entries, which halves as this many caches' worth
/// is written.
const EARNINGS: f32 = 4.0;
const EARNINGS_HALF_LIFE: f32 = 16.0;

/// Under rule 3, how far a share may lead its use, and the part of its writes that it is sure of.
const LEAD: f32 = 1.0 / 16.0;
const FLOOR: f32 = 1.0 / 8.0;

/// Under rule 4, the entries that each segment should have for a class to open. It closes at half.
const OPEN_ENTRIES: f32 = 128.0;

/// What writes say of the present load halves as this many caches' worth is written.
const WRITES_HALF_LIFE: f32 = 0.25;

/// The ticks of a class's clock in one cache's worth of inserts.
const TICKS: f32 = (1 << 20) as f32;

/// A sampled key, and its class's clock when it was inserted.
#[derive(Clone, Copy, Default)]
struct Cell {
    key: u32,
    at: u32,
}

/// An insert of a key that was absent.
#[derive(Clone, Copy)]
pub struct Insert {
    pub hash: Hash,
    /// The class that its size is meant for, and the one that took it.
    pub meant_for: Class,
    pub class: Class,
    pub cost: f32,
}

/// What a class's segments are like now.
#[derive(Clone, Copy, Default)]
pub struct Survey {
    pub segments: usize,
    /// The least that is worth giving each.
    pub least: f32,
    pub used: f32,
    pub entries: f32,
    /// Hits ever.
    pub hits: u64,
}

#[derive(Clone, Copy, Default)]
struct Writes {
    cost: f32,
    entries: f32,
}

pub struct Demand {
    pub shares: ByClass<f32>,
    pub open: ByClass<bool>,
    /// Recent writes, by the class that they were meant for.
    writes: ByClass<Writes>,
    earned: ByClass<f32>,
    hits: ByClass<u64>,
    clocks: ByClass<u32>,
    /// Recent returns, and the sum of their worth.
    returns: (f32, f32),
    since_review: f32,
    resists_scans: bool,
    cells: Vec<Cell>,
}

impl Demand {
    pub const CELL: usize = size_of::<Cell>();

    /// It starts with everything in the small class.
    pub fn new(
        cells: usize,
        has_medium: bool,
        resists_scans: bool,
    ) -> Result<Self, TryReserveError> {
        let mut table = Vec::new();
        table.try_reserve_exact(cells)?;
        table.resize(cells, Cell::default());
        Ok(Self {
            shares: ByClass([1.0, 0.0, 0.0]),
            open: ByClass([true, has_medium, true]),
            writes: ByClass::default(),
            earned: ByClass::default(),
            hits: ByClass::default(),
            clocks: ByClass::default(),
            returns: (0.0, 0.0),
            since_review: 0.0,
            resists_scans,
            cells: table,
        })
    }

    /// An insert that costs less than this is sampled in proportion, and then stands for this much.
    /// So the table remembers about two caches' worth.
    pub fn grain(cells: usize) -> f32 {
        2.0 / cells as f32
    }

    /// Learns from a sampled insert, and says whether it is time for a [review](Self::review).
    pub fn record(&mut self, insert: Insert) -> bool {
        let Insert {
            hash, class, cost, ..
        } = insert;
        let weight = cost.max(Self::grain(self.cells.len()));
        self.writes[insert.meant_for].cost += weight;
        self.writes[insert.meant_for].entries += weight / cost;

        let at = self.clocks[class].wrapping_add((weight * TICKS) as u32);
        let (key, position) = (
            hash.high() << 2 | (class as u32 + 1),
            hash.bucket(self.cells.len()),
        );
        let old = std::mem::replace(&mut self.cells[position], Cell { key, at });
        self.clocks[class] = at;
        if old.key == key {
            self.on_return(class, cost, weight, at.wrapping_sub(old.at) as f32 / TICKS);
        }
        for other in Class::ALL {
            let idle = (self.shares[other] - self.earned[other]).max(0.0);
            self.transfer(other, class, idle * weight.min(1.0));
        }

        self.since_review += weight;
        self.since_review * REVIEWS >= 1.0
    }

    fn on_return(&mut self, class: Class, cost: f32, weight: f32, away: f32) {
        // For each byte, and relative to other returns, so that the pace is the same for any sizes.
        let worth = cost.powf(BYTE_WEIGHT - 1.0);
        self.returns = (self.returns.0 + weight, self.returns.1 + weight * worth);
        let worth = worth * self.returns.0 / self.returns.1;
        let step = weight * worth * (self.shares[class] / away).min(1.0);
        for other in Class::ALL {
            self.transfer(other, class, self.shares[other] * step.min(MAX_STEP));
        }
    }

    fn transfer(&mut self, from: Class, to: Class, amount: f32) {
        self.shares[from] -= amount;
        self.shares[to] += amount;
    }

    /// Applies the rules that depend on what the classes hold.
    pub fn review(&mut self, surveys: ByClass<Survey>) {
        let written = std::mem::take(&mut self.since_review);
        let fade = |half_life: f32| 0.5_f32.powf(written / half_life);
        let all_writes: f32 = self.writes.0.iter().map(|writes| writes.cost).sum();

        let (mut writes, mut inherited) = (Writes::default(), 0.0);
        for class in Class::ALL {
            let survey = surveys[class];
            let hits = survey
                .hits
                .wrapping_sub(std::mem::replace(&mut self.hits[class], survey.hits));
            if self.resists_scans {
                let earned = hits as f32 * EARNINGS * survey.used / survey.entries.max(1.0);
                let earned = self.earned[class] * fade(EARNINGS_HALF_LIFE) + earned;
                self.earned[class] = earned.min(2.0 * survey.used);
            }

            writes.cost += self.writes[class].cost;
            writes.entries += self.writes[class].entries;
            let (part, mean) = (
                writes.cost / all_writes,
                writes.cost / writes.entries.max(1.0),
            );
            let least = survey.segments as f32 * survey.least.max(OPEN_ENTRIES * mean);
            let share = self.shares[class].min(survey.used + LEAD) + inherited;
            let was_open = self.open[class];
            self.open[class] = match (class, was_open) {
                (Class::Large, _) => true,
                (_, true) => share.max(part) >= least / 2.0,
                (_, false) => survey.segments > 0 && part >= least,
            };
            if self.open[class] {
                let first = if was_open { 0.0 } else { least };
                self.shares[class] = share.max(part * FLOOR).max(first);
                (writes, inherited) = Default::default();
            } else {
                (self.shares[class], inherited) = (0.0, share);
            }
        }

        let sum: f32 = self.shares.0.iter().sum();
        self.shares.0.iter_mut().for_each(|share| *share /= sum);
        for writes in &mut self.writes.0 {
            writes.cost *= fade(WRITES_HALF_LIFE);
            writes.entries *= fade(WRITES_HALF_LIFE);
        }
        self.returns = (self.returns.0 * fade(1.0), self.returns.1 * fade(1.0));
    }
}
