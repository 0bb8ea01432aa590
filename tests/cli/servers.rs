//! The logs of web servers and of Redis, and logs in several files.

use std::fs;

use crate::support::*;

/// A line of an access log, so many seconds into a minute.
fn line(second: u8, request: &str, response: &str) -> String {
    format!("2001:db8::1 - ada l [09/Mar/2024:17:45:{second:02} +0000] \"{request}\" {response}\n")
}

fn monitor(commands: &str) -> String {
    let line = |(second, command): (usize, &str)| {
        let words: Vec<_> = command
            .split(' ')
            .map(|word| format!("\"{word}\""))
            .collect();
        format!(
            "{}.000001 [0 [::1]:6000] {}\n",
            1_700_000_000 + second,
            words.join(" ")
        )
    };
    "OK\n".to_owned()
        + &commands
            .split("; ")
            .enumerate()
            .map(line)
            .collect::<String>()
}

#[test]
fn an_access_log_gives_the_target_of_each_get() {
    let log = [
        line(1, "GET /a HTTP/1.1", "200 998"),
        line(
            2,
            "GET /a HTTP/2.0",
            "304 - \"-\" \"an \\\"agent\\\" [x] \"",
        ),
        line(3, "GET /q?\\\"x y\\\" HTTP/1.1", "200 90"),
        line(4, "GET /q?\\\"x z\\\" HTTP/1.1", "404 90"),
        line(5, "GET /a", "206 10"),
        line(6, "POST /a HTTP/1.1", "200 1"),
        line(7, "-", "408 -"),
        line(7, "\\x16\\x03\\x01 \\\\", "400 157"),
        line(8, "", "400 0"),
        "an error message\n".into(),
    ];
    let log = log.concat();
    assert_eq!(counts(&log, ""), [5, 2, 1_200]);
    assert_eq!(run(&log, "")["byte_hit_ratio"], 2_000.0 / 3_200.0);
    let notes = stderr(&replay(&log, ROOMY));
    let phrases = [
        "5 rows as a web server's access log",
        "1 with a method other",
        "3 with a broken",
    ];
    assert_mentions(notes.lines().next().unwrap(), &phrases);
}

#[test]
fn a_response_that_is_not_the_whole_object_does_not_fix_its_size() {
    for first in ["304 0", "206 10", "503 10"] {
        let log = line(1, "GET /a HTTP/1.1", first) + &line(2, "GET /a HTTP/1.1", "200 4998");
        assert_eq!(counts(log, ""), [2, 1, 5_000]);
    }
}

#[test]
fn each_site_has_its_own_targets() {
    let on = |site| format!("{site} {}", line(1, "GET / HTTP/1.1", "200 5"));
    assert_eq!(
        run(
            ["a.example:80", "b.example:80", "a.example:443"]
                .map(on)
                .concat(),
            ""
        )["hits"],
        1
    );
}

#[test]
fn redis_commands_act_as_on_the_server() {
    // One second passes between commands. An unknown value is 100 bytes.
    for (commands, expected) in [
        ("MSET a 1 b 22; mget a b c; PING; HGET h f", [3, 2, 106]),
        (r#"SET \x61\" \n\\\xff; GET a\""#, [1, 1, 5]),
        ("SET a 1 ex 2; GET a; GET a", [2, 1, 2]),
        ("SETEX a 2 1; SET a 22 KEEPTTL; GETDEL a", [1, 0, 0]),
        ("PSETEX a 1500 1; PERSIST a; GET a", [1, 1, 2]),
        (
            "SET a 1 EXAT 1700000002; GETEX a PX 1500; GET a; GETDEL a",
            [3, 2, 0],
        ),
        ("SET a 1; EXPIRE a 2; GET a; GETDEL a", [2, 1, 0]),
        ("SET a 1; PEXPIREAT a 1700000001500; GETDEL a", [1, 0, 0]),
        (
            "SET a 1 XX; SETNX b 1; SET b 22 NX GET; APPEND b 333; INCR c",
            [1, 1, 14],
        ),
        ("MSET a 1 b 1 c 1; DEL a b; GETSET c 22", [1, 1, 3]),
        ("SET a 1; FLUSHALL; GET a", [1, 0, 2]),
    ] {
        assert_eq!(counts(monitor(commands), ""), expected, "{commands}");
    }
    let two_databases = monitor("GET a; GET a; GET a").replacen("[0 [::1]:6000]", "[3 lua]", 1);
    assert_eq!(run(two_databases, "")["hits"], 1);
}

#[test]
fn every_format_as_people_save_it_reads_like_a_clean_one() {
    let get = |second, path| line(second, &format!("GET {path} HTTP/1.1"), "200 7");
    for clean in [
        get(1, "/é") + &get(2, "/b") + &get(3, "/é"),
        monitor("SET a 1; GET a; GET b"),
        "{\"key\":\"é\",\"size\":9}\n{\"key\":\"b\",\"size\":9}\n{\"key\":\"é\",\"size\":9}\n"
            .into(),
        "100 8 0 0\n200 1 0 1\n104 1 0 2\n".into(),
        "key,op,size,op_count,key_size\n1,SET,8,1,4\n1,GET,8,1,4\n".into(),
        "0,a,1,5,1,set,0\n1,a,1,5,1,get,0\n".into(),
        "key,size\nlong key,5\nlong key,5\n".into(),
    ] {
        let expected = run(&clean, "");
        assert_eq!(expected["hits"], 1, "{clean}");
        let (marked, last) = (format!("\u{feff}{clean}"), clean.lines().last().unwrap());
        let cut = |len| format!("{clean}{}", &last[..len]);
        let texts = [
            clean.replace('\n', "\r\n"),
            format!("\n{}", clean.replace('\n', "\n\n \n")),
            clean.trim_end().into(),
            cut(1),
            cut(5),
            cut(last.len() / 2 + 1),
            marked.clone(),
        ];
        let others = [
            gzip(clean.as_bytes()),
            zstd(clean.as_bytes()),
            utf16(&marked, u16::to_le_bytes),
        ];
        for log in texts.map(String::into_bytes).into_iter().chain(others) {
            assert_eq!(
                run(&log, ""),
                expected,
                "{:?}",
                String::from_utf8_lossy(&log)
            );
        }
        assert_mentions(&stderr(&replay(cut(5), ROOMY)), &["1 cut short"]);
    }
}

#[test]
fn rotated_files_are_read_oldest_first_as_one_log() {
    let folder = tempfile::tempdir().unwrap();
    let get = |second, size| line(second, "GET /a HTTP/1.1", &format!("200 {size}")).into_bytes();
    for (name, bytes) in [
        ("log", Vec::new()),
        ("log.1", get(30, 98)),
        ("log.10.gz", gzip(&get(10, 498))),
        ("log.2.zst", zstd(&get(20, 98))),
        ("one.csv", "key,size\na,5\n".into()),
        ("two.csv", "size,key\n7,a".into()),
        ("bad.csv", "key,size\na,big\n".into()),
    ] {
        fs::write(folder.path().join(name), bytes).unwrap();
    }
    let replay = |files| {
        command(&format!("{files} {ROOMY} --json"))
            .current_dir(&folder)
            .output()
            .unwrap()
    };
    let output = replay("log log.1 log.10.gz log.2.zst");
    assert_eq!(
        (
            &runs(&output)[0]["hits"],
            &runs(&output)[0]["payload_bytes"]
        ),
        (&2.into(), &500.into())
    );
    assert_mentions(&stderr(&output), &["read 3 rows", "from log.10.gz"]);
    assert!(!stderr(&output).contains("goes back"));
    assert_eq!(
        runs(&replay("two.csv one.csv"))[0]["payload_bytes"],
        7,
        "with no times, as given"
    );
    assert_refused(&replay("one.csv bad.csv"), &["bad.csv: line 2"]);
    assert_refused(
        &replay("one.csv log.1"),
        &["log.1", "an earlier file is a CSV table"],
    );
}
