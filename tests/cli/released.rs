//! The flags, values, JSON members and exit codes that scripts rely on. Add to these, and change
//! none. Names are spelled out here, so that a renaming elsewhere cannot carry them along.

use std::fs;

use serde_json::{Value, json};

use crate::support::*;

const POLICIES: &str = "s3-fifo,fifo,lru,lfu,midpoint-lru,sampled-lru,2q,lru-2,lirs";

/// One member of each run.
#[track_caller]
fn each(member: &str, flags: &str) -> Value {
    let runs = runs(&replay(CLEAN, &format!("--json {flags}")));
    runs.iter().map(|run| run[member].clone()).collect()
}

#[test]
fn every_json_member_keeps_its_name_type_and_meaning() {
    // The counts all differ, so that no two members can trade places.
    let rows = [
        (1, "0,brief,5,95,1,set,1"),
        (2, "9,brief,5,95,1,get,0"),
        (9, "9,hot,3,97,1,get,0"),
        (4, "9,huge,4,9999996,1,get,0"),
        (7, "9,hot,3,97,1,set,0"),
        (5, "9,absent,6,0,1,delete,0"),
    ];
    let mut log = (rows.map(|(times, row)| format!("{row}\n").repeat(times))).concat();
    log.extend((10..21).map(|n| format!("9,{n},2,98,1,set,0\n")));
    let flags = "--format twitter --segments 2 --max-entries 1000 --max-payload 600000";
    let roomy = run(&log, flags);
    let tight = run(&log, "--format twitter --segments 1 --max-entries 3");

    let expected = json!({
        "policy": "lru",
        "capacity": 1_048_576,
        "max_entries": 1000,
        "max_payload": 600_000,
        "segments": 2,
        "requests": 15,
        "hits": 9,
        "misses": 6,
        "hit_ratio": 0.6,
        "too_large": 4,
        "writes": 19,
        "deletes": 5,
        "evictions": 0,
        "expirations": 1,
        "entries": 13,
        "payload_bytes": 1300,
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(roomy.get(name), Some(value), "{name}");
    }
    let byte_hit_ratio = roomy["byte_hit_ratio"].as_f64().unwrap();
    assert!((byte_hit_ratio - 900.0 / 40_001_100.0).abs() < 1e-12);
    assert!((100..600_000).contains(&roomy["max_entry_size"].as_u64().unwrap()));
    assert_eq!(tight["evictions"], 10);
    assert_eq!(tight.get("max_payload"), Some(&Value::Null));
    assert_eq!(run(CLEAN, "").get("max_entries"), Some(&Value::Null));
}

#[test]
fn the_json_members_of_a_recommendation_keep_their_names_types_and_meanings() {
    let advised = runs(&replay(CLEAN, "--json --policy lru,fifo"));
    for run in &advised {
        assert!(run["recommended"].is_boolean());
        assert_eq!(run["best_hit_ratio"], 0.4);
        assert_eq!(run["sampled_one_in"].as_u64(), Some(1));
    }
    let chosen = advised.iter().filter(|run| run["recommended"] == true);
    assert_eq!(chosen.map(|run| &run["hits"]).collect::<Vec<_>>(), [2]);

    // Two laps over 20 MB.
    let rows = (0..40_000).map(|n| format!("{},1000\n", n % 20_000));
    let log = "key,size\n".to_owned() + &rows.collect::<String>();
    let sampled = runs(&replay(log, "--json --policy lru --memory-budget 1MiB"));
    assert!((sampled.iter()).any(|run| run["sampled_one_in"].as_u64().unwrap() > 1));
}

#[test]
fn a_target_is_a_percentage_or_a_share() {
    // A small entry gives half of the hits, and a large one the rest.
    let log = "key,size\n".to_owned() + &"small,100\nlarge,1000000\n".repeat(10);
    for (targets, hits) in [(["40%", "40", "0.4"], 9), (["80%", "80", "0.8"], 18)] {
        for target in targets {
            let flags = format!("--json --policy lru --target {target}");
            let runs = runs(&replay(&log, &flags));
            let choice = runs.iter().find(|run| run["recommended"] == true);
            assert_eq!(choice.unwrap()["hits"], hits, "{target}");
        }
    }
}

#[test]
fn policies_keep_their_names_and_parameters() {
    let named = |list: &str| each("policy", &format!("--capacity 1MiB --policy {list}"));
    let with_parameters = "sampled-lru:10,lru-3,midpoint-lru:0.5:250ms";
    let waits = ["ns", "us", "ms", "s", "m", "h"].map(|unit| format!("midpoint-lru:0.5:7{unit}"));
    for list in [POLICIES, with_parameters, &waits.join(",")] {
        assert_eq!(named(list), list.split(',').collect::<Value>());
    }
    assert_eq!(named("LRU"), json!(["lru"]));
    assert_eq!(named("midpoint-lru:0.5"), json!(["midpoint-lru:0.5:1s"]));
    let by_default = each("policy", "--capacity 1MiB");
    for name in POLICIES.split(',') {
        assert!(by_default.as_array().unwrap().contains(&json!(name)));
    }
}

#[test]
fn sizes_keep_their_units() {
    for (size, bytes) in [
        ("5000", 5_000),
        ("5000B", 5_000),
        ("5k", 5_000),
        ("5kB", 5_000),
        ("5KiB", 5 << 10),
        ("5M", 5_000_000),
        ("1.5MB", 1_500_000),
        ("5MiB", 5 << 20),
        ("1G", 1_000_000_000),
        ("1GB", 1_000_000_000),
        ("1GiB", 1 << 30),
    ] {
        let run = run(CLEAN, &format!("--max-payload {size}"));
        assert_eq!(run["max_payload"], bytes, "{size}");
    }
}

#[test]
fn the_flags_for_caches_take_effect() {
    for (member, flags, values) in [
        ("capacity", "--capacity 2MB", json!([1 << 20, 2_000_000])),
        ("max_entries", "--max-entries 2,3", json!([2, 3])),
        ("max_payload", "--max-payload 4k,5k", json!([4000, 5000])),
        ("segments", "--segments 8", json!([8])),
        ("segments", "--max-entry-size 400KiB", json!([1])),
        ("hits", "--capacity 2MB --memory-budget 1MiB", json!([2, 2])),
    ] {
        assert_eq!(each(member, &format!("{ROOMY} {flags}")), values, "{flags}");
    }
}

#[test]
fn formats_keep_their_names() {
    assert_eq!(counts("key\nkey\n", "--format keys"), [2, 1, 103]);
    for name in ["csv", "CSV", "tsv", "cachelib"] {
        assert_eq!(counts(CLEAN, &format!("--format {name}")), [5, 2, 1600]);
    }
    assert_eq!(counts("0,a,1,9,1,get,0\n", "--format twitter"), [1, 0, 10]);
    for name in ["oracle-general", "oracleGeneral"] {
        let log = oracle_general(&[(0, 1, 50), (1, 1, 50)]);
        assert_eq!(counts(log, &format!("--format {name}")), [2, 1, 50]);
    }
    for name in ["access-log", "common", "combined", "apache", "nginx"] {
        let log = "::1 - - [09/Mar/2024:17:45:00 +0000] \"GET /a HTTP/1.1\" 200 48\n".repeat(2);
        assert_eq!(counts(log, &format!("--format {name}")), [2, 1, 50]);
    }
    for name in ["json", "jsonl", "ndjson"] {
        let log = "{\"key\":\"a\",\"size\":50}\n".repeat(2);
        assert_eq!(counts(log, &format!("--format {name}")), [2, 1, 50]);
    }
    for name in ["monitor", "redis"] {
        let log = "1700000000.000001 [0 [::1]:6000] \"GET\" \"a\"\n".repeat(2);
        assert_eq!(counts(log, &format!("--format {name}")), [2, 1, 101]);
    }
    assert_eq!(counts("7 2 0 0\n8 1 0 1\n", "--format arc"), [3, 1, 1040]);
}

#[test]
fn the_flags_for_reading_a_log_take_effect() {
    let by_name = "--key-column url --size-column bytes --time-column at";
    assert_eq!(counts("at,url,bytes\n1,a,7\n2,a,7\n", by_name), [2, 1, 7]);
    for (name, delimiter) in [("tab", "\t"), ("\\t", "\t"), ("space", " "), (":", ":")] {
        let log = "1,a,7\n2,a,7\n".replace(',', delimiter);
        let flags = format!("--time-column 1 --key-column 2 --size-column 3 --delimiter {name}");
        assert_eq!(counts(log, &flags), [2, 1, 7], "{name}");
    }
    assert_eq!(counts("a\n", "--value-size 1KiB"), [1, 0, 1025]);
    // One letter, of three bytes in UTF-8.
    assert_eq!(counts(b"\x82\xa0\n", "--encoding shift_jis"), [1, 0, 103]);
}

#[test]
fn the_flags_for_operations_counts_and_lifetimes_name_a_column_or_none() {
    let (op, count) = (
        ["--op-column", "--operation-column"],
        ["--count-column", "--repeat-column"],
    );
    // Requests and hits, with the column and without it.
    for (flags, usual, cells, with, without) in [
        (&op[..], "op", ["set", "get"], [1, 1], [2, 1]),
        (&count, "count", ["2", "3"], [5, 4], [2, 1]),
        (&["--ttl-column"], "ttl", ["5", "5"], [2, 0], [2, 1]),
    ] {
        let rows = format!("0,a,{}\n9,a,{}\n", cells[0], cells[1]);
        let log = |column| format!("time,key,{column}\n{rows}");
        assert_eq!(counts(log(usual), "")[..2], with, "{usual}");
        for flag in flags {
            let by_number = format!("--time-column 1 --key-column 2 {flag} 3");
            assert_eq!(counts(&rows, &by_number)[..2], with, "{flag}");
            assert_eq!(counts(log("x"), &format!("{flag} x"))[..2], with, "{flag}");
            assert_eq!(
                counts(log(usual), &format!("{flag} none"))[..2],
                without,
                "{flag}"
            );
        }
    }
}

#[test]
fn a_column_of_json_is_named_by_its_path() {
    let log = "{\"request\":{\"url\":\"a\"},\"sent\":{\"bytes\":7}}\n".repeat(2);
    let flags = "--key-column request.url --size-column sent.bytes";
    assert_eq!(counts(log, flags), [2, 1, 7]);
}

#[test]
fn times_keep_their_units() {
    let hits = |read_at: u64, flags: &str| {
        let log = format!("0,a,1,9,1,set,10\n{read_at},a,1,9,1,get,0\n");
        counts(log, &format!("--format twitter {flags}"))[1]
    };
    for (unit, second) in [
        ("s", 1),
        ("ms", 1_000),
        ("us", 1_000_000),
        ("ns", 1_000_000_000),
    ] {
        let flags = format!("--time-unit {unit}");
        assert_eq!([9, 11].map(|s| hits(s * second, &flags)), [1, 0], "{unit}");
    }
    assert_eq!([hits(11, ""), hits(11, "--ignore-time")], [0, 1]);
}

#[test]
fn a_log_comes_from_a_file_or_a_dash_and_a_plot_goes_to_a_file() {
    assert_eq!(counts(CLEAN, "-"), [5, 2, 1600]);
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("log.csv"), CLEAN).unwrap();
    let mut command = command(&format!("log.csv {ROOMY} --json --plot out.svg"));
    let output = command.current_dir(&folder).output().unwrap();
    assert_eq!(runs(&output)[0]["hits"], 2);
    let plot = fs::read_to_string(folder.path().join("out.svg")).unwrap();
    assert_mentions(&plot, &["<svg"]);
}

#[test]
fn several_files_are_one_log_and_rotated_ones_are_read_oldest_first() {
    let folder = tempfile::tempdir().unwrap();
    for (name, row) in [
        ("log", "2024-03-10T00:00:00Z,a,get"),
        ("log.1", "2024-03-09T00:00:00Z,a,set"),
    ] {
        fs::write(folder.path().join(name), format!("time,key,op\n{row}\n")).unwrap();
    }
    let mut command = command(&format!("log log.1 {ROOMY} --json"));
    let output = command.current_dir(&folder).output().unwrap();
    assert_eq!(runs(&output)[0]["hits"], 1);
}

#[test]
fn help_and_the_version_are_given() {
    for (args, phrase) in [
        ("--version", env!("CARGO_PKG_VERSION")),
        ("-V", env!("CARGO_PKG_VERSION")),
        ("--help", "replay"),
        ("-h", "replay"),
        ("help replay", "--capacity"),
        ("replay --help", "--capacity"),
        ("replay -h", "--capacity"),
    ] {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_ringbin"));
        let output = command.args(args.split(' ')).output().unwrap();
        assert_mentions(stdout(&output), &[phrase]);
    }
}

#[test]
fn the_exit_code_tells_a_bad_flag_from_a_bad_log() {
    let code = |log, flags| replay(log, flags).status.code();
    assert_eq!(code(CLEAN, ROOMY), Some(0));
    assert_eq!(code("key,size\na,b\n", ROOMY), Some(1));
    assert_eq!(code(CLEAN, "--capacity plenty"), Some(2));
}
