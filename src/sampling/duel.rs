//! Whether main should take in unread entries, going by a miniature that does and one that does not.
//!
//! Opening flushes main, so a wrong opening costs more than a late one. The open miniature must therefore
//! lead by more than chance explains, and by a margin. It may have that in either of two ways: it saves a
//! fair part of the misses, or else the shut one has next to no hits of its own to lose.

/// The cachefuls over which old lookups fade.
const MEMORY: f64 = 2.0;

/// The margin, as a share of the shut miniature's misses, and of the lookups that only one has hit. With
/// less, a burst of recency costs a trace of disk blocks five points.
const MARGIN: (f64, f64) = (0.07, 0.5);

/// The rate for each margin of further lead.
const GAIN: f64 = 2.0;

/// The load has changed once the open miniature has won nothing for this many times as long as usual, and
/// for at least a cacheful.
const PATIENCE: f64 = 8.0;

/// All counts are of the lookups that the sample stands for.
#[derive(Clone, Copy, Default)]
pub struct Duel {
    /// Those that only the open miniature has hit, less those that only the shut one has.
    lead: f64,
    variance: f64,
    disputed: f64,
    misses: f64,
    /// The cachefuls for which it will yet wait for the open miniature's next win.
    wait: f64,
    /// The share of unread entries that main should take in.
    pub rate: f64,
}

impl Duel {
    /// Counts so many `lookups` by who has found the key.
    pub fn count(&mut self, [shut, open]: [bool; 2], lookups: f64) {
        self.misses += lookups * f64::from(!shut);
        if shut != open {
            self.lead += if open { lookups } else { -lookups };
            self.variance += lookups * lookups;
            self.disputed += lookups;
        }
        if open && !shut {
            let usual = MEMORY * self.variance / (self.disputed * self.disputed);
            self.wait = (PATIENCE * usual).max(1.0);
        }
    }

    /// The chance that a cache which follows this has found a key.
    pub fn hits(&self, [shut, open]: [bool; 2]) -> f64 {
        f64::from(shut) + self.rate * (f64::from(open) - f64::from(shut))
    }

    /// Moves on by so many `cachefuls` of new entries. Says whether the load that opened main has ended.
    pub fn advance(&mut self, cachefuls: f64) -> bool {
        self.wait -= cachefuls;
        if self.wait < 0.0 && self.rate > 0.0 {
            *self = Self::default();
            return true;
        }
        let kept = (-cachefuls / MEMORY).exp();
        self.lead *= kept;
        self.variance *= kept * kept;
        self.disputed *= kept;
        self.misses *= kept;
        let sure = self.lead - self.variance.sqrt();
        let margin = (self.misses * MARGIN.0).min(self.disputed * MARGIN.1);
        self.rate = match sure > margin && self.wait >= 0.0 {
            true => (GAIN * (sure / margin - 1.0)).min(1.0),
            false => 0.0,
        };
        false
    }
}
