//! From a checked file to a cache.

use std::cell::LazyCell;
use std::path::Path;

use super::error::SnapshotError;
use super::format::Wall;
use super::reader::{Block, Reader};
use super::time::Now;
use crate::cache::{Cache, RestoreOutcome};
use crate::time::{Expiry, Refresh, Time};

/// What [`Cache::restore`] did with a snapshot's entries. The counts add up to the number saved.
///
/// ```
/// # use ringbin::Cache;
/// # let path = std::env::temp_dir().join(format!("ringbin-restored-{}", std::process::id()));
/// let large = Cache::new(1 << 20)?;
/// large.insert("short", [0; 10])?;
/// large.insert("long", [0; 50_000])?;
/// large.save(&path)?;
///
/// let restored = Cache::new(64 << 10)?.restore(&path)?;
/// assert_eq!((restored.entries, restored.too_large), (1, 1));
/// # std::fs::remove_file(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The entries that were stored. If the cache is too small for them all, this includes those
    /// that were then evicted to make room for hotter ones.
    pub entries: usize,
    /// The entries that were left out because a deadline had passed.
    pub expired: usize,
    /// The entries that were left out because they are larger than [`Cache::max_entry_size`].
    pub too_large: usize,
    /// The entries that were left out because the cache had their keys already.
    pub present: usize,
}

impl Restored {
    #[inline]
    fn count(&mut self, outcome: RestoreOutcome) {
        *match outcome {
            RestoreOutcome::Stored => &mut self.entries,
            RestoreOutcome::Expired => &mut self.expired,
            RestoreOutcome::TooLarge => &mut self.too_large,
            RestoreOutcome::Present => &mut self.present,
        } += 1;
    }
}

impl Cache {
    /// Adds the entries of a file that [`save`](Self::save) wrote.
    ///
    /// The two caches may differ in any option. If this one is too small, it keeps the hottest
    /// entries, as the saving cache's policy ranked them.
    ///
    /// A key that is already in the cache keeps its value, which is taken to be newer. A key that
    /// is absent gets the snapshot's value, even if it was removed a moment ago, so restore before
    /// you serve writes.
    ///
    /// Entries keep the deadlines that they had, and the time since the save counts against them. One
    /// that had none gets this cache's [time to live](crate::Builder::time_to_live), as on an insert.
    /// Its [time to idle](crate::Builder::time_to_idle) applies to them all.
    ///
    /// # Errors
    ///
    /// Fails if the file is missing, unreadable, truncated, damaged, not a snapshot or in a later
    /// format. The whole file is checked first, so an error leaves the cache unchanged. The one
    /// exception is [`SnapshotError::Interrupted`].
    ///
    /// ```
    /// # use ringbin::Cache;
    /// # let path = std::env::temp_dir().join(format!("ringbin-restore-{}", std::process::id()));
    /// let before = Cache::new(1 << 20)?;
    /// before.insert("user:7", "Ada")?;
    /// before.save(&path)?;
    ///
    /// let after = Cache::new(8 << 20)?;
    /// assert_eq!(after.restore(&path)?.entries, 1);
    /// assert_eq!(after.get("user:7").unwrap(), "Ada");
    /// # std::fs::remove_file(path)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn restore(&self, path: impl AsRef<Path>) -> Result<Restored, SnapshotError> {
        restore(self, path.as_ref())
    }
}

fn restore(cache: &Cache, path: &Path) -> Result<Restored, SnapshotError> {
    let max_entry = cache.max_entry_size();
    let mut reader = Reader::open(path)?;
    #[cfg(feature = "serde")]
    let mut bare_keys = crate::typed::BareKeys::new(cache);
    #[cfg(feature = "serde")]
    let has_twin = &mut |key: &[u8]| bare_keys.is_superseded(key);
    #[cfg(not(feature = "serde"))]
    let has_twin = |_: &[u8]| false;
    let is_present = &mut |key: &[u8]| has_twin(key) || cache.contains_key(key);
    let mut superseded = superseded(cache, &mut reader, max_entry, is_present)?;

    let (saved_at, mut restored) = (reader.saved_at, Restored::default());
    let mut skipped = 0;
    reader.coldest_first(max_entry, |block| {
        // Entries without deadlines cost no reading of the clock.
        let now = LazyCell::new(|| Now::new(cache.clock().now(), saved_at));
        let expiry = |saved: Expiry<Wall>| match saved {
            Expiry::NEVER => Expiry::NEVER,
            _ => saved.translate(now.wall, now.own),
        };
        match block {
            Block::Entries(entries) => {
                let records = entries.filter_map(|entry| {
                    let skip = (superseded.next() == Some(true)) | has_twin(entry.key);
                    skipped += usize::from(skip);
                    let refresh = match entry.refresh {
                        Time::NEVER => Refresh::DEFAULT,
                        time => Refresh::at(now.own.after_any(now.wall.until(time))),
                    };
                    (!skip).then(|| (entry.key, entry.value, expiry(entry.expiry), refresh))
                });
                cache.restore_many(records, |outcome| restored.count(outcome));
            }
            Block::Oversized(saved) => restored.count(match expiry(saved) {
                timed if timed != Expiry::NEVER && timed.due() <= now.own => {
                    RestoreOutcome::Expired
                }
                _ => RestoreOutcome::TooLarge,
            }),
        }
    })?;
    restored.present += skipped;
    Ok(restored)
}

/// Says of each entry in turn whether the cache has its key now, at a cost of one bit.
///
/// Asking later would be too late: restoring may evict a newer value, and then meet the older.
fn superseded(
    cache: &Cache,
    reader: &mut Reader,
    max_entry: usize,
    is_present: &mut dyn FnMut(&[u8]) -> bool,
) -> Result<impl Iterator<Item = bool> + use<>, SnapshotError> {
    const WORD: usize = u64::BITS as usize;
    let (mut words, mut count) = (Vec::<u64>::new(), 0);
    if !cache.is_empty() {
        reader.coldest_first(max_entry, |block| {
            let Block::Entries(entries) = block else {
                return;
            };
            for entry in entries {
                if is_present(entry.key) {
                    words.resize(count / WORD + 1, 0);
                    words[count / WORD] |= 1 << (count % WORD);
                }
                count += 1;
            }
        })?;
    }
    Ok((0..words.len() * WORD).map(move |n| words[n / WORD] >> (n % WORD) & 1 == 1))
}
