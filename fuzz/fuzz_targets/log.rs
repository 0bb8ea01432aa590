//! The log readers of `ringbin replay`: they never panic, they lose no row, and neither the
//! encoding nor the way in which the bytes arrive changes what they read.

#![no_main]

#[path = "../../src/bin/ringbin/log/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the command calls the rest")]
mod log;

use std::io::{self, Read};
use std::num::NonZeroUsize;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use log::{Column, Format, Options, Reader, Request, Role, SERVERS};

/// Random bytes would seldom spell a header or a whole row.
const STARTS: [&str; 30] = [
    "",
    "key\n",
    "key,size\n",
    "Title\n\nTime;Key;Size\n",
    "key\ttime\na\t2024-03-09T17:45:00Z\nb\t",
    "0,a,1,5,1,set,9\n",
    "0,a,1,5,1,get,0\n1,a,b,3,5,1,append,",
    "timestamp,key,key size,value size,client,operation,TTL\n",
    "key,op,size,count,ttl\na,get,-1,2,",
    "op_time,key,key_size,op,op_count,size,ttl\n1,a,9,SET,1,5,9\n2,a,9,GET,",
    "::1 - - [09/Mar/2024:17:45:00 +0000] \"GET /a HTTP/1.1\" 200 5\n",
    "a:80 192.0.2.1 - - [09/Mar/2024:17:45:00 +0000] \"GET /",
    "{\"key\":\"a\",\"size\":5,\"time\":1}\n{\"key\":",
    "{\"request\":{\"url\":\"/\",\"method\":\"GET\"},\"a\":{",
    "{\"request\":\"GET /",
    "OK\n1.5 [0 lua] \"SET\" \"a\" \"\\x01\" \"",
    "1.5 [2 lua] \"GET\" \"a\"\n2 [0 lua] \"",
    "1.5 [0 lua] \"PEXPIREAT\" \"a\" \"",
    "#Fields: date time cs-method cs(Host) cs-uri-stem cs-uri-query sc-status sc-bytes\n2024-03-09 17:45:00 GET a /",
    "#Version: 1.0\n#Fields: cs-uri sc-bytes\n/a\t5\n#Fields: ",
    "h2 2024-03-09T17:45:00.1Z lb c t 0 0 0 200 200 1 5 \"GET https://a:443/",
    "2024-03-09T17:45:00.1Z lb c t 0 0 0 200 200 1 5 \"GET http://a/ HTTP/1.1\"\n",
    "o b [09/Mar/2024:17:45:00 +0000] c - r op k \"GET /k HTTP/1.1\" 206 - 5 ",
    "p[1]: c [09/Mar/2024:17:45:00.584] f b/s 0/0/0/7/7 200 5 - - ---- 1/1 0/0 {a} \"GET /",
    "1710006300.120  35 c TCP_MISS/200 5 GET http://a/",
    "{\"request\":{\"host\":\"a\",\"uri\":\"/\",\"method\":\"GET\"},\"status\":206,\"bytes\":5}\n{\"request\":{\"uri\":\"\\x",
    "{\"uri\":\"/\",\"args\":\"a\",\"date\":\"2024-03-09\",\"time\":\"17:45:00\",\"",
    "host,url,query,method,status,bytes,a\na,/,q,GET,",
    "1 a \"GET /a\" 200 5\n",
    "100 8 0 0\n104 1 0 1\n",
];

const PATTERNS: [&str; 4] = [
    "$time $host \"$request\" $status $bytes",
    "$*[$a] $* \"$url\"$*;$object_size",
    "$key,$op,$size $a",
    "<${url}\\$query>",
];

/// A row may stand for a million requests.
const MOST_KEPT: usize = 10_000;

fuzz_target!(|data: &[u8]| {
    let Some(([start, choices @ ..], body)) = data.split_first_chunk::<7>() else {
        return;
    };
    let bytes = [pick(*start, &STARTS).as_bytes(), body].concat();
    let mut options = options(*choices);
    // The first line is itself a pattern, if it can be read as one.
    let own = String::from_utf8_lossy(body);
    let own = own.lines().next().unwrap_or_default();
    if options.format == Some(Format::Pattern) {
        let known = || pick(*start >> 5, &PATTERNS).parse().unwrap();
        options.pattern = Some(own.parse().unwrap_or_else(|_| known()));
    }

    let requests = read(&bytes[..], &options);
    assert_eq!(requests, read(Trickle(&bytes), &options));
    assert!(
        requests
            .iter()
            .all(|requests| requests.is_sorted_by_key(|request| request.time))
    );

    if let Ok(text) = str::from_utf8(&bytes)
        && !text.contains(['\0', '\u{feff}'])
        && options.encoding.is_none()
        && options.format != Some(Format::OracleGeneral)
    {
        let marked = format!("\u{feff}{text}");
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(requests, read(Trickle(&utf16), &options));
    }
    quoted_keys_come_back(body);
    formats_agree_on_a_web_request(body);
});

fn pick<T: Clone>(choice: u8, among: &[T]) -> T {
    among[usize::from(choice) % among.len()].clone()
}

fn options([format, encoding, delimiter, key, size, time]: [u8; 6]) -> Options {
    let column = |choice| {
        let number = NonZeroUsize::new(usize::from(choice >> 6)).map(Column::Number);
        pick(
            choice,
            &[None, None, Some(Column::Name("a".into())), number],
        )
    };
    let formats = [
        Format::Keys,
        Format::Csv,
        Format::Twitter,
        Format::OracleGeneral,
        Format::Server(&SERVERS[usize::from(encoding >> 4) % SERVERS.len()]),
        Format::W3c,
        Format::Pattern,
        Format::Json,
        Format::Monitor,
        Format::Blocks,
    ];
    let encodings = [
        encoding_rs::UTF_8,
        encoding_rs::UTF_16BE,
        encoding_rs::SHIFT_JIS,
        encoding_rs::ISO_2022_JP,
    ];
    Options {
        format: formats.get(usize::from(format % 16)).copied(),
        pattern: None,
        encoding: encodings.get(usize::from(encoding % 16)).copied(),
        delimiter: pick(
            delimiter,
            &[None, None, Some(b' '), Some(b'\t'), Some(b':')],
        ),
        columns: (Role::ALL
            .into_iter()
            .filter(|role| !role.is_of_web())
            .cycle()
            .skip(usize::from(delimiter >> 5))
            .zip([size, time]))
        .chain([(Role::Key, key)])
        .filter_map(|(role, choice)| Some((role, column(choice)?)))
        .collect(),
        time_unit: pick(time >> 2, &[None, Some(Duration::from_nanos(1))]),
        ignore_time: format >= 224,
        value_size: pick(size >> 2, &[None, Some(0), Some(u64::MAX)]),
    }
}

fn read(input: impl Read, options: &Options) -> Option<Vec<Request>> {
    let mut requests = Vec::new();
    let mut sink = |request| {
        if requests.len() < MOST_KEPT {
            requests.push(request);
        }
    };
    let mut reader = Reader::new(options, &mut sink);
    reader.read(input).ok()?;
    let summary: log::Summary = reader.finish().ok()?;
    assert_eq!(summary.to_string().lines().count(), 1);
    Some(requests)
}

/// Writes the pieces of `body` as the keys of a CSV file, and expects exactly them back.
fn quoted_keys_come_back(body: &[u8]) {
    let text = String::from_utf8_lossy(body);
    let keys: Vec<_> = text
        .split(['\0', '\r', '\n'])
        .filter(|key| !key.is_empty())
        .collect();
    let mut csv = String::from("key,size\n");
    for key in &keys {
        csv += &format!("\"{}\",1\n", key.replace('"', "\"\""));
    }
    let options = Options {
        format: Some(Format::Csv),
        ..Options::default()
    };
    let requests = read(csv.as_bytes(), &options).unwrap_or_default();
    assert!(
        requests
            .iter()
            .map(|r| r.key)
            .eq(keys.iter().map(|key| log::Key::new(key.as_bytes())))
    );
}

/// Writes one request in several formats, and expects the same key and size from each.
fn formats_agree_on_a_web_request(body: &[u8]) {
    let Some(([method, status, bytes], path)) = body.split_first_chunk() else {
        return;
    };
    let method = pick(*method, &["GET", "GET", "PUT", "PROPFIND"]);
    let status = pick(*status, &[200, 206, 304, 404]);
    let is_plain = |c: &char| c.is_ascii_graphic() && !"\"\\?".contains(*c);
    let path: String = path
        .iter()
        .map(|&it| char::from(it))
        .filter(is_plain)
        .collect();
    let (time, request) = (
        "09/Mar/2024:17:45:00 +0000",
        format!("{method} /{path}?q HTTP/1.1"),
    );
    let [first, others @ ..] = [
        format!("a ::1 - - [{time}] \"{request}\" {status} {bytes}\n"),
        format!("1.5 0 ::1 TCP_MISS/{status} {bytes} {method} http://A:80/{path}?q\n"),
        format!("#Fields: cs-method cs-host cs-uri-stem cs-uri-query sc-status sc-bytes\n{method} a /{path} q {status} {bytes}\n"),
        format!(r#"{{"host":"a","request":"{request}","status":{status},"bytes":{bytes}}}"#),
    ]
    .map(|log| {
        let requests = read(log.as_bytes(), &Options::default());
        requests.map(|all| (all[0].key, all[0].size, all[0].is_guess))
    });
    assert_eq!(first.is_some(), method == "GET");
    assert!(others.iter().all(|other| *other == first));
}

/// Gives one byte at a time, so that every line end and character straddles two reads.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(1).read(out)
    }
}
