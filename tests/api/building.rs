//! What builds, with how many segments, and what is said of what does not.

use std::error::Error;

use ringbin::{BuildError, Builder, Cache, InsertError, Iter, Stats};

use crate::common::*;

#[track_caller]
fn assert_refused(builder: Builder, phrases: &[&str]) {
    let message = builder.build().unwrap_err().to_string();
    for phrase in phrases {
        assert!(message.contains(phrase), "no {phrase:?} in {message:?}");
    }
}

#[test]
fn the_default_segment_count_halves_until_each_is_ample() {
    let segments = |builder: Builder| builder.build().unwrap().segments();
    let large = || Cache::builder(256 * MIB);
    assert_eq!(segments(large()), 256);
    assert_eq!(segments(Cache::builder(64 * MIB)), 256);
    assert_eq!(segments(Cache::builder(64 * MIB - 1)), 128);
    assert_eq!(segments(Cache::builder(512 * KIB - 1)), 1);
    assert_eq!(segments(large().max_entries(4_096)), 4);
    assert_eq!(segments(large().max_entries(4_095)), 2);
    assert_eq!(segments(large().max_entries(1)), 1);
    assert_eq!(segments(large().max_payload(MIB)), 8);
    assert_eq!(segments(large().max_payload(MIB - 1)), 4);
    assert_eq!(
        segments(Cache::builder(64 * MIB).max_entry_size(5 * MIB)),
        256
    );
    assert_eq!(segments(large().max_entry_size(32 * MIB)), 256);
    assert_eq!(segments(large().max_entry_size(33 * MIB)), 2);
    assert_eq!(segments(large().max_payload(MIB).max_entry_size(MIB)), 8);
    assert_eq!(segments(large().segments(1_024).max_entries(1_024)), 1_024);
}

#[test]
fn a_bad_option_is_named_with_its_remedy() {
    let small = || Cache::builder(MIB);
    assert_refused(small().segments(0), &["segments(0)", "power of two"]);
    assert_refused(small().segments(3), &["segments(3)", "power of two"]);
    assert_refused(small().segments(1 << 31), &["from 1 to"]);
    assert_refused(small().max_entries(0), &["max_entries(0)", "at least 1"]);
    assert_refused(small().max_payload(0), &["max_payload(0)", "at least 1"]);
    assert_refused(small().max_entry_size(0), &["max_entry_size(0)"]);
    for share in [0.0, -0.5, 1.01, f64::NAN, f64::INFINITY] {
        let option = format!("evict_to({share})");
        assert_refused(small().evict_to(share), &[&option, "at most 1"]);
    }
}

#[test]
fn options_that_contradict_each_other_are_refused() {
    let small = || Cache::builder(MIB);
    let fewer = "fewer segments";
    assert_refused(
        small().segments(8).max_entries(7),
        &["max_entries(7)", fewer],
    );
    assert_refused(
        small().segments(8).max_payload(7),
        &["max_payload(7)", fewer],
    );
    assert_refused(small().segments(4_096), &["4096", "1048576", fewer]);
    assert_refused(small().max_entry_size(MIB), &["raise the capacity"]);
    assert_refused(small().max_entry_size(usize::MAX), &["lower it"]);
    assert_refused(small().segments(8).max_entry_size(MIB / 4), &[fewer]);
    let above_payload = small().max_payload(10).max_entry_size(11);
    assert_refused(above_payload, &["max_entry_size(11)", "max_payload(10)"]);
}

#[test]
fn a_capacity_that_is_too_small_is_told_the_least_that_works() {
    for policy in policies() {
        for segments in [1, 16] {
            let sized = |capacity| builder(policy, capacity).segments(segments);
            let message = sized(0).build().unwrap_err().to_string();
            let (_, advice) = message.split_once("at least ").unwrap();
            let least: usize = advice.split(' ').next().unwrap().parse().unwrap();
            assert_refused(sized(least - 1), &["too small"]);

            let cache = sized(least).build().unwrap();
            insert_all(&cache, 0..2_000, 1);
            cache.insert("", vec![0; cache.max_entry_size()]).unwrap();
            assert_adds_up(&cache);
        }
    }
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn the_smallest_capacity_that_a_release_accepted_still_works() {
    let cache = Cache::new(2_512).unwrap();
    cache.insert("key", "value").unwrap();
}

#[test]
fn an_entry_may_be_two_fifths_of_the_capacity() {
    for capacity in [32 * KIB, MIB, 20 * MIB] {
        let size = capacity * 2 / 5;
        for builder in builders(capacity) {
            let cache = builder.max_entry_size(size).build().unwrap();
            cache.insert("", vec![0; size]).unwrap();
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn huge_capacities_work_or_are_refused() {
    const EDGE: usize = 1 << 32;
    let near_edge = [EDGE - 1, EDGE, EDGE + 1, EDGE + 4 * KIB, EDGE + MIB];
    for capacity in near_edge.into_iter().chain([1 << 62, usize::MAX]) {
        let single = builders(capacity).map(|builder| builder.segments(1));
        for builder in single.chain(builders(capacity)) {
            match builder.huge_pages(false).build() {
                Ok(cache) => {
                    insert_all(&cache, 0..1_000, 10);
                    assert!((0..1_000).all(|number| cache.contains_key(key(number))));
                }
                Err(error) => assert!(error.to_string().contains("lower the capacity"), "{error}"),
            }
        }
    }
    let one_segment = Cache::builder(2 * EDGE).segments(1);
    assert_refused(one_segment, &["too large", "more segments"]);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn no_remedy_is_offered_that_cannot_work() {
    const GIB: usize = 1 << 30;
    let refusal = |builder: Builder| builder.build().unwrap_err().to_string();
    let large_entry = |size| Cache::builder(6 * GIB).max_entry_size(size);
    for (builder, futile) in [
        (Cache::builder(usize::MAX), "more segments"),
        (large_entry(2 * GIB - MIB), "fewer segments"),
        (large_entry(2 * GIB), "raise the capacity"),
    ] {
        let message = refusal(builder);
        assert!(!message.contains(futile), "{message}");
    }
    let too_large = InsertError::TooLarge {
        size: 2 * GIB,
        max: MIB,
    };
    assert!(!too_large.to_string().contains("max_entry_size"));
}

/// A report that follows `source` would otherwise say it twice.
#[test]
#[cfg(target_pointer_width = "64")]
fn a_failure_to_map_gives_its_cause_once() {
    // More than a process's address space.
    let error = Cache::new(1 << 48).unwrap_err();
    let (message, cause) = (error.to_string(), error.source().unwrap().to_string());
    assert!(message.contains("would not map") && !message.contains(&cause));
}

/// What a policy keeps on the heap for each segment can run out, as the mapping can.
#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn a_limit_on_address_space_gives_an_error_and_no_abort() {
    use std::process::Command;
    use std::{env, fs, thread};

    const CHILD: &str = "RINGBIN_CHILD_BUILDS";
    const SEGMENTS: usize = 65_536;

    fn kibibytes(text: &str, field: &str) -> usize {
        let (_, rest) = text.split_once(field).unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    if let Ok(policy) = env::var(CHILD) {
        let status = || fs::read_to_string("/proc/self/status").unwrap();
        println!("before: {}", kibibytes(&status(), "VmSize:"));
        let builder = builder(policy.parse().unwrap(), SEGMENTS * 16 * KIB).segments(SEGMENTS);
        return match builder.huge_pages(false).build().map(drop) {
            Ok(()) => println!("built: {}", kibibytes(&status(), "VmPeak:")),
            Err(error) => println!("refused: {error}"),
        };
    }

    for policy in policies() {
        let build_within = |limit: &str| {
            let script = format!("ulimit -c 0 && ulimit -v {limit} && exec \"$@\"");
            let mut child = Command::new("sh");
            child
                .args(["-c", &script, "sh"])
                .arg(env::current_exe().unwrap());
            child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]);
            // Otherwise glibc reserves a heap for the thread, in which the limit is not felt.
            child
                .env("MALLOC_ARENA_MAX", "1")
                .env("RUST_BACKTRACE", "0");
            let output = child.env(CHILD, policy.to_string()).output().unwrap();
            assert!(output.status.success(), "within {limit} KiB: {output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        let unlimited = build_within("\"$(ulimit -v)\"");
        let [before, peak] = ["before:", "built:"].map(|field| kibibytes(&unlimited, field));
        // The heap may be asked before the mapping is made or after, so both ends are tried.
        for margin in [1, 2, 4, 8, 16, 32, 64, 128].map(|mebibytes| mebibytes * KIB) {
            let scant = build_within(&(before + margin).to_string());
            assert!(scant.contains("refused:"), "{scant}");
            // An allocator that is pressed may make do with less.
            let near = build_within(&(peak - margin).to_string());
            assert!(
                near.contains("refused:") || near.contains("built:"),
                "{near}"
            );
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
#[ignore = "fills 4 GiB of memory"]
fn the_largest_segment_wraps() {
    const VALUE: usize = MIB + 1;
    for policy in [ringbin::Policy::S3Fifo, ringbin::Policy::Lru] {
        let cache = builder(policy, 1 << 32).segments(1).build().unwrap();
        for number in 0..5_000 {
            let value = sealed(number, 0, VALUE + number % 3);
            cache.insert(key(number), &value).unwrap();
            assert_eq!(cache.view(key(number), |held| held == value), Some(true));
        }
        assert!(cache.len() > 3_000 && cache.stats().evictions > 0);
        cache.retain(|key, value| (verify(key, value), true).1);
    }
}

#[test]
fn each_cache_has_a_seed_of_its_own() {
    let order = || {
        let cache = Cache::new(4 * MIB).unwrap();
        insert_all(&cache, 0..200, 0);
        cache.iter().collect::<Vec<_>>()
    };
    assert_ne!(order(), order());
}

/// Checked by the compiler.
const _: fn() = || {
    fn shareable<T: Send + Sync + std::fmt::Debug + 'static>() {}
    fn error<T: Error + Send + Sync + 'static>() {}
    shareable::<(Cache, Builder, Iter, Stats)>();
    error::<BuildError>();
    error::<InsertError>();
};
