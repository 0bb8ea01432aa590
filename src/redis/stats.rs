//! What a near cache has done with its servers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A near cache's counts since it connected, from [`NearCache::stats`](super::NearCache::stats).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct NearStats {
    /// Keys that a server has been asked for, and has answered.
    pub server_reads: u64,
    /// Keys that a server has said to be out of date, whether or not there was a local copy.
    pub invalidations: u64,
    /// Times that many copies were dropped at once, because a server was flushed, a connection was
    /// lost, or slots had moved.
    pub flushes: u64,
    /// Connections opened in the place of lost ones.
    pub reconnections: u64,
}

#[derive(Default)]
pub struct Counters {
    pub server_reads: AtomicU64,
    pub invalidations: AtomicU64,
    pub flushes: AtomicU64,
    pub reconnections: AtomicU64,
}

impl Counters {
    pub fn read(&self) -> NearStats {
        NearStats {
            server_reads: self.server_reads.load(Relaxed),
            invalidations: self.invalidations.load(Relaxed),
            flushes: self.flushes.load(Relaxed),
            reconnections: self.reconnections.load(Relaxed),
        }
    }
}
