//! The hit-ratio curve, whose counts only grow between resizes.

use ringbin::{Cache, CurvePoint};

use super::setup::Setup;
use super::tally::Tally;

/// The last curve that one thread has seen while no resize was under way.
#[derive(Default)]
pub struct Curves {
    /// The resizes before it.
    resizes: u64,
    last: Vec<CurvePoint>,
}

impl Curves {
    /// Gives the new curve.
    pub fn check(&mut self, setup: Setup, cache: &Cache, tally: &Tally) -> &[CurvePoint] {
        let ended = tally.resizes.get();
        let curve = cache.hit_ratio_curve();
        assert_eq!(curve.len(), if setup.tracks_curve() { 5 } else { 0 });
        if tally.resizes_begun.get() != ended {
            return &[];
        }
        for (new, old) in (curve.iter().zip(&self.last)).filter(|_| self.resizes == ended) {
            let has_grown = new.hits >= old.hits && new.misses >= old.misses;
            assert!(
                has_grown && new.capacity == old.capacity,
                "{old:?} became {new:?}"
            );
        }
        (self.resizes, self.last) = (ended, curve);
        &self.last
    }

    /// No call may be under way.
    pub fn check_at_rest(&mut self, setup: Setup, cache: &Cache, tally: &Tally) {
        let curve = self.check(setup, cache, tally);
        if let Some(own) = curve.get(2) {
            let stats = cache.stats();
            assert_eq!(own.capacity, cache.capacity());
            assert!(own.hits <= stats.hits && own.misses <= stats.misses);
            assert!(
                curve
                    .iter()
                    .all(|it| it.hits + it.misses == own.hits + own.misses)
            );
        }
    }
}
