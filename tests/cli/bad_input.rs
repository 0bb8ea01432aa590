//! The logs and flags that it refuses.

use std::io::{self, Read};

use crate::support::*;

#[test]
fn a_malformed_or_ambiguous_log_is_refused_with_its_line_and_cause() {
    let cases = [
        ("", "", "holds no requests"),
        ("key,size\n\n", "", "holds no requests"),
        ("key,size\na,1\n\nb,big\n", "", "line 4: the size \"big\""),
        ("key,size\r\na,1\r\nb,-5\r\n", "", "line 3: the size \"-5\""),
        ("key,size\na,1.5\n", "", "line 2: the size \"1.5\""),
        ("key,size\na,4.000\n", "", "line 2: the size \"4.000\""),
        ("key,size\na,NaN\n", "", "line 2: the size \"NaN\""),
        ("key,size\na,99999999999999999999\n", "", "line 2: the size"),
        ("key,size\na,\n", "", "line 2: the size is missing"),
        ("key,size\n,5\n", "", "line 2: the key is empty"),
        ("key,size\na\n", "", "line 2: only 1 of 2 fields"),
        ("key,size\na,1,024\n", "", "line 2: 3 fields where 2"),
        (
            "key,size\n\"a,1\nb,2\n",
            "",
            "line 2: a quote is never closed",
        ),
        (
            "key,size\n\"a,1\nb,2\n\"c\",3\n",
            "",
            "line 2: a quote stays open until line 4",
        ),
        (
            "key,size\n\"a\"b,1\n",
            "",
            "line 2: text follows a closing quote",
        ),
        (
            "key,size\na,1\nb,2\nTotal,3\n",
            "",
            "line 4: this row holds the total",
        ),
        ("key,size\na,1\nb\0,2\n", "", "line 3: a NUL byte"),
        (
            "key,size,Key\na,1,b\n",
            "",
            "columns 1 and 3 are both named",
        ),
        ("key,a;key\n1,2;3\n", "", "line 1: either ',' or ';'"),
        (
            "a,1\nkey,size\nb,2\n",
            "",
            "line 1: this looks like a request",
        ),
        ("a\nkey\nb\n", "", "line 2: \"key\" could be a header"),
        ("url,bytes\na,1\n", "", "line 1: no column is named \"key\""),
        ("a;1\nb;2\n", "", "--key-column"),
        (
            "key,size\na,1\n",
            "--size-column bytes",
            "no column \"bytes\"",
        ),
        (
            "key,size\na,1\n",
            "--key-column 1",
            "line 1: this is a header",
        ),
        ("a,1\n", "--key-column 3", "line 1: there is no column 3"),
        ("key,time\na,1\nb,soon\n", "", "line 3: the time \"soon\""),
        (
            "key,at\na,01/02/2024\n",
            "--time-column at",
            "line 2: the time \"01/02/2024\"",
        ),
        (
            "0,a,1,5,1,get,0\n0,a,1,5,1,fetch,0\n",
            "",
            "line 2: the operation \"fetch\"",
        ),
        (
            "0,a,1,5,1,fetch,0\n0,a,1,5,1,get,0\n",
            "",
            "line 1: the operation \"fetch\"",
        ),
        ("0,a\n0,a,1,5,1,get,0\n", "", "line 1: only 2 of 7 fields"),
        (
            "0,a,1,5,1,get,0\n0,a,b,1,5,1,get,0\n",
            "",
            "line 2: 8 fields",
        ),
        (
            "0,a,1,5,1,get,0\n0,a,1,5,1,set,-1\n",
            "",
            "line 2: the TTL \"-1\"",
        ),
        (
            "1 a 512\n2 b 512\n",
            "",
            "--delimiter space and --key-column",
        ),
        ("10 8 3 70\n20 1 9 12\n", "", "--format arc"),
        (
            "100 8 0 0\n5 1000001 0 1",
            "--format arc",
            "line 2: the count 1000001 is above the limit",
        ),
        (
            "key,count\na,1\nb,99999999999",
            "",
            "line 3: the count 99999999999 is above the limit",
        ),
        (
            "key,op\na,get\nb,ponder\n",
            "",
            "line 3: the operation \"ponder\"",
        ),
        ("key,op\na,ponder\nb,set\n", "", "--op-column none"),
        ("key,op\na,get\nb,\n", "", "line 3: the operation \"\""),
        ("key,time,ttl\na,n/a,5\na,9,5\n", "", "--ignore-time"),
        ("key,ttl\na,-5\n", "", "line 2: the TTL \"-5\""),
        (
            "{\"key\":1}\n{\"key\":\n{\"key\":3}\n",
            "",
            "line 2: this is not a JSON object",
        ),
        ("{\"id\":1}\n", "", "line 1: no member is named \"key\""),
        (
            "{\"key\":1}\n",
            "--size-column len",
            "no line has a member named \"len\"",
        ),
        (
            "{\"a\":{\"key\":1},\"b\":{\"key\":2}}\n",
            "",
            "choose with --key-column",
        ),
        ("[\n{\"key\":1},\n{\"key\":2}\n]\n", "", "jq -c"),
        ("{\n  \"key\": 1\n}\n", "", "jq -c"),
        (
            CLEAN,
            "--format access-log",
            "no requests; skipped 6 not in that format",
        ),
        (CLEAN, "--format twitter", "line 1: only 2 of 7 fields"),
        (
            CLEAN,
            "--format oracle-general",
            "record 1: its next access is out of range",
        ),
    ];
    for (log, flags, message) in cases {
        assert_refused(
            &replay(log, &format!("{ROOMY} {flags}")),
            &["standard input", message],
        );
    }
}

#[test]
fn damaged_bytes_are_refused() {
    let cut = |mut bytes: Vec<u8>| {
        bytes.truncate(bytes.len() - 5);
        bytes
    };
    let log = skewed_log(1000);
    let lone_surrogate = [
        utf16("\u{feff}a\nb", u16::to_le_bytes),
        vec![0x00, 0xd8, b'\n', 0],
    ]
    .concat();
    for (log, message) in [
        (
            cut(gzip(log.as_bytes())),
            "gzip data is damaged or cut short",
        ),
        (
            cut(zstd(log.as_bytes())),
            "zstd data is damaged or cut short",
        ),
        (
            cut(oracle_general(&[(1, 1, 9), (2, 2, 9)])),
            "record 2: only 19 of its 24 bytes",
        ),
        (lone_surrogate, "line 2: the text is not valid UTF-16LE"),
        (b"\xfd7zXZ\0....".to_vec(), "xz -dc"),
        (b"PK\x03\x04....".to_vec(), "save it as CSV"),
    ] {
        assert_refused(&replay(log, ROOMY), &[message]);
    }
}

#[test]
fn an_endless_line_is_refused() {
    // With a pass for each policy, so that the stream is being copied too.
    let flags = "--capacity 1MiB --memory-budget 1MiB";
    let endless = b"a\n".chain(io::repeat(b'x'));
    assert_refused(
        &pipe(&mut command(flags), endless),
        &["line 2", "limit of 1 MiB"],
    );
    assert_refused(
        &pipe(&mut command(flags), io::repeat(0)),
        &["line 1", "NUL"],
    );
    let open_quote = format!("key,size\n\"a,1\n{}", "b,2\n".repeat(300_000));
    assert_refused(&replay(open_quote, flags), &["line 2", "limit of 1 MiB"]);
    assert_eq!(run("x".repeat(1 << 20), "--value-size 0")["requests"], 1);
}

#[test]
fn bad_flags_are_refused_with_a_remedy() {
    for (flags, message) in [
        ("--max-entries 5", "--capacity"),
        ("--target 110%", "like 90%"),
        ("--target 1", "1% or 100%"),
        ("--target 90% --capacity 1MiB", "cannot be used with"),
        ("--segments 3", "power of two"),
        ("--capacity lots", "64MiB"),
        (
            "--capacity 99999999999PiB",
            "more than this machine can address",
        ),
        ("--capacity 1MiB,1", "cannot build"),
        ("--capacity 1MiB --segments 3", "power of two"),
        ("--capacity 1MiB --max-entries 1,000", "thousands separator"),
        ("--capacity 1MiB --policy best", "s3-fifo"),
        ("--capacity 1MiB --encoding klingon", "shift_jis"),
        ("--capacity 1MiB --key-column 0", "counted from 1"),
        (
            "--capacity 1MiB --format twitter --key-column id",
            "only --format csv",
        ),
        ("--capacity 1MiB --plot curve.png", ".svg"),
        (
            "--capacity 1MiB --plot no/such/curve.svg",
            "directory does not exist",
        ),
        ("--capacity 1MiB no-such.csv", "no-such.csv: cannot open"),
        ("--capacity 1MiB .", "directory"),
    ] {
        assert_refused(&replay(CLEAN, flags), &[message]);
    }
}

#[cfg(unix)]
#[test]
fn only_a_stream_that_is_read_twice_needs_a_temporary_file() {
    let without_tmp = |flags| {
        pipe(
            command(flags).env("TMPDIR", "no/such/dir"),
            CLEAN.as_bytes(),
        )
    };
    assert!(without_tmp("--capacity 1MiB").status.success());
    assert_refused(
        &without_tmp("--capacity 1MiB --memory-budget 1MiB"),
        &["TMPDIR"],
    );
}

#[test]
fn nesting_is_refused_beyond_its_limit() {
    for (open, close) in [("[", "]"), ("{\"a\":", "}")] {
        let log = |depth| {
            let (open, close) = (open.repeat(depth), close.repeat(depth));
            format!("{{\"key\":\"[[[[\"}}\n{{\"key\":1,\"x\":{open}0{close}}}")
        };
        assert_eq!(run(log(63), "")["requests"], 2);
        for depth in [64, 100_000] {
            assert_refused(&replay(log(depth), ROOMY), &["line 2", "limit of 64"]);
        }
    }
}

#[cfg(target_os = "linux")]
mod under_a_cap_on_memory {
    use std::process::{Command, Output, Stdio};

    use super::*;

    fn capped(log: &[u8], flags: &str) -> Output {
        // Each thread's arena would take 64 MiB of addresses.
        let line = format!("ulimit -v 200000 && MALLOC_ARENA_MAX=1 exec \"$0\" replay {flags}");
        let mut command = Command::new("sh");
        command.args(["-c", &line, env!("CARGO_BIN_EXE_ringbin")]);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        pipe(&mut command, log)
    }

    #[test]
    fn very_wide_rows_are_read() {
        let row = |first: &str| format!("{first}{}x\n", ",".repeat(1_000_000));
        let log = zstd((row("key") + &row("a").repeat(50)).as_bytes());
        assert_eq!(
            runs(&capped(&log, &format!("{ROOMY} --json")))[0]["hits"],
            49
        );
    }

    #[test]
    fn a_window_that_does_not_fit_is_not_called_damage() {
        let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
        encoder.window_log(10).unwrap();
        io::copy(&mut CLEAN.as_bytes(), &mut encoder).unwrap();
        let mut log = encoder.finish().unwrap();
        // The frame's window descriptor: 1 GiB.
        log[5] = 20 << 3;
        assert_eq!(run(&log, "")["hits"], 2);
        let output = capped(&log, ROOMY);
        assert_refused(&output, &["out of memory"]);
        assert!(!stderr(&output).contains("damaged"));
    }

    #[test]
    fn a_working_set_above_the_cap_still_gets_an_answer() {
        let rows: String = (0..3_000)
            .map(|n| format!("{},1000000\n", n % 1_000))
            .collect();
        let output = capped(format!("key,size\n{rows}").as_bytes(), "--policy lru");
        assert_mentions(stdout(&output), &["66.67%", "Recommended", "sample"]);
    }
}
