//! Replacing a file, so that its path holds the whole of the old one or of the new one.
//!
//! The new file is written under a name of its own in the same folder, and is locked meanwhile. A
//! lock ends with its process, so a file with such a name and no lock was left by a crash.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::error::Irreplaceable;

/// A temporary file's name is random hexadecimal digits between these.
const PREFIX: &str = ".ringbin-";
const SUFFIX: &str = ".tmp";
const DIGITS: usize = 16;

/// As many symbolic links as Linux follows.
const MAX_LINKS: usize = 40;

/// Tries at a temporary file. One fails only if another save sweeps it away before it is locked.
const TRIES: usize = 16;

/// Whether `path` leads to something that is not a regular file. Opening a pipe would block, and
/// renaming over a device would destroy it.
pub fn is_special(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| !found.is_file())
}

/// A file that will take another's place, or be removed when it is dropped.
pub struct Replacement {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
}

impl Replacement {
    pub fn begin(path: &Path) -> io::Result<Self> {
        // Absolute, so that it has a folder, and stays put if the working folder changes.
        let target = follow_links(absolute(path)?)?;
        let folder = folder_of(&target);
        sweep(folder);

        let mut options = File::options();
        options.write(true).create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        for _ in 0..TRIES {
            let random = RandomState::new().hash_one(std::process::id());
            let temporary = folder.join(format!("{PREFIX}{random:0DIGITS$x}{SUFFIX}"));
            let new = Self {
                file: options.open(&temporary)?,
                temporary,
                target: target.clone(),
            };
            // Where the file system has no locks, nothing is swept either.
            let contested = matches!(new.file.try_lock(), Err(TryLockError::WouldBlock));
            if !contested && new.temporary.try_exists()? {
                return Ok(new);
            }
        }
        Err(io::Error::other("its temporary files keep being removed"))
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        // First, so that a failure to open it leaves the earlier file in place.
        let folder = open_folder(folder_of(&self.target))?;
        fs::rename(&self.temporary, &self.target)?;
        // Without the folder, syncing the file is the next best: a journal then commits its name.
        match folder.as_ref().unwrap_or(&self.file).sync_all() {
            Err(e) if matches!(e.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
                Ok(())
            }
            outcome => outcome,
        }
    }
}

impl Drop for Replacement {
    /// After a commit there is nothing by this name.
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// The standard function drops a final `/.`, which would turn a folder's path into a file's.
fn absolute(path: &Path) -> io::Result<PathBuf> {
    let mut absolute = std::path::absolute(path)?;
    if path.as_os_str().as_encoded_bytes().ends_with(b"/.") {
        absolute.push("");
    }
    Ok(absolute)
}

/// Where a write to `path` would land, whether or not a file is there yet.
fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
    // The system goes first, since it refuses loops and links that are not to be trusted.
    path.try_exists()?;
    for _ in 0..MAX_LINKS {
        if lists_open_files(folder_of(&path)) {
            return Err(io::Error::new(ErrorKind::InvalidInput, Irreplaceable));
        }
        let Ok(link) = fs::read_link(&path) else {
            break;
        };
        path = folder_of(&path).join(link);
    }
    Ok(path)
}

/// A link in such a folder leads to an open file, and its text only describes that file. A new file
/// by that name would not be the one that is open.
fn lists_open_files(folder: &Path) -> bool {
    fs::canonicalize(folder).is_ok_and(|it| it.starts_with("/proc") || it == Path::new("/dev/fd"))
}

/// Removes what crashed saves have left in `folder`, as far as it can.
fn sweep(folder: &Path) {
    for found in fs::read_dir(folder).into_iter().flatten().flatten() {
        if is_temporary(&found.file_name())
            && found.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::options().write(true).open(found.path())
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(found.path());
        }
    }
}

fn is_temporary(name: &OsStr) -> bool {
    let digits = || name.to_str()?.strip_prefix(PREFIX)?.strip_suffix(SUFFIX);
    digits().is_some_and(|it| it.len() == DIGITS && it.bytes().all(|b| b.is_ascii_hexdigit()))
}

/// Opens `folder` to be synced, unless the system has no way to or the folder may not be read.
fn open_folder(folder: &Path) -> io::Result<Option<File>> {
    if !cfg!(unix) {
        return Ok(None);
    }
    match File::open(folder) {
        Err(e) if e.kind() == ErrorKind::PermissionDenied => Ok(None),
        outcome => outcome.map(Some),
    }
}
