//! Carrying the cache over a restart. These calls block, which is harmless while nothing is served.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use ringbin::{Cache, SnapshotError};

pub struct Snapshot {
    cache: Cache,
    path: PathBuf,
}

impl Snapshot {
    pub fn new(cache: Cache, path: PathBuf) -> Self {
        Self { cache, path }
    }

    /// Never fails, since a cold cache is only slower.
    pub fn restore(&self) {
        match self.cache.restore(&self.path) {
            Ok(restored) => {
                eprintln!("restored {} entries", restored.entries);
                // After a crash it would bring back pages that this run has purged.
                if let Err(error) = fs::remove_file(&self.path) {
                    eprintln!("cannot remove {:?}: {error}", self.path);
                }
            }
            Err(SnapshotError::Missing { .. }) => eprintln!("starting cold"),
            Err(error) => eprintln!("starting cold: {error}"),
        }
    }

    pub fn save(&self) -> Result<()> {
        let entries = self.cache.save(&self.path)?;
        eprintln!("saved {entries} entries");
        Ok(())
    }
}
