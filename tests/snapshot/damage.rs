//! Files that must be refused, with the cache left as it was.

use std::fs;
use std::path::PathBuf;
use std::sync::Once;
use std::time::Duration;

use ringbin::SnapshotError::{self, *};
use ringbin::{Cache, Policy};

use super::memory::within;
use super::spec::{self, Block};
use super::support::*;

/// A cache that every file must leave alone.
struct Target {
    cache: Cache,
    scratch: Scratch,
}

impl Target {
    fn new() -> Self {
        // One segment, so that its largest entry is far above the allowance for allocations.
        let cache = Cache::builder(8 * MIB).segments(1).build().unwrap();
        cache.insert("mine", "").unwrap();
        let scratch = Scratch::new();
        Self { cache, scratch }
    }

    #[track_caller]
    fn refuse(&self, file: &[u8]) -> SnapshotError {
        let before = self.cache.stats();
        let error = within(96 * KIB, || self.scratch.restore(file, &self.cache)).unwrap_err();
        assert_eq!(self.cache.stats(), before);
        assert!(error.to_string().contains("cache.snapshot"), "{error}");
        error
    }
}

/// Several runs, with blocks of one entry and of more, with deadlines and without.
fn sample() -> Vec<u8> {
    let cache = Cache::builder(MIB)
        .segments(2)
        .hash_seed(1)
        .build()
        .unwrap();
    fill(&cache, 20, 3);
    cache.insert_with_ttl("timed", [7; 300], HOUR).unwrap();
    Scratch::with(&cache).bytes()
}

#[test]
fn a_file_cut_at_any_offset_is_truncated() {
    let (target, file) = (Target::new(), sample());
    for cut in 0..file.len() {
        let error = target.refuse(&file[..cut]);
        assert!(matches!(error, Truncated { len, .. } if len == cut as u64));
    }
}

#[test]
fn a_flip_of_any_bit_is_found_and_placed() {
    let (target, mut file) = (Target::new(), sample());
    let starts = spec::boundaries(&file);
    for (at, bit) in (0..file.len()).flat_map(|at| (0..8).map(move |bit| (at, 1 << bit))) {
        let part = starts.iter().rfind(|&&start| start <= at).unwrap_or(&0);
        file[at] ^= bit;
        match (at, target.refuse(&file)) {
            (..8, Foreign { .. }) | (8..12, Newer { .. }) => {}
            (8.., Damaged { offset, .. }) => assert_eq!(offset, *part as u64),
            (_, error) => panic!("at {at}: {error}"),
        }
        file[at] ^= bit;
    }
}

#[test]
fn damage_anywhere_in_a_long_entry_is_found() {
    let cache = Cache::builder(MIB).segments(1).build().unwrap();
    fill(&cache, 1, 300 * KIB);
    let (target, mut file) = (Target::new(), Scratch::with(&cache).bytes());
    for at in (spec::HEADER..file.len()).rev().step_by(9_973) {
        file[at] ^= 1;
        assert!(matches!(target.refuse(&file), Damaged { .. }));
        file[at] ^= 1;
    }
}

#[test]
fn an_inflated_length_is_refused_even_under_a_good_checksum() {
    let target = Target::new();
    let plain = || spec::block(0, spec::entry(b"key", b"value", None, None));
    // Enough bytes after the lie that many lengths stay inside the file.
    let padding = || spec::block(0, spec::entry(b"", &[0; 300 * KIB], None, None));
    let lengths = (4..64).flat_map(|bits| [1 << bits, u64::MAX >> (63 - bits)]);
    for len in lengths {
        let entry = |first, second| [spec::varint(first), spec::varint(second), vec![0; 8]];
        for lie in [
            Block { len, ..plain() },
            spec::block(0, entry(len << 2 | 64, 0).concat()),
            spec::block(0, entry(0, len).concat()),
            spec::block(0, entry(len, len).concat()),
        ] {
            let error = target.refuse(&spec::file(0, 3, [plain(), lie, padding()]));
            assert!(matches!(error, Damaged { offset: 71, .. }), "{error}");
        }
        let error = target.refuse(&spec::file(0, len, [plain()]));
        assert!(matches!(error, Damaged { offset: 0, .. }));
    }
}

#[test]
fn blocks_that_break_the_rules_are_refused_even_under_a_good_checksum() {
    let (target, half) = (Target::new(), spec::entry(b"", &[0; 40_000], None, None));
    let (empty, long_and_shared, short_of_a_deadline) = (vec![], half.repeat(2), vec![1, 0, 9]);
    for (entries, body) in [(0, empty), (2, long_and_shared), (1, short_of_a_deadline)] {
        let error = target.refuse(&spec::file(0, entries, [spec::block(0, body)]));
        assert!(matches!(error, Damaged { offset: 44, .. }));
    }
}

#[test]
fn blocks_out_of_place_and_bytes_after_the_end_are_damage() {
    let (target, file) = (Target::new(), sample());
    let at = spec::boundaries(&file);
    let (first, second) = (&file[at[1]..at[2]], &file[at[2]..at[3]]);
    let swapped = [&file[..at[1]], second, first, &file[at[3]..]].concat();
    for file in [swapped, file.repeat(2), [&file[..], b"\n"].concat()] {
        assert!(matches!(target.refuse(&file), Damaged { .. }));
    }
}

#[test]
fn missing_foreign_and_newer_files_each_have_their_own_error() {
    let target = Target::new();
    let missing = target.cache.restore(&target.scratch.path);
    assert!(matches!(missing, Err(Missing { .. })));
    for file in [&b"{}"[..], b"\x89PNG\r\n\x1a\n", &[0; 4_096]] {
        assert!(matches!(target.refuse(file), Foreign { .. }));
    }
    let newer = target.refuse(b"\x89ringbin\x03\0\0\0");
    assert!(matches!(newer, Newer { version: 3, .. }));
    assert!(newer.to_string().contains("upgrade"));
}

/// Restores 1,000 entries, and runs `meddle` on the file when 100 of them are in.
fn restore_while(meddle: fn(&PathBuf)) -> (Result<usize, SnapshotError>, Cache) {
    let scratch = Scratch::with(&filled(MIB, 1_000, 10));
    let (path, once) = (scratch.path.clone(), Once::new());
    let builder = Cache::builder(MIB).policy(Policy::Fifo).max_entries(100);
    let builder = builder.on_removal(move |_, _, _| once.call_once(|| meddle(&path)));
    let cache = builder.clock(|| Duration::ZERO).build().unwrap();
    (cache.restore(&scratch.path).map(|it| it.entries), cache)
}

#[test]
fn a_file_overwritten_after_its_check_yields_no_bad_entry() {
    let meddlers: [fn(&PathBuf); 3] = [
        |path| fs::write(path, "").unwrap(),
        |path| fs::write(path, vec![0xff; MIB]).unwrap(),
        |path| fs::write(path, Scratch::with(&filled(MIB, 1_000, 11)).bytes()).unwrap(),
    ];
    for meddle in meddlers {
        let (outcome, cache) = restore_while(meddle);
        assert!(matches!(outcome, Err(Interrupted { .. })));
        assert_eq!(cache.len(), 100);
        assert!(cache.iter().all(|it| it.value[..] == [it.key[3]; 10]));
    }
}

#[test]
fn a_save_to_the_same_path_does_not_disturb_a_restore() {
    let (outcome, _) = restore_while(|path| _ = filled(MIB, 1, 1).save(path).unwrap());
    assert_eq!(outcome.unwrap(), 1_000);
}
