//! Web requests, which mean the same in every format.

use crate::support::*;

/// A method, a host, a path, a query, a status and the bytes of the reply.
type Request<'a> = [&'a str; 6];

/// A name for `--format`, a header, and a line with the request's parts in angle brackets.
const FORMATS: [(&str, &str, &str); 14] = [
    (
        "apache",
        "",
        r#"<host>:443 192.0.2.1 - - [02/May/2025:08:00:00 +0200] "<line>" <status> <bytes>"#,
    ),
    (
        "nginx",
        "",
        r#"<host> 2001:db8::1 - bo [02/May/2025:08:00:00 +0200] "<line>" <status> <bytes> "-" "a b""#,
    ),
    (
        "alb",
        "",
        r#"h2 2025-05-02T06:00:00.5Z app/x/1 192.0.2.1:9 - -1 -1 -1 <status> - 34 <bytes> "<method> https://<host>:443<target> HTTP/2.0" "a b" - -"#,
    ),
    (
        "elb",
        "",
        r#"2025-05-02T06:00:00.5Z x 192.0.2.1:9 192.0.2.2:80 0.1 0.2 0.3 <status> 200 0 <bytes> "<method> http://<host>:80<target> HTTP/1.1" "a b" - -"#,
    ),
    (
        "s3",
        "",
        r#"f00 <host> [02/May/2025:06:00:00 +0000] 192.0.2.1 - ID REST.GET.OBJECT k "<line>" <status> - <bytes> - 7 6 "-" "a b" -"#,
    ),
    (
        "haproxy",
        "",
        r#"May  2 08:00:00 edge haproxy[41]: 192.0.2.1:9 [02/May/2025:08:00:00.250] in~ out/one 1/0/2/3/+6 <status> +<bytes> - - ---- 2/2/1/1/0 0/0 {a b|c} {} "<method> https://<host><target> HTTP/2.0""#,
    ),
    (
        "squid",
        "",
        "1746165600.250      9 192.0.2.1 TCP_MISS/<status> <bytes> <method> http://<host><target> - HIER_DIRECT/192.0.2.2 text/css",
    ),
    (
        "iis",
        "#Software: a server\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs-host sc-status sc-bytes\n",
        "2025-05-02 06:00:00 <method> <path> <query> <host> <status> <bytes>",
    ),
    (
        "cloudfront",
        "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs(User-Agent) cs-uri-query x-host-header\n",
        "2025-05-02\t06:00:00\t<bytes>\t<method>\tcdn.example.com\t<path>\t<status>\ta b\t<query>\t<host>",
    ),
    (
        "json",
        "",
        r#"{"method":"<method>","host":"<host>","uri":"<path>","args":"<query>","status":<status>,"body_bytes_sent":<bytes>}"#,
    ),
    (
        "json",
        "",
        r#"{"http_host":"<host>","request":"<line>","uri":"/index.php","status":"<status>","bytes_sent":"<bytes>"}"#,
    ),
    (
        "json",
        "",
        r#"{"DownstreamContentSize":<bytes>,"DownstreamStatus":<status>,"RequestHost":"<host>","RequestMethod":"<method>","RequestPath":"<target>","ServiceURL":{"Host":"192.0.2.2:80","Path":"/"}}"#,
    ),
    (
        "json",
        "",
        r#"{"host":"machine","path":"/etc/site","req":{"method":"<method>","url":"<target>","headers":{"host":"<host>"},"bytes":1},"res":{"statusCode":<status>,"bytes":<bytes>}}"#,
    ),
    (
        "csv",
        "method,host,path,query,status,bytes\n",
        "<method>,<host>,<path>,<query>,<status>,<bytes>",
    ),
];

const A: Request = ["GET", "example.com", "/a", "-", "200", "987"];
const B: Request = ["GET", "example.com", "/b", "-", "200", "487"];

fn write(header: &str, line: &str, requests: &[Request]) -> String {
    let each = |&[method, host, path, query, status, bytes]: &Request| {
        let target = format!("{path}?{query}");
        let parts = [
            ("<line>", "<method> <target> HTTP/1.1"),
            ("<target>", target.trim_end_matches("?-")),
            ("<method>", method),
            ("<host>", host),
            ("<path>", path),
            ("<query>", query),
            ("<status>", status),
            ("<bytes>", bytes),
        ];
        (parts.iter()).fold(format!("{line}\n"), |line, it| line.replace(it.0, it.1))
    };
    header.to_owned() + &requests.iter().map(each).collect::<String>()
}

fn in_each_format(requests: &[Request]) -> [String; FORMATS.len()] {
    FORMATS.map(|(_, header, line)| write(header, line, requests))
}

fn in_format(name: &str, requests: &[Request]) -> String {
    let (_, header, line) = FORMATS.iter().find(|it| it.0 == name).unwrap();
    write(header, line, requests)
}

fn with<'a>(mut request: Request<'a>, index: usize, part: &'a str) -> Request<'a> {
    request[index] = part;
    request
}

fn caddy(requests: &[Request]) -> String {
    let line = r#"{"ts":1746165600.25,"request":{"method":"<method>","host":"<host>","uri":"<target>"},"size":<bytes>,"status":<status>}"#;
    write("", line, requests)
}

fn notes(log: &str, flags: &str) -> String {
    stderr(&replay(log, &format!("{ROOMY} {flags}")))
}

fn by_pattern(log: &str, pattern: &str, flags: &str) -> std::process::Output {
    let mut command = command(&format!("{ROOMY} --json {flags}"));
    pipe(command.args(["--pattern", pattern]), log.as_bytes())
}

#[test]
fn every_format_is_detected_or_named_and_gives_the_same_counts() {
    for (name, header, line) in FORMATS {
        let log = write(header, line, &[A, A, B]);
        for flags in ["", &format!("--format {name}")] {
            assert_eq!(counts(&log, flags), [3, 1, 1_500], "{log}");
        }
    }
}

#[test]
fn the_host_and_the_query_are_part_of_the_key() {
    let hosts = ["example.com", "example.net", "example.org"].map(|host| with(A, 1, host));
    let queries = ["n=1", "n=2", "-"].map(|query| with(A, 3, query));
    for requests in [hosts, queries] {
        for log in in_each_format(&requests)
            .into_iter()
            .chain([caddy(&requests)])
        {
            assert_eq!(counts(&log, "")[..2], [3, 0], "{log}");
        }
    }
    for log in in_each_format(&[A, with(A, 1, "Example.COM")]) {
        assert_eq!(counts(&log, "")[..2], [2, 1], "{log}");
    }
}

#[test]
fn what_stands_before_the_client_is_not_always_a_host() {
    for starts in [
        ["192.0.2.7", "192.0.2.8"],
        ["192.0.2.7,", "192.0.2.8,"],
        ["2025-05-02T06:00:00Z", "2025-05-02T06:00:01Z"],
        [
            "Apr 30 08:00:00 web nginx[3]:",
            "May  2 08:00:00 web nginx[4]:",
        ],
    ] {
        let rest = r#"192.0.2.1 - - [02/May/2025:08:00:00 +0200] "GET /a HTTP/1.1" 200 8"#;
        let log = starts.map(|start| format!("{start} {rest}\n")).concat();
        assert_eq!(counts(&log, ""), [2, 1, 10], "{log}");
    }
}

#[test]
fn only_a_get_counts() {
    let requests = ["GET", "PUT", "DELETE", "GET", "PROPFIND"].map(|method| with(A, 0, method));
    for log in in_each_format(&requests)
        .into_iter()
        .chain([caddy(&requests)])
    {
        assert_eq!(counts(&log, "")[..2], [2, 1], "{log}");
        assert_mentions(&notes(&log, ""), &["3 with a method other than GET"]);
    }
    assert_eq!(counts(caddy(&requests), "--op-column none")[..2], [5, 4]);
    assert_refused(
        &replay(caddy(&requests[1..3]), ROOMY),
        &["only a GET counts"],
    );
}

#[test]
fn a_stores_log_with_a_path_beside_its_key_is_no_web_log() {
    let log = "key,path,method,size\na,/x,set,5\na,/y,get,5\n";
    assert_eq!(counts(log, ""), [1, 1, 5]);
}

#[test]
fn a_partial_reply_does_not_fix_the_size() {
    let part = with(with(A, 4, "206"), 5, "100");
    for log in in_each_format(&[part, A, A]) {
        assert_eq!(counts(&log, ""), [3, 2, 1_000], "{log}");
    }
    let whole = with(A, 5, "5000000");
    let flags = "--policy lru --capacity 64MiB --json";
    let runs = runs(&replay(caddy(&[part, whole, whole]), flags));
    assert_eq!(runs[0]["payload_bytes"], 5_000_000);
}

#[test]
fn many_partial_replies_are_noted_with_their_effect_on_the_advice() {
    let part = with(A, 4, "206");
    for log in in_each_format(&[part; 3]) {
        assert_mentions(
            &notes(&log, ""),
            &["3 of 3 replies are partial", "far too small"],
        );
    }
    let few = [&[A; 20][..], &[part]].concat();
    assert!(!notes(&caddy(&few), "").contains("partial"));
}

#[test]
fn s3_gives_the_whole_size_with_a_partial_reply() {
    let log = in_format("s3", &[with(A, 4, "206")]).replace("987 -", "987 8987");
    assert_eq!(counts(&log, ""), [1, 0, 9_000]);
    assert!(!notes(&log, "").contains("partial"));
}

#[test]
fn traefiks_service_url_is_not_the_request() {
    for path in ["/", ""] {
        let line = FORMATS[11]
            .2
            .replace(r#""Path":"/""#, &format!(r#""Path":"{path}""#));
        let log = write("", &line, &[A, B, with(A, 2, "/c"), A]);
        assert_eq!(counts(log, ""), [4, 1, 2_500]);
    }
}

#[test]
fn w3c_fields_may_change_part_way() {
    let log = in_format("iis", &[A, B]) + &in_format("cloudfront", &[A, B]);
    assert_eq!(counts(&log, ""), [4, 2, 1_500]);
    assert_mentions(&notes(&log, ""), &["W3C", "skipped none"]);
    assert_eq!(counts(&log, "--key-column cs-method")[..2], [4, 3]);
    let quoted = "#Fields: cs(User-Agent) cs-uri sc-bytes\n\"a b\"  \"/a\" 8\n- /a 8\n";
    assert_eq!(counts(quoted, ""), [2, 1, 10]);
    let no_target = "#Fields: date time c-ip\n2025-05-02 06:00:00 192.0.2.1\n";
    assert_refused(&replay(no_target, ROOMY), &["line 1", "--key-column"]);
}

#[test]
fn an_odd_line_is_skipped_and_counted() {
    for (_, header, line) in FORMATS.into_iter().filter(|it| it.0 != "csv") {
        let good = write("", line, &[A]);
        let log = format!("{header}{good}2025/05/02 08:00:01 [warn] 7#7: \"low\n{good}");
        assert_eq!(counts(&log, ""), [2, 1, 1_000], "{log}");
        assert_mentions(&notes(&log, ""), &["skipped 1 not in that format"]);
    }
    let nginx = r#"{"request":"<line>","request_method":"<method>","status":"<status>"}"#;
    for (line, odd) in [
        (
            nginx,
            r#"{"request":"\u0016\u0003","request_method":"","status":"400"}"#,
        ),
        (
            FORMATS[2].2,
            r#"http 2025-05-02T06:00:00.5Z app/x/1 192.0.2.1:9 - -1 -1 -1 400 - 0 0 "- http://example.com:80- -" "-" - -"#,
        ),
        (
            FORMATS[3].2,
            r#"2025-05-02T06:00:00.5Z x 192.0.2.1:9 192.0.2.2:80 0.1 0.2 0.3 - - 5 9 "- - - " "-" - -"#,
        ),
        (
            FORMATS[4].2,
            "f00 b [02/May/2025:06:00:00 +0000] - AmazonS3 ID S3.EXPIRE.OBJECT k - - - - 9 - -",
        ),
        (
            FORMATS[5].2,
            r#"192.0.2.1:9 [02/May/2025:08:00:00.250] in in/<NOSRV> -1/-1/-1/-1/4 -1 0 - - CR-- 1/1/0/0/0 0/0 "<BADREQ>""#,
        ),
        (
            FORMATS[6].2,
            "1746165600.250 0 192.0.2.1 NONE_NONE/000 0 - error:invalid-request - HIER_NONE/- -",
        ),
    ] {
        let good = write("", line, &[A]);
        let log = format!("{good}{odd}\n{good}");
        assert_eq!(counts(&log, "")[..2], [2, 1], "{log}");
        assert_mentions(&notes(&log, ""), &["1 with a broken request (line 2)"]);
    }
}

#[test]
fn the_escapes_of_nginx_are_read_in_json() {
    let log = r#"{"request":"GET /\xD0\xAF HTTP/1.1","agent":"\\x"}
        {"request":"GET /\\xD0\\xAF HTTP/1.1","agent":"Zo\xC3\xAB \x22"}
        {"request":"GET /\xD0\xAE HTTP/1.1","agent":"-"}"#;
    assert_eq!(counts(log, "")[..2], [3, 1]);
}

#[test]
fn lines_that_look_like_a_log_are_never_taken_for_keys() {
    for line in [
        "2025-05-02 06:00:00 served /a",
        "192.0.2.1:9 fetched /a",
        "level=info method=GET path=/a",
        r#"[02/May/2025:08:00:00 +0200] example.com "GET /a HTTP/1.1" (a, b)"#,
    ] {
        let log = format!("{line}\n").repeat(2);
        assert_refused(
            &replay(&log, ROOMY),
            &["line 1", "--pattern", "--format keys"],
        );
        assert_eq!(counts(&log, "--format keys")[..2], [2, 1]);
    }
    let traces = "06:00:00 failed\nat one\nat two\n";
    assert_refused(&replay(traces, ROOMY), &["looks like a line of a log"]);
    assert_eq!(
        counts("192.0.2.1\nat:06:00:00\n192.0.2.1\n", "")[..2],
        [3, 1]
    );
}

#[test]
fn a_pattern_names_the_fields_of_any_other_format() {
    let line = "app[1]: [x] <status>|<bytes>B  \"<line>\" at <host> and more";
    let log = write("", line, &[A, A, B, with(A, 0, "POST")]);
    let pattern = r#"$*] $status|${body_bytes_sent}B "$request" $_ $http_host"#;
    let run = runs(&by_pattern(&log, pattern, "")).remove(0);
    assert_eq!(
        [&run["requests"], &run["hits"], &run["payload_bytes"]],
        [3, 1, 1_500]
    );
    assert_eq!(
        runs(&by_pattern(&log, pattern, "--key-column http_host"))[0]["hits"],
        2
    );

    let of_store = by_pattern("set a=50\nget a=50\n", "$op $key=$size", "");
    assert_eq!(runs(&of_store)[0]["hits"], 1);
}

#[test]
fn a_bad_pattern_is_refused_with_a_remedy() {
    for (pattern, message) in [
        ("[] \"\"", "single quotes"),
        ("$uri$args", "write them as one field"),
        ("$ $url", "write $_"),
        ("${url", "close each"),
        ("$time $bytes", "--key-column"),
        ("<$url>", "check --format or --pattern"),
        ("$url $size", "line 1: the size \"big\""),
    ] {
        assert_refused(&by_pattern("/a big\n", pattern, ""), &[message]);
    }
}

#[test]
fn wildcards_do_not_make_a_long_line_slow() {
    let log = "a ".repeat(100_000) + "\n";
    let output = by_pattern(&log, "$* $* $* $* $* $url!", "");
    assert_refused(&output, &["1 not in that format"]);
}

#[test]
fn a_key_may_have_several_columns() {
    let rows = "3,0,512\n3,512,512\n35,12,512\n3,0,512\n";
    let json = [(3, 0), (3, 512), (35, 12), (3, 0)]
        .map(|(disk, at)| format!("{{\"disk\":{disk},\"at\":{at},\"size\":512}}\n"));
    for (log, flags) in [
        (
            format!("disk,at,size\n{rows}"),
            "--key-column disk --key-column at",
        ),
        (json.concat(), "--key-column disk --key-column at"),
        (rows.into(), "--key-column 1 --key-column 2 --size-column 3"),
    ] {
        assert_eq!(counts(&log, flags), [4, 1, 1_536], "{log}");
        let output = replay(&log, &format!("{ROOMY} {flags} --key-column lun"));
        assert_refused(&output, &["\"lun\""]);
    }
}
