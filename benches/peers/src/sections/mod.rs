//! The parts of a run. Each prints its figures, and fills its markers in the docs if it has any.

mod calls;
mod curve;
mod footprint;
mod hits;
mod large;
mod latency;
mod later;
mod lifetimes;
mod memory;
mod pauses;
mod policies;
mod shapes;
mod sizes;
mod speed;
mod traffic;
mod typed;
mod waits;

use anyhow::Result;
use clap::ValueEnum;
use indicatif::ProgressBar;

use crate::report::{PERFORMANCE_PAGE, Report};
use crate::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Section {
    /// The calls that programs write, beside quick_cache alone
    Calls,
    /// Misses, overwrites, loads and a time to idle, and the cost of the hit-ratio curve
    Traffic,
    /// Structs in `Typed`, beside an `Arc` of each in quick_cache and moka
    Typed,
    /// Reads and writes a second, at a million entries
    Speed,
    /// The same at ten million
    Many,
    /// Values of 1 KiB to 1 MiB, beside quick_cache alone
    Large,
    /// Other lengths of keys and values, other options and other calls, beside quick_cache alone
    Shapes,
    /// A small cache, a hot key, and huge pages off
    Cases,
    /// The 99.9th percentile and the worst call
    Latency,
    /// The slowest inserts through a fill and changes of size, beside quick_cache and moka
    Pauses,
    /// How long work on the whole cache keeps another thread's call waiting
    Waits,
    /// Bytes of overhead an entry
    Footprint,
    /// Hit ratio on the traces, at equal entry counts
    Hits,
    /// Hit ratio on the longer traces, at equal resident memory
    Memory,
    /// Hit ratio on the traces that have sizes, in equal memory
    Sizes,
    /// Hit ratio on the traces with mixed lifetimes, in equal memory
    Lifetimes,
    /// Hit ratio for writes that are read later, where no read inserts
    Later,
    /// ringbin's policies beside each other
    Policies,
    /// The estimates of `hit_ratio_curve`, against real caches on the traces
    Curve,
}

impl Section {
    /// Its name on the command line and in its markers.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn page(self) -> &'static str {
        match self {
            Self::Policies => "policies.md",
            Self::Curve => "sizing.md",
            _ => PERFORMANCE_PAGE,
        }
    }

    pub fn needs_traces(self) -> bool {
        matches!(
            self,
            Self::Hits
                | Self::Memory
                | Self::Sizes
                | Self::Lifetimes
                | Self::Policies
                | Self::Curve
        )
    }

    pub fn run(self, settings: &Settings, progress: &ProgressBar) -> Result<Report> {
        match self {
            Self::Calls => calls::run(settings, progress),
            Self::Traffic => traffic::run(settings, progress),
            Self::Typed => typed::run(settings, progress),
            Self::Speed => speed::standard(settings, progress),
            Self::Many => speed::many(settings, progress),
            Self::Large => large::run(settings, progress),
            Self::Shapes => shapes::run(settings, progress),
            Self::Cases => speed::cases(settings, progress),
            Self::Latency => latency::run(settings, progress),
            Self::Pauses => pauses::run(settings, progress),
            Self::Waits => waits::run(settings, progress),
            Self::Footprint => footprint::run(settings, progress),
            Self::Hits => hits::run(settings, progress),
            Self::Memory => memory::run(settings, progress),
            Self::Sizes => sizes::run(settings, progress),
            Self::Lifetimes => lifetimes::run(settings, progress),
            Self::Later => later::run(settings, progress),
            Self::Curve => curve::run(progress),
            Self::Policies => policies::run(settings, progress),
        }
    }
}
