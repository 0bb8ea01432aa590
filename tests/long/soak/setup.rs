//! The kinds of cache that each policy is soaked in.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ringbin::{Builder, Cache};

use super::NOISE;
use super::tally::Tally;
use super::truth::{self, Truth};
use super::worker::THREADS;
use crate::common::*;

/// Each takes the cache down paths of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// A listener, and the curve.
    Listening,
    /// Limits that evict in batches, and a time to idle.
    Limited,
    /// Values of megabytes, and the default options.
    Large,
    /// Values of megabytes, under limits that many segments share. It has a time to live and the curve.
    Capped,
    /// Values of megabytes, a time to idle, and the curve.
    Idling,
    /// No large value ever, so each segment keeps its equal part of the memory.
    Small,
}

impl Setup {
    pub const ALL: [Self; 6] = [
        Self::Listening,
        Self::Limited,
        Self::Large,
        Self::Capped,
        Self::Idling,
        Self::Small,
    ];

    /// The cache starts with the first, and is resized to each.
    pub fn capacities(self) -> [usize; 4] {
        match self {
            Self::Listening | Self::Limited => [4 * MIB, MIB, 8 * MIB, 3 * MIB + 12_345],
            Self::Large | Self::Capped | Self::Idling => {
                [24 * MIB, 32 * MIB, 64 * MIB, 40 * MIB + 12_345]
            }
            Self::Small => [MIB, MIB / 2, 4 * MIB, 2 * MIB + 12_345],
        }
    }

    /// A length that fits in each of the capacities.
    pub fn longest_value(self) -> usize {
        match self {
            Self::Listening | Self::Limited => 100_000,
            Self::Large | Self::Capped | Self::Idling => 3_000_000,
            Self::Small => 2_000,
        }
    }

    /// The memory that may come on top of the capacity while no call is under way.
    pub fn allowance(self) -> usize {
        match self {
            // A thread keeps its buffer for a while, and one call may displace a whole segment.
            Self::Listening => NOISE + THREADS * MIB,
            _ => NOISE,
        }
    }

    pub fn time_to_idle(self) -> Option<Duration> {
        matches!(self, Self::Limited | Self::Idling).then_some(ms(3_000))
    }

    pub fn tracks_curve(self) -> bool {
        matches!(self, Self::Listening | Self::Capped | Self::Idling)
    }

    /// The most entries, and the most payload.
    pub fn limits(self) -> Option<(usize, usize)> {
        match self {
            Self::Limited => Some((30_000, 3 * MIB)),
            // Few entries, so that small values reach the one limit as large values do the other.
            Self::Capped => Some((1_000, 26 * MIB)),
            _ => None,
        }
    }

    pub fn build(self, builder: Builder, truth: &Arc<Truth>, tally: &Arc<Tally>) -> Arc<Cache> {
        let (truth, handle) = (truth.clone(), Handle::default());
        let mut builder = (builder.clock(move || truth.now()))
            .refresh_ahead(ms(500))
            .track_curve(self.tracks_curve());
        if let Some(span) = self.time_to_idle() {
            builder = builder.time_to_idle(span);
        }
        if let Some((entries, payload)) = self.limits() {
            builder = builder.max_entries(entries).max_payload(payload);
        }
        handle.build(match self {
            Self::Listening => {
                let (tally, handle) = (tally.clone(), handle.clone());
                builder.segments(8).on_removal(move |key, value, cause| {
                    truth::stamp_of(key, value);
                    if tally.heard[cause as usize].fetch_add(1, Relaxed) % 64 == 0 {
                        handle.cache().contains_key(key);
                    }
                })
            }
            Self::Limited => builder.segments(2).evict_to(0.95),
            Self::Capped => builder.segments(16).time_to_live(ms(2_000)),
            Self::Large | Self::Idling | Self::Small => builder,
        })
    }
}
