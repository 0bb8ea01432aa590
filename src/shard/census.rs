//! What each segment holds and since when, for writers that must choose one to evict from.
//!
//! Time here is the number of bytes that have been written to the cache. Each of a segment's queues
//! has a *date*: about when its next victim joined it. No entry keeps such a time, so the date is
//! estimated. When one of a queue's `n` entries leaves, it moves an even step towards the time when the
//! newest joined. That is exact for a queue of one or two, and close for any other.
//!
//! All of it is a little stale, so that writers seldom touch the lines that they share.

use std::collections::TryReserveError;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use crate::policy::Measure;
use crate::segment::Segment;
use crate::store::{Queue, Store, Usage};

/// Dates are revised when one part in this many of a segment's shorter queue has come or gone. That is
/// finer than the dates of two segments need to be told apart, and it spares most writes a report.
const DATE_PART: usize = 16;

/// The totals and the time hear of a queue when it has changed by one part in this many. The errors of
/// many segments cancel out, and every report takes the totals' line from all other writers.
const TOTALS_PART: usize = 8;

/// About what an entry takes beyond its size, so that a queue of empty entries does not look empty.
const OVERHEAD: usize = 16;

/// Added to the date of a queue whose next victim is protected, so that it gives after all others.
const PROTECTED: u64 = 1 << 62;

/// The date of a queue with no entries, which is later than any other.
const EMPTY: u64 = u64::MAX;

struct Row {
    dates: [AtomicU64; 2],
    has_spare: AtomicBool,
}

#[derive(Default)]
struct Totals {
    /// Whether anything has been evicted since the cache was empty.
    has_evicted: AtomicBool,
    now: AtomicU64,
    /// By queue, then by measure.
    held: [[AtomicUsize; 2]; 2],
    /// The segments that have pages to spare.
    with_spare: AtomicU32,
}

/// What the census last heard from one segment.
#[derive(Default)]
pub struct Report {
    /// Each queue's entries and [turns](Store::turns) when it was dated.
    dated: [(u32, u32); 2],
    /// About when each queue's newest entry joined it.
    newest: [u64; 2],
    /// Each queue's part of the totals.
    held: [Usage; 2],
    /// Bytes written since then.
    written: usize,
    /// The segment's weight when it was dated, and how much more may change before it is dated again.
    weight: usize,
    slack: isize,
    /// Its bytes in the rings when it last said whether it has pages to spare.
    pub live: u32,
    /// Whether each queue's date has been held against another segment's since it was revised.
    pub has_compared: [bool; 2],
}

impl Report {
    /// Counts the write of an entry of `size`, and says whether that is too little to change a date.
    #[inline(always)]
    pub fn count_write(&mut self, size: usize) -> bool {
        self.written += size + OVERHEAD;
        self.slack -= (size + OVERHEAD) as isize;
        self.slack >= 0
    }

    #[inline(always)]
    pub fn is_stale(&self, store: &Store) -> bool {
        self.slack < self.weight.abs_diff(store.weight()) as isize
    }

    #[inline]
    fn has_drifted(&self, store: &Store) -> bool {
        let has_drifted = |queue: Queue| {
            let held = self.held[queue as usize].payload;
            held.abs_diff(charge(store.usage_of(queue)).payload) > held / TOTALS_PART
        };
        has_drifted(Queue::Probation)
            || has_drifted(Queue::Main)
            || self.written > (self.held[0].payload + self.held[1].payload) / TOTALS_PART
    }
}

#[inline]
fn charge(usage: Usage) -> Usage {
    let payload = usage.payload + usage.entries * OVERHEAD;
    Usage { payload, ..usage }
}

/// Aligned, so that a change here takes no line from the readers of the cache's settings.
#[repr(align(64))]
pub struct Census {
    rows: Box<[Row]>,
    totals: Totals,
}

impl Census {
    /// The memory that it takes for each segment.
    pub const EACH: usize = size_of::<Row>();

    pub fn new(segments: usize) -> Result<Self, TryReserveError> {
        let mut rows = Vec::new();
        rows.try_reserve_exact(segments)?;
        rows.resize_with(segments, || Row {
            dates: [EMPTY; 2].map(AtomicU64::new),
            has_spare: AtomicBool::new(false),
        });
        let (rows, totals) = (rows.into(), Totals::default());
        Ok(Self { rows, totals })
    }

    /// Hears from segment `number`, whose lock is held.
    pub fn update(&self, number: usize, segment: &mut Segment, report: &mut Report) {
        let standing = PROTECTED * u64::from(segment.watch_next_victim());
        let store = segment.store();
        if report.has_drifted(store) {
            self.update_totals(store, report);
        }
        let (now, mut shortest) = (self.totals.now.load(Relaxed), None);
        for queue in Queue::BOTH {
            let present = (store.usage_of(queue).entries as u32, store.turns(queue));
            let bytes = charge(store.usage_of(queue)).payload;
            shortest = shortest
                .filter(|&it| it < bytes || bytes == 0)
                .or((bytes > 0).then_some(bytes));
            let (entries, turns) = std::mem::replace(&mut report.dated[queue as usize], present);
            if (entries, turns) == present && queue == Queue::Main && segment.has_queues() {
                continue;
            }
            let (turns, newest) = (
                present.1.wrapping_sub(turns),
                &mut report.newest[queue as usize],
            );
            let cell = &self.rows[number].dates[queue as usize];
            let old = cell.load(Relaxed);
            let kept = old & !PROTECTED;
            let estimate = match turns {
                _ if present.0 == 0 => EMPTY,
                _ if turns >= entries => now,
                0 => kept,
                _ => kept + newest.saturating_sub(kept) / u64::from(entries - 1) * u64::from(turns),
            };
            if estimate | standing != old {
                cell.store(estimate | standing, Relaxed);
            }
            if present.0 > entries.saturating_sub(turns) {
                *newest = now;
            }
        }
        // Any newcomer would change a protected victim.
        let slack = shortest.filter(|_| standing == 0).unwrap_or(0) / DATE_PART;
        (report.weight, report.slack) = (store.weight(), slack as isize);
    }

    #[inline(never)]
    fn update_totals(&self, store: &Store, report: &mut Report) {
        (self.totals.now).fetch_add(std::mem::take(&mut report.written) as u64, Relaxed);
        for (queue, held) in Queue::BOTH.into_iter().zip(&mut report.held) {
            let old = std::mem::replace(held, charge(store.usage_of(queue)));
            for measure in Measure::BOTH {
                let change = measure.of(*held).wrapping_sub(measure.of(old));
                if change != 0 {
                    self.totals.held[queue as usize][measure as usize].fetch_add(change, Relaxed);
                }
            }
        }
    }

    /// What all segments have in `queue`. Bytes include about what the entries cost beyond their size.
    #[inline]
    pub fn held(&self, queue: Queue, measure: Measure) -> usize {
        self.totals.held[queue as usize][measure as usize].load(Relaxed)
    }

    /// Whether nothing has been evicted since the cache was empty.
    #[inline]
    pub fn is_filling(&self) -> bool {
        !self.totals.has_evicted.load(Relaxed)
    }

    pub fn set_filling(&self, is_filling: bool) {
        if self.is_filling() != is_filling {
            self.totals.has_evicted.store(!is_filling, Relaxed);
        }
    }

    /// The segment with the oldest date, of the first `sample` from `first` on that have any in `queue`. A
    /// writer's `own` segment is taken instead, unless that one's is clearly older.
    #[inline]
    pub fn oldest(
        &self,
        queue: Queue,
        own: Option<usize>,
        first: usize,
        sample: usize,
    ) -> Option<usize> {
        let own = own.filter(|&own| self.date(own, queue) < PROTECTED);
        let (mut oldest, mut left) = (
            (EMPTY, 0),
            sample + usize::from(own.is_none() && sample == 1),
        );
        for number in self.from(first) {
            let date = self.date(number, queue);
            oldest = std::hint::select_unpredictable(date < oldest.0, (date, number), oldest);
            left -= usize::from(date < PROTECTED);
            if left == 0 {
                break;
            }
        }
        let rival = (oldest.0 != EMPTY).then_some(oldest.1)?;
        own.filter(|&own| !self.is_clearly_older(rival, own, queue))
            .or(Some(rival))
    }

    /// Whether the next victim of `rival` has waited a quarter longer than that of `own`.
    #[inline]
    pub fn is_clearly_older(&self, rival: usize, own: usize, queue: Queue) -> bool {
        let age = self.age(own, queue);
        self.age(rival, queue) > age + age / 4
    }

    /// How long the next victim of a segment's `queue` has waited.
    #[inline]
    fn age(&self, number: usize, queue: Queue) -> u64 {
        (self.totals.now.load(Relaxed)).saturating_sub(self.date(number, queue))
    }

    #[inline]
    fn date(&self, number: usize, queue: Queue) -> u64 {
        self.rows[number].dates[queue as usize].load(Relaxed)
    }

    /// Every segment's number, beginning with `first` and wrapping round.
    pub fn from(&self, first: usize) -> impl Iterator<Item = usize> + use<> {
        let count = self.rows.len();
        (0..count).map(move |step| first.wrapping_add(step) & (count - 1))
    }

    /// To be called with that segment's lock held.
    pub fn set_has_spare(&self, number: usize, has_spare: bool) {
        if self.rows[number].has_spare.load(Relaxed) != has_spare {
            self.rows[number].has_spare.store(has_spare, Relaxed);
            let change = if has_spare { 1 } else { u32::MAX };
            self.totals.with_spare.fetch_add(change, Relaxed);
        }
    }

    #[inline]
    pub fn any_has_spare(&self) -> bool {
        self.totals.with_spare.load(Relaxed) > 0
    }

    /// The first segment from `first` on that has pages to spare.
    pub fn with_spare(&self, first: usize) -> Option<usize> {
        let has_spare = |&at: &usize| self.rows[at].has_spare.load(Relaxed);
        self.any_has_spare()
            .then(|| self.from(first).find(has_spare))?
    }
}
