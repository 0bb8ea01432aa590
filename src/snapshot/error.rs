//! Why a snapshot could not be saved or restored.

use std::error::Error;
use std::path::PathBuf;
use std::{fmt, io};

use super::format::VERSION;

/// Why a snapshot could not be saved or restored. The message names the file and the remedy.
///
/// ```
/// use ringbin::{Cache, SnapshotError};
///
/// let cache = Cache::new(1 << 20)?;
/// match cache.restore("no-such.snapshot") {
///     Ok(restored) => println!("{} entries restored", restored.entries),
///     Err(SnapshotError::Missing { .. }) => println!("first start"),
///     Err(error) => eprintln!("starting cold: {error}"),
/// }
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum SnapshotError {
    /// There is no file to restore, as on a first start.
    Missing {
        /// The path that was given.
        path: PathBuf,
    },
    /// The path leads to a folder, a pipe, a device or a socket, which is left alone.
    NotAFile {
        /// The path that was given.
        path: PathBuf,
    },
    /// The file does not begin as a snapshot does.
    Foreign {
        /// The path that was given.
        path: PathBuf,
    },
    /// The file is in a later format than this version of the library reads.
    Newer {
        /// The path that was given.
        path: PathBuf,
        /// The file's format version.
        version: u32,
    },
    /// The end of the file is missing.
    Truncated {
        /// The path that was given.
        path: PathBuf,
        /// The file's length in bytes.
        len: u64,
        /// The length that the file should have, or the length of a header if the header itself is
        /// cut short.
        expected: u64,
    },
    /// Part of the file fails its checksum, or breaks the format's rules.
    Damaged {
        /// The path that was given.
        path: PathBuf,
        /// The offset in the file at which the damaged part begins.
        offset: u64,
    },
    /// The file passed its check, and then was overwritten in place or could not be read again.
    ///
    /// This is the only error after which the cache may hold some of the file's entries. Each of
    /// those entries is valid.
    Interrupted {
        /// The path that was given.
        path: PathBuf,
        /// The error that occurred when the file was read again.
        cause: Box<SnapshotError>,
    },
    /// The system would not read the file.
    Read {
        /// The path that was given.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
    /// The system would not write the file. If the path held a complete snapshot before, it still
    /// holds one.
    Write {
        /// The path that was given.
        path: PathBuf,
        /// The system's error.
        cause: io::Error,
    },
}

/// The way out, when a file cannot be used.
const START_COLD: &str = "restore another copy, or start cold and save a new one";

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing { path } => write!(
                f,
                "there is no snapshot at {path:?}; check the path, or start cold and save one"
            ),
            Self::NotAFile { path } => write!(
                f,
                "{path:?} is a folder, pipe, device or socket; give the path of a regular file \
                 for the snapshot"
            ),
            Self::Foreign { path } => write!(
                f,
                "{path:?} is not a ringbin snapshot; give a file that Cache::save wrote, and undo \
                 any compression or conversion to text"
            ),
            Self::Newer { path, version } => write!(
                f,
                "the snapshot {path:?} is in format version {version}, and this ringbin reads up \
                 to version {VERSION}; upgrade ringbin, or start cold and save a new one"
            ),
            Self::Truncated {
                path,
                len,
                expected,
            } => write!(
                f,
                "the snapshot {path:?} is truncated: it has {len} bytes and needs {expected}; \
                 {START_COLD}"
            ),
            Self::Damaged { path, offset } => write!(
                f,
                "the snapshot {path:?} is damaged in the part that begins at byte {offset}; \
                 {START_COLD}"
            ),
            Self::Interrupted { path, .. } => write!(
                f,
                "the snapshot {path:?} changed or became unreadable after it was checked, so only \
                 part of it is restored; restore it again, and replace a snapshot by renaming \
                 rather than by writing over it"
            ),
            Self::Read { path, cause } => write!(
                f,
                "the snapshot {path:?} could not be read: {cause}; {}",
                match cause.kind() {
                    io::ErrorKind::PermissionDenied => "restore it as the user who saved it",
                    _ => "check the path and the disk, or start cold",
                }
            ),
            Self::Write { path, cause } => write!(
                f,
                "the snapshot {path:?} could not be saved: {cause}; {}",
                remedy_for_writing(cause)
            ),
        }
    }
}

fn remedy_for_writing(cause: &io::Error) -> &'static str {
    use io::ErrorKind::*;
    match cause.kind() {
        _ if cause.get_ref().is_some_and(|it| it.is::<Irreplaceable>()) => {
            "give the file's own path, not a descriptor's"
        }
        NotFound => "create its folder first",
        PermissionDenied | ReadOnlyFilesystem => "choose a folder that this process may write to",
        StorageFull | QuotaExceeded => "make room for a new snapshot beside the earlier one",
        FileTooLarge => "raise the limit on file sizes, or choose another file system",
        _ => "check the path and the disk, and save again",
    }
}

impl Error for SnapshotError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Interrupted { cause, .. } => Some(cause),
            // The system's error is in the message, and a report would say it twice.
            _ => None,
        }
    }
}

/// The cause of a refusal to save to a path such as `/dev/fd/3`.
#[derive(Debug)]
pub struct Irreplaceable;

impl fmt::Display for Irreplaceable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("it leads into /dev/fd or /proc, where no file can be replaced")
    }
}

impl Error for Irreplaceable {}
