//! From a cache to a file, a segment at a time.

use std::fs::File;
use std::io;
use std::path::Path;

use super::error::SnapshotError;
use super::file::{self, Replacement};
use super::format::{Entry, MAX_RUNS};
use super::time::{Now, wall_clock};
use super::writer::Writer;
use crate::cache::{Cache, RANKS, SegmentCopy};

impl Cache {
    /// Writes the entries to a file for [`restore`](Self::restore), and gives their number.
    ///
    /// Other threads can keep using the cache. The save copies one segment at a time, as
    /// [`iter`](Self::iter) does, and holds no lock while it writes. It does not count as a use of
    /// any entry.
    ///
    /// The new file takes the place of any earlier one only when it is whole and on the disk, so a
    /// crash or a full disk loses nothing. On Unix only its owner may read it. A symbolic link is
    /// followed. If several saves to one path overlap, the file is that of the last one to finish.
    ///
    /// The new file is first written as `.ringbin-<16 hex digits>.tmp` in the same folder. A save
    /// that fails removes this temporary file. If the process is killed during a save, the next
    /// save removes the file, provided that the file system supports locks.
    ///
    /// If the process may not read the folder, it can neither list nor sync it. In such a folder a
    /// leftover temporary file stays, and a power cut just after a save may bring back the earlier
    /// snapshot.
    ///
    /// # Errors
    ///
    /// Fails if the path leads to something other than a regular file, if it names a file
    /// descriptor (such as `/dev/fd/3`), or if the system refuses a write.
    ///
    /// ```
    /// # let path = std::env::temp_dir().join(format!("ringbin-save-{}", std::process::id()));
    /// let cache = ringbin::Cache::new(1 << 20)?;
    /// cache.insert_many([("a", "1"), ("b", "2")])?;
    /// assert_eq!(cache.save(&path)?, 2);
    /// # std::fs::remove_file(path)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<usize, SnapshotError> {
        save(self, path.as_ref())
    }
}

fn save(cache: &Cache, path: &Path) -> Result<usize, SnapshotError> {
    if file::is_special(path) {
        return Err(SnapshotError::NotAFile { path: path.into() });
    }
    let attempt = || {
        let replacement = Replacement::begin(path)?;
        let entries = write(cache, replacement.file())?;
        replacement.commit()?;
        Ok(entries as usize)
    };
    attempt().map_err(|cause| SnapshotError::Write {
        path: path.into(),
        cause,
    })
}

fn write(cache: &Cache, file: &File) -> io::Result<u64> {
    let (segments, saved_at) = (cache.segments(), wall_clock());
    let mut writer = Writer::new(file, saved_at);
    // A run is one segment, unless there are more segments than a file may have runs.
    let mut run = Vec::new();
    run.resize_with(segments.div_ceil(MAX_RUNS), SegmentCopy::default);

    for first in (0..segments).step_by(run.len()) {
        for (number, copy) in (first..).zip(&mut run) {
            cache.copy_segment(number, copy)?;
        }
        let now = Now::new(cache.clock().now_if_started(), saved_at);
        for rank in 0..RANKS {
            for copy in &mut run {
                write_rank(copy, rank, now, &mut writer)?;
            }
        }
    }
    writer.finish()
}

fn write_rank(
    copy: &mut SegmentCopy,
    rank: usize,
    now: Now,
    writer: &mut Writer,
) -> io::Result<()> {
    let mut left = copy.bytes[rank];
    while left > 0 {
        let record = copy.records.pop().expect("bytes that are not yet taken");
        left -= record.len();
        if !record.is_expired(now.own) {
            let entry = Entry {
                key: record.key,
                value: record.value,
                expiry: record.expiry().translate(now.own, now.wall),
                refresh: (now.wall)
                    .after_any(record.refresh().own().and_then(|it| now.own.until(it))),
            };
            writer.push(rank as u8, entry)?;
        }
    }
    Ok(())
}
