//! What a run covers.

use crate::contender::Contender;
use crate::stores::Workload;

/// The number of entries that the targets are stated for.
pub const STANDARD_ENTRIES: usize = 1_000_000;

#[derive(Debug)]
pub struct Settings {
    /// Everyone who is measured beside ringbin's default policy.
    pub rivals: Vec<Contender>,
    pub workloads: Vec<Workload>,
    pub threads: Vec<usize>,
    pub rounds: usize,
    pub entries: usize,
    /// The bytes that `pauses` and `waits` use in place of their own capacities.
    pub capacity: Option<usize>,
    /// Whether those two sections measure ringbin with its default use of huge pages.
    pub huge_pages: bool,
    /// Whether a section may shorten its turns.
    pub quick: bool,
}

impl Settings {
    /// ringbin's default policy, then the rivals that `keep` accepts.
    pub fn lineup(&self, keep: impl Fn(Contender) -> bool) -> Vec<Contender> {
        let rivals = self.rivals.iter().copied().filter(|&rival| keep(rival));
        [Contender::RINGBIN].into_iter().chain(rivals).collect()
    }

    /// Those of `workloads` that were asked for.
    pub fn chosen(&self, workloads: &[Workload]) -> Vec<Workload> {
        workloads
            .iter()
            .copied()
            .filter(|workload| self.workloads.contains(workload))
            .collect()
    }

    /// Shrinks or grows a standard size along with `entries`.
    pub fn scaled(&self, standard: usize) -> usize {
        (standard as f64 * self.entries as f64 / STANDARD_ENTRIES as f64) as usize
    }
}
