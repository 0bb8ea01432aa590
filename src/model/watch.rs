//! What a run keeps track of beside the entries: refreshes that have failed, and the curve.

use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;

use super::life::{Due, Life, after};
use super::op::Op;
use super::setup::Setup;
use crate::{Cache, CurvePoint, Stats};

pub struct Watch {
    window: Option<Duration>,
    /// Each key whose refresh has failed, when it may be tried again, and the time that its value goes by.
    pauses: Vec<(Bytes, u128, Option<u128>)>,
    tracks_curve: bool,
    /// The statistics at the last resize, and the latest curve since then.
    start: Stats,
    curve: Vec<CurvePoint>,
}

impl Watch {
    pub fn new(setup: &Setup) -> Self {
        Self {
            window: setup.refresh_window,
            pauses: Vec::new(),
            tracks_curve: setup.tracks_curve,
            start: Stats::default(),
            curve: Vec::new(),
        }
    }

    /// `cache` has just performed `op`.
    pub fn see(&mut self, op: &Op, cache: &Cache) {
        match op {
            Op::Clear => self.pauses.clear(),
            Op::Resize(capacity) if cache.capacity() == *capacity => {
                self.start = cache.stats();
                self.curve.clear();
            }
            _ => {}
        }
    }

    pub fn pause(&mut self, key: &Bytes, life: Life, now: u128) {
        let pause = match life.refresh {
            Due::At(time) => {
                let window = life
                    .deadline
                    .map_or(u128::MAX, |it| it.saturating_sub(time));
                Duration::from_millis(window.min(600_000) as u64) / 10
            }
            _ => self.window.expect("a window") / 10,
        };
        let until = after(now, Some(pause)).expect("a pause");
        self.pauses.retain(|pause| now < pause.1);
        self.pauses.push((key.clone(), until, life.refreshed_by()));
    }

    /// How many refreshes a hit on `key` may begin.
    pub fn refreshes(&self, key: &Bytes, life: Life, now: u128) -> RangeInclusive<usize> {
        let mut lasting = self.pauses.iter().filter(|pause| now < pause.1);
        // Another key's pause may hold this one back, if their hashes are equal or many are waiting.
        let is_free = lasting.clone().next().is_none();
        let is_due = match life.refresh {
            Due::InWindow => life.ends_within(self.window, now),
            Due::Never => false,
            Due::At(time) => time <= now,
        };
        let may = is_due && !lasting.any(|pause| pause.0 == key && pause.2 == life.refreshed_by());
        usize::from(may && is_free)..=usize::from(may)
    }

    /// Panics if a count has fallen, or the points do not cover the reads since the last resize.
    pub fn check_curve(&mut self, cache: &Cache) {
        let curve = cache.hit_ratio_curve();
        assert_eq!(curve.len(), if self.tracks_curve { 5 } else { 0 });
        if let Some(own) = curve.get(2) {
            let (stats, start) = (cache.stats(), self.start);
            let (hits, misses) = (stats.hits - start.hits, stats.misses - start.misses);
            assert_eq!(own.capacity, cache.capacity());
            assert_eq!((own.hits, own.misses), (hits, misses));
            assert!(curve.iter().all(|it| it.hits + it.misses == hits + misses));
        }
        for (new, old) in curve.iter().zip(&self.curve) {
            assert!(new.hits >= old.hits && new.misses >= old.misses);
        }
        self.curve = curve;
    }
}
