//! Ways to run the command, and logs to give it.

use std::io::{self, Read, Write};
use std::process::{Command, Output, Stdio};
use std::thread;

use serde_json::Value;

/// One cache that holds every small log whole.
pub const ROOMY: &str = "--policy lru --capacity 1MiB";

/// Five requests: two hits, of 1,300 bytes in 2,900.
pub const CLEAN: &str = "key,size\ncafé,1000\nb,300\ncafé,1000\nc,300\nb,300\n";

pub fn command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringbin"));
    command.arg("replay").args(flags.split_whitespace());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub fn pipe(command: &mut Command, mut log: impl Read + Send) -> Output {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    thread::scope(|scope| {
        // The copy fails if the log is refused before its end.
        scope.spawn(move || io::copy(&mut log, &mut stdin).ok());
        child.wait_with_output().unwrap()
    })
}

pub fn replay(log: impl AsRef<[u8]>, flags: &str) -> Output {
    pipe(&mut command(flags), log.as_ref())
}

pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

#[track_caller]
pub fn stdout(output: &Output) -> &str {
    assert!(output.status.success(), "{}", stderr(output));
    str::from_utf8(&output.stdout).unwrap()
}

#[track_caller]
pub fn runs(output: &Output) -> Vec<Value> {
    serde_json::from_str(stdout(output)).unwrap()
}

/// The one run of `log` in a roomy cache.
#[track_caller]
pub fn run(log: impl AsRef<[u8]>, flags: &str) -> Value {
    runs(&replay(log, &format!("{ROOMY} --json {flags}"))).remove(0)
}

/// Requests, hits and the bytes held at the end.
#[track_caller]
pub fn counts(log: impl AsRef<[u8]>, flags: &str) -> [u64; 3] {
    let run = run(log, flags);
    ["requests", "hits", "payload_bytes"].map(|name| run[name].as_u64().unwrap())
}

#[track_caller]
pub fn assert_mentions(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in: {text}");
    }
}

#[track_caller]
pub fn assert_refused(output: &Output, phrases: &[&str]) {
    assert!(
        matches!(output.status.code(), Some(1 | 2)),
        "wanted {phrases:?}: {output:?}"
    );
    assert!(output.stdout.is_empty());
    assert_mentions(&stderr(output), phrases);
}

/// Skewed keys, so that every policy both hits and evicts.
pub fn skewed_keys(count: usize) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(7);
    (0..count)
        .map(|_| (rng.f64().powi(3) * 3000.0) as u64)
        .collect()
}

pub fn skewed_log(count: usize) -> String {
    let rows = skewed_keys(count)
        .into_iter()
        .map(|key| format!("item/number/{key},{}\n", 500 + key));
    "key,size\n".to_owned() + &rows.collect::<String>()
}

pub fn oracle_general(records: &[(u32, u64, u32)]) -> Vec<u8> {
    let record = |&(time, id, size): &(u32, u64, u32)| {
        [
            &time.to_le_bytes()[..],
            &id.to_le_bytes(),
            &size.to_le_bytes(),
            &(-1i64).to_le_bytes(),
        ]
        .concat()
    };
    records.iter().flat_map(record).collect()
}

pub fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}
