//! What a save does to the file system, when all goes well and when it does not.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{env, fs, panic, thread};

use ringbin::{Cache, SnapshotError};

use super::support::*;

/// Tells a test that it is the child process, and where to save.
const CHILD: &str = "RINGBIN_CHILD_SAVES_TO";

/// Runs the calling test again in a child process, after the shell commands in `setup`.
fn child(setup: &str, path: &Path) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{setup} exec \"$@\""), "sh"]);
    command.arg(env::current_exe().unwrap());
    command.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
    command.env(CHILD, path).stdin(Stdio::piped());
    command
}

#[track_caller]
fn assert_passed(child: &Output) {
    let [out, err] = [&child.stdout, &child.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(out.contains("ok. 1 passed"), "{out}{err}");
}

/// A cache that runs `pause` halfway through its next save, which reads the clock for each segment.
fn pausing(pause: impl Fn() + Send + Sync + 'static) -> Cache {
    let readings_left = Arc::new(AtomicIsize::new(0));
    let left = readings_left.clone();
    let clock = move || {
        if left.fetch_sub(1, Relaxed) == 1 {
            pause();
        }
        Duration::ZERO
    };
    let cache = Cache::builder(4 * MIB).clock(clock).build().unwrap();
    fill(&cache, 9_999, 100);
    cache.insert_with_ttl("timed", "", HOUR).unwrap();
    readings_left.store(cache.segments() as isize / 2, Relaxed);
    cache
}

/// The sizes of the other files in the snapshot's folder.
fn litter(scratch: &Scratch) -> Vec<u64> {
    let files = fs::read_dir(&scratch.folder).unwrap().map(Result::unwrap);
    let others = files.filter(|file| file.path() != scratch.path);
    others.map(|file| file.metadata().unwrap().len()).collect()
}

fn entries_in(path: &Path) -> usize {
    Cache::new(4 * MIB).unwrap().restore(path).unwrap().entries
}

/// A report that follows `source` would otherwise say it twice.
#[test]
fn the_systems_error_is_given_once() {
    let (cache, scratch) = (filled(MIB, 1, 1), Scratch::new());
    cache.save(&scratch.path).unwrap();
    let below_a_file = scratch.path.join("snapshot");
    let too_long = scratch.path.with_file_name("n".repeat(5_000));
    let errors = [
        cache.save(below_a_file).unwrap_err(),
        cache.restore(too_long).unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("os error"), "{error}");
        assert!(std::error::Error::source(&error).is_none());
    }
}

#[test]
fn a_save_killed_halfway_leaves_the_earlier_snapshot_and_the_next_tidies_up() {
    if let Some(path) = env::var_os(CHILD) {
        let cache = pausing(|| {
            println!("halfway");
            io::stdin().lines().next();
        });
        return drop(cache.save(path));
    }
    let scratch = Scratch::with(&filled(MIB, 10, 10));
    let earlier = scratch.bytes();
    let mut command = child("", &scratch.path);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let paused = lines.any(|line| line.unwrap().ends_with("halfway"));
    child.kill().unwrap();
    child.wait().unwrap();

    assert!(paused && scratch.bytes() == earlier);
    assert!(matches!(litter(&scratch)[..], [100_000..900_000]));
    filled(MIB, 20, 10).save(&scratch.path).unwrap();
    assert_eq!((entries_in(&scratch.path), litter(&scratch)), (20, vec![]));
}

#[test]
fn a_save_that_runs_out_of_room_leaves_the_earlier_snapshot_and_no_litter() {
    if let Some(path) = env::var_os(CHILD) {
        let error = filled(4 * MIB, 10_000, 100).save(path).unwrap_err();
        return println!("{error}");
    }
    let scratch = Scratch::with(&filled(MIB, 10, 10));
    let earlier = scratch.bytes();
    let mut command = child("trap '' XFSZ; ulimit -f 400;", &scratch.path);
    let said = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(said.contains("raise the limit on file sizes"), "{said}");
    assert!(scratch.bytes() == earlier && litter(&scratch).is_empty());
}

#[test]
fn a_panic_during_a_save_leaves_no_litter() {
    let (cache, scratch) = (pausing(|| panic!("the clock")), Scratch::new());
    assert!(panic::catch_unwind(|| cache.save(&scratch.path)).is_err());
    assert!(!scratch.path.exists() && litter(&scratch).is_empty());
}

#[test]
fn a_save_under_way_is_not_swept_up_by_another_and_the_last_to_finish_stays() {
    let scratch = Scratch::new();
    let path = scratch.path.clone();
    let slow = pausing(move || assert_eq!(filled(MIB, 5, 5).save(&path).unwrap(), 5));
    slow.save(&scratch.path).unwrap();
    assert_eq!(entries_in(&scratch.path), 10_000);
    assert!(litter(&scratch).is_empty());
}

#[test]
fn saves_that_race_always_leave_one_whole_snapshot() {
    let scratch = Scratch::new();
    thread::scope(|scope| {
        for count in [100, 200, 300, 400] {
            let (cache, path) = (filled(MIB, count, 50), &scratch.path);
            scope.spawn(move || {
                for _ in 0..10 {
                    assert_eq!(cache.save(path).unwrap(), count as usize);
                    assert!(matches!(entries_in(path), 100 | 200 | 300 | 400));
                }
            });
        }
    });
    assert!(litter(&scratch).is_empty());
}

#[test]
fn files_that_only_resemble_litter_stay() {
    let scratch = Scratch::new();
    for name in [".ringbin-notes.tmp", "cache.snapshot.tmp", ".ringbin-1.tmp"] {
        fs::write(scratch.folder.path().join(name), "x").unwrap();
    }
    filled(MIB, 1, 1).save(&scratch.path).unwrap();
    assert_eq!(litter(&scratch), [1, 1, 1]);
}

#[test]
fn only_the_owner_may_read_it_even_in_the_place_of_a_public_file() {
    let scratch = Scratch::new();
    fs::write(&scratch.path, "").unwrap();
    fs::set_permissions(&scratch.path, PermissionsExt::from_mode(0o666)).unwrap();
    filled(MIB, 1, 1).save(&scratch.path).unwrap();
    let mode = scratch.path.metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_folder_or_a_pipe_is_refused_at_once_and_left_alone() {
    let (cache, scratch) = (filled(MIB, 1, 1), Scratch::new());
    let made = Command::new("mkfifo").arg(&scratch.path).status();
    assert!(made.unwrap().success());
    for path in [scratch.folder.path(), &scratch.path] {
        for error in [cache.save(path).err(), cache.restore(path).err()] {
            assert!(matches!(error, Some(SnapshotError::NotAFile { .. })));
        }
    }
    assert!(scratch.path.metadata().unwrap().file_type().is_fifo());
}

#[test]
fn a_symbolic_link_is_followed_and_stays_a_link() {
    let scratch = Scratch::new();
    let volume = scratch.folder.path().join("volume");
    fs::create_dir(&volume).unwrap();
    symlink("volume/real", &scratch.path).unwrap();
    for count in [1, 2] {
        filled(MIB, count, 1).save(&scratch.path).unwrap();
        assert!(scratch.path.is_symlink());
        assert_eq!(entries_in(&volume.join("real")), count as usize);
        assert_eq!(entries_in(&scratch.path), count as usize);
    }
}

#[test]
fn a_path_that_leads_nowhere_is_an_error_that_leaves_nothing() {
    let (cache, scratch) = (filled(MIB, 1, 1), Scratch::new());
    symlink(&scratch.path, &scratch.path).unwrap();
    let inside = |name| scratch.folder.path().join(name);
    for path in [scratch.path.clone(), inside("new/"), "".into()] {
        assert!(matches!(
            cache.save(&path),
            Err(SnapshotError::Write { .. })
        ));
        assert!(cache.restore(&path).is_err());
    }
    let error = cache.save(inside("absent/file")).unwrap_err();
    assert!(error.to_string().contains("create its folder"));
    let SnapshotError::Write { cause, .. } = error else {
        panic!("{error}");
    };
    assert!(cause.kind() == ErrorKind::NotFound && litter(&scratch).is_empty());
}

#[test]
fn the_longest_file_name_will_do() {
    let scratch = Scratch::new();
    let path = scratch.folder.path().join("n".repeat(255));
    filled(MIB, 3, 1).save(&path).unwrap();
    assert_eq!(entries_in(&path), 3);
}

#[test]
fn a_path_that_ends_in_a_dot_names_no_file() {
    let (cache, scratch) = (filled(MIB, 1, 1), Scratch::new());
    fs::write(&scratch.path, "kept").unwrap();
    for path in [&scratch.path, &scratch.folder.path().join("absent")] {
        let outcome = cache.save(path.join("."));
        assert!(matches!(outcome, Err(SnapshotError::Write { .. })));
    }
    assert!(scratch.bytes() == b"kept" && litter(&scratch).is_empty());
}

/// A rename would leave the descriptor with the old file, or make a file named "… (deleted)".
#[test]
#[cfg(target_os = "linux")]
fn the_path_of_a_descriptor_is_refused_and_nothing_is_written() {
    use std::os::fd::AsRawFd;

    let (cache, scratch, links) = (filled(MIB, 1, 1), Scratch::new(), Scratch::new());
    fs::write(&scratch.path, "kept").unwrap();
    let named = fs::File::open(&scratch.path).unwrap();
    let nameless = tempfile::tempfile_in(&scratch.folder).unwrap();
    for number in [named.as_raw_fd(), nameless.as_raw_fd()] {
        let paths = ["/dev/fd", "/proc/self/fd"].map(|it| Path::new(it).join(number.to_string()));
        // As `/dev/stdout` is.
        let link = links.folder.path().join(number.to_string());
        symlink(&paths[1], &link).unwrap();
        for path in paths.into_iter().chain([link]) {
            let error = cache.save(path).unwrap_err();
            assert!(error.to_string().contains("file's own path"), "{error}");
        }
    }
    assert!(scratch.bytes() == b"kept" && litter(&scratch).is_empty());

    let folder = fs::File::open(&links.folder).unwrap();
    let through_a_folder = format!("/dev/fd/{}/cache.snapshot", folder.as_raw_fd());
    cache.save(through_a_folder).unwrap();
    assert_eq!(entries_in(&links.path), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn a_folder_that_may_be_written_but_not_read_will_do() {
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::process::CommandExt;

    const NOBODY: u32 = 65_534;
    if let Some(path) = env::var_os(CHILD) {
        let listing = fs::read_dir(Path::new(&path).parent().unwrap());
        assert_eq!(listing.unwrap_err().kind(), ErrorKind::PermissionDenied);
        return assert_eq!(filled(MIB, 3, 1).save(path).unwrap(), 3);
    }
    let scratch = Scratch::new();
    // By this name, another user needs no access to the folders that the program is in.
    let mut command = Command::new("/proc/self/exe");
    command.args([thread::current().name().unwrap(), "--exact"]);
    // Root may read any folder.
    if fs::metadata(&scratch.folder).unwrap().uid() == 0 {
        command.uid(NOBODY).gid(NOBODY);
    }
    let allow = |mode| fs::set_permissions(&scratch.folder, PermissionsExt::from_mode(mode));
    allow(0o333).unwrap();
    let output = command.env(CHILD, &scratch.path).output();
    allow(0o700).unwrap();
    assert_passed(&output.unwrap());
    assert_eq!((entries_in(&scratch.path), litter(&scratch)), (3, vec![]));
}

#[test]
fn a_save_that_runs_out_of_descriptors_leaves_the_earlier_snapshot() {
    if let Some(path) = env::var_os(CHILD) {
        let (cache, path) = (filled(MIB, 20, 10), Path::new(&path));
        let mut held: Vec<_> = std::iter::from_fn(|| fs::File::open("/dev/null").ok()).collect();
        let earlier = path.metadata().unwrap().len();
        while let Err(error) = cache.save(path) {
            assert_eq!(path.metadata().unwrap().len(), earlier, "{error}");
            held.pop().unwrap();
        }
        return;
    }
    let scratch = Scratch::with(&filled(MIB, 10, 10));
    assert_passed(&child("ulimit -n 64;", &scratch.path).output().unwrap());
    assert_eq!((entries_in(&scratch.path), litter(&scratch)), (20, vec![]));
}
