//! The logs that it reads.

use crate::support::*;

#[test]
fn a_log_as_people_save_it_reads_like_a_clean_one() {
    let each_line = |edit: fn(&str) -> String| {
        CLEAN
            .lines()
            .map(|line| edit(line) + "\n")
            .collect::<String>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    let (top, bottom) = CLEAN.split_at(CLEAN.find("c,300").unwrap());
    let texts = [
        marked.clone(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        CLEAN.replace(',', ";"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', " , "),
        CLEAN.replace("key,size", " KEY ,Size\u{a0}"),
        CLEAN.replace("key,size", "# key,size"),
        CLEAN.replace('\n', "\n\n , \n  \n"),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace("300", "300.0").replace("1000", "1E+03"),
        each_line(|line| format!("\"{}\"", line.replace(',', "\", \""))),
        each_line(|line| format!("\"a, \"\"b\"\"\nc\",{line}")).replacen(
            "\"a, \"\"b\"\"\nc\"",
            "note",
            1,
        ),
        each_line(|line| line.rsplit(',').collect::<Vec<_>>().join(",")),
        format!("Requests by host, key\n\n{CLEAN}"),
        format!("The \"March report,\n,\n# rows,5\n{CLEAN}"),
        format!("sep=;\n{}", CLEAN.replace(',', ";")),
        format!("{top}\u{feff}key,size\n{bottom}"),
    ];
    let code_page = encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned();
    let others = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        [top.as_bytes(), bottom.as_bytes()].map(gzip).concat(),
        [top.as_bytes(), bottom.as_bytes()].map(zstd).concat(),
        gzip(&utf16(&marked, u16::to_le_bytes)),
        [
            &b"key,size\ncaf\xe9,1000\nb,300\n"[..],
            "café,1000\nc,300\nb,300\n".as_bytes(),
        ]
        .concat(),
        code_page,
    ];
    let expected = run(CLEAN, "");
    for log in texts.map(String::into_bytes).into_iter().chain(others) {
        assert_eq!(
            run(&log, ""),
            expected,
            "{:?}",
            String::from_utf8_lossy(&log)
        );
    }
}

#[test]
fn a_list_of_keys_may_have_a_header_a_title_or_quotes() {
    let expected = run("a\nb,1\na\n", "");
    assert_eq!(expected["requests"], 3);
    assert_eq!(expected["hits"], 1);
    for log in [
        "Key\na\n\"b,1\"\na\n",
        "Report\n\"\"\nkey\na\n\"b,1\"\na",
        "sep=,\nkey\na\n\"b,1\"\na",
        "March report\nkey\na\n\"b,1\"\na",
        "\"a\"\r\n\r\n\"b,1\"\r\n a \r\n",
    ] {
        assert_eq!(run(log, ""), expected, "{log:?}");
    }
    assert_eq!(run("key\na,1\na,2\na,1\n", "--format keys")["misses"], 3);
}

#[test]
fn a_stray_byte_of_a_code_page_does_not_split_a_key() {
    let log = ["Zoë café\n".as_bytes(), b"Zo\xeb", " café\n".as_bytes()].concat();
    assert_eq!(run(log, "")["hits"], 1);
}

#[test]
fn flags_name_the_columns_the_delimiter_and_the_encoding() {
    let expected = run(CLEAN, "");
    let renamed = CLEAN.replace("key,size", "Request URL,Bytes");
    assert_eq!(
        run(renamed, "--key-column request_url --size-column bytes"),
        expected
    );
    let headless = CLEAN.replace("key,size\n", "");
    assert_eq!(run(&headless, "--key-column 1 --size-column 2"), expected);
    let spaced = headless.replace(',', "   ");
    assert_eq!(
        run(spaced, "--key-column 1 --size-column 2 --delimiter space"),
        expected
    );
    let japanese = "キー\n表\n裏\n表\n";
    let encoded = encoding_rs::SHIFT_JIS.encode(japanese).0;
    assert_eq!(
        run(encoded, "--encoding shift_jis --key-column キー"),
        run("表\n裏\n表\n", "")
    );
}

#[test]
fn oracle_general_is_recognised_plain_or_compressed() {
    // The first time starts with the bytes of a byte-order mark.
    let log = oracle_general(&[
        (0xfeff, 1, 1000),
        (0xff00, 2, 300),
        (0xff00, 1, 1000),
        (0xff01, 3, 300),
        (0xff02, 2, 300),
    ]);
    let expected = run(CLEAN, "");
    assert_eq!(run(&log, "--format oracleGeneral"), expected);
    for log in [gzip(&log), zstd(&log), log] {
        assert_eq!(run(log, ""), expected);
    }
}

#[test]
fn twitter_operations_act_as_in_memcached() {
    // Each step is a time, a value size, an operation and a TTL, all on one key of 10 bytes.
    let cases = [
        ("0 90 get 0; 1 90 gets 0", 1, 100),
        ("0 0 get 0; 1 0 get 0", 0, 0),
        ("0 90 set 0; 1 40 set 0; 999999 40 get 0", 1, 50),
        ("0 90 set 0; 1 0 delete 0; 2 40 get 0", 0, 50),
        ("0 90 set 10; 9 90 get 0", 1, 100),
        ("0 90 set 10; 10 40 get 0", 0, 50),
        ("0 90 add 0; 1 40 add 0", 0, 100),
        ("0 90 set 5; 6 40 add 0", 0, 50),
        ("0 90 replace 0; 0 90 cas 0; 0 9 append 0; 0 1 incr 0", 0, 0),
        ("0 90 set 5; 1 40 replace 0; 9 40 get 0", 1, 50),
        ("0 90 set 0; 1 40 cas 0", 0, 50),
        (
            "0 90 set 0; 1 5 append 0; 2 7 prepend 0; 3 1 incr 0; 4 1 decr 0",
            0,
            112,
        ),
        ("0 90 set 5; 1 5 append 0; 2 1 incr 0; 5 40 get 0", 0, 50),
        ("0 90 set 0; 1 9999999 set 0; 2 0 get 0", 0, 0),
        ("0 90 set 0; 1 9999999 append 0; 2 0 get 0", 0, 0),
    ];
    for (steps, hits, payload) in cases {
        let row = |step: &str| {
            let step: Vec<_> = step.split(' ').collect();
            format!("{},k,10,{},1,{},{}\n", step[0], step[1], step[2], step[3])
        };
        let run = run(steps.split("; ").map(row).collect::<String>(), "");
        assert_eq!(run["requests"], steps.matches("get").count(), "{steps}");
        assert_eq!(run["hits"], hits, "{steps}");
        assert_eq!(run["payload_bytes"], payload, "{steps}");
    }
}

#[test]
fn twitter_rows_may_have_a_header_a_title_or_commas_in_keys() {
    let log = "0,abc,3,50,1,set,5\n1,abc,3,50,1,get,0\n7,abc,3,0,1,get,0\n8,abc,3,0,1,delete,0\n";
    let expected = run(log, "");
    for name in ["hits", "misses", "writes", "deletes"] {
        assert_eq!(expected[name], 1, "{name}");
    }
    let header = "timestamp,key,key size,value size,client,operation,TTL";
    for log in [
        format!("{header}\n{log}"),
        format!("Cluster 52\n\n{log}"),
        log.replace(',', ";").to_uppercase(),
        log.replace("abc", "a,c"),
    ] {
        assert_eq!(run(&log, ""), expected, "{log}");
    }
    assert_eq!(run(log, "--ignore-time")["hits"], 2);
    assert_eq!(run(log, "--time-unit ms")["hits"], 2);
}

#[test]
fn times_are_read_in_every_usual_spelling() {
    for [first, later, earlier] in [
        ["5", "6", "4"],
        ["1700000000.25", "1700000000.26", "1700000000.255"],
        [
            "2024-03-09T17:45:00Z",
            "2024-03-09T12:46:00-05:00",
            "2024-03-09T18:45:30+01:00",
        ],
        ["2024-03-09 17:45:00", "2024-03-10", "2024-03-09 17:45:00.5"],
        [
            "[09/Mar/2024:17:45:00 +0000]",
            "09/Mar/2024:17:46:00 +0000",
            "09/Mar/2024:18:00:00 +0100",
        ],
    ] {
        let output = replay(
            format!("time,key\n{first},a\n{later},b\n{earlier},c\n"),
            ROOMY,
        );
        assert_mentions(&stderr(&output), &["the time goes back in 1 of 3 rows"]);
    }
}

#[test]
fn the_logs_times_drive_a_policy_that_waits() {
    // Midpoint LRU shields "hot" from the scan only if its second read comes a second later.
    let hits = |first: &str, second: &str, flags: &str| {
        let scan = |time, keys: std::ops::Range<u32>| -> String {
            keys.map(|key| format!("{time},{key}\n")).collect()
        };
        let (before, after) = (scan(first, 0..100), scan(second, 100..300));
        let log = format!("time,key\n{before}{first},hot\n{second},hot\n{after}{second},hot\n");
        let flags =
            format!("--policy midpoint-lru --capacity 1MiB --max-entries 50 --json {flags}");
        runs(&replay(log, &flags))[0]["hits"].clone()
    };
    for [first, soon, late] in [
        ["7", "7.9", "8.1"],
        ["1700000000000", "1700000000900", "1700000001100"],
        ["1700000000000000", "1700000000900000", "1700000001100000"],
        [
            "1700000000000000000",
            "1700000000900000000",
            "1700000001100000000",
        ],
        [
            "2024-03-09T17:45:00Z",
            "2024-03-09T18:45:00.9+01:00",
            "2024-03-09 17:45:01.1",
        ],
    ] {
        assert_eq!(hits(first, soon, ""), 1, "{soon}");
        assert_eq!(hits(first, late, ""), 2, "{late}");
    }
    assert_eq!(hits("0", "900", "--time-unit ms"), 1);
    assert_eq!(hits("0", "900", "--ignore-time"), 1);
}

#[test]
fn policies_in_a_list_may_have_parameters() {
    let names = ["sampled-lru:10", "lru-3", "midpoint-lru:0.5:250ms"];
    let flags = format!("--capacity 1MiB --json --policy {}", names.join(","));
    let runs = runs(&replay(CLEAN, &flags));
    assert!(runs.iter().map(|run| &run["policy"]).eq(&names));
    assert_refused(
        &replay(CLEAN, "--capacity 1MiB --policy sampled-lru:0"),
        &["0 samples"],
    );
}

#[test]
fn whatever_is_assumed_or_skipped_is_noted() {
    let cases: [(&[u8], &str, &str); 10] = [
        (b"id\n1\n2\n", "", "took \"id\" on line 1 as a key"),
        (b"key,size\n\"a,1\nb\",2\n", "", "quotes join lines 2 to 3"),
        (b"a\n", "", "each value is 100 bytes"),
        (
            b"key,size\na,9\n",
            "--value-size 5",
            "--value-size was not used",
        ),
        (
            b"Report\n\nkey,size\na,9\n",
            "",
            "skipped the title above line 3",
        ),
        (
            b"key,size\na,9\nkey,size\n",
            "",
            "repeat of the header, the first on line 3",
        ),
        (b"a\nb\xe9\n", "", "line 2 is not UTF-8"),
        (b"new york\nsan jose\n", "", "--delimiter space"),
        (
            b"time,key\nnoon,a\n",
            "",
            "ignored the time column: \"noon\" on line 2",
        ),
        (b"time,key\n1700000000000,a\n", "", "as milliseconds"),
    ];
    for (log, flags, note) in cases {
        let output = replay(log, &format!("{ROOMY} {flags}"));
        assert!(output.status.success(), "{output:?}");
        assert_mentions(&stderr(&output), &[note]);
    }
}
