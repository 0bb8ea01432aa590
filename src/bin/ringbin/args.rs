//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, ValueEnum};
use encoding_rs::Encoding;
use ringbin::Policy;

use crate::log::{self, Column, Format, Pattern, Role, SERVERS};
use crate::run::Config;
use crate::sample::Sample;
use crate::units::{parse_ratio, parse_size};

const EXAMPLES: &str = "\
Examples:
  ringbin replay access.log
  ringbin replay access.log* --target 90% --plot curve.svg
  ringbin replay keys.txt.gz --policy lru,s3-fifo --capacity 64MiB,1GiB --value-size 2KiB --json
  ringbin replay cdn.jsonl --key-column request.url --size-column bytes
  ringbin replay app.log --pattern '$time $host \"$request\" $status $bytes'
  ringbin replay trace.zst --policy lru --segments 1 --max-entries 512,1024 --capacity 128MiB

A SIZE is a number of bytes, or has a unit: KiB, MiB and GiB are powers of 1024, and kB, MB and GB \
(or k, M and G) of 1000. A line may be up to 1 MiB long, nest 64 deep, and stand for 1,000,000 \
requests. What the log was taken to be, and whatever was assumed or skipped, is noted on standard \
error.";

/// Tools for the ringbin cache
#[derive(Debug, Parser)]
#[command(name = "ringbin", version, max_term_width = 100, after_help = EXAMPLES)]
pub enum Command {
    /// Replay an access log through the cache, to choose a policy and a size
    ///
    /// Each request is a read, then an insert on a miss. With no --capacity, it chooses sizes to
    /// try and recommends one. Every cache starts empty, and the same command always gives the same
    /// result.
    #[command(after_help = EXAMPLES)]
    Replay(Replay),
}

#[derive(Debug, Args)]
pub struct Replay {
    /// The log, plain or compressed with zstd or gzip; - is standard input. Rotated files are read
    /// oldest first
    #[arg(default_value = "-", value_name = "FILE")]
    pub files: Vec<PathBuf>,

    /// Find the smallest capacity that reaches this hit ratio, such as 90%
    #[arg(long, value_name = "RATIO", value_parser = parse_ratio, conflicts_with = "capacity")]
    pub target: Option<f64>,

    /// Print a JSON array, with an object for each run, in place of the table
    #[arg(long)]
    pub json: bool,

    /// Also draw hit ratio against size, a line for each policy
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,

    /// Memory for the caches that run side by side; the rest wait for another pass over the log.
    /// With no --capacity, a sample of the keys stands in for any larger cache
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "1GiB")]
    pub memory_budget: usize,

    #[command(flatten)]
    caches: Caches,

    #[command(flatten)]
    log: Log,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Caches to try")]
struct Caches {
    /// All of the cache's memory, its index included [default: a range that suits the log]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_size)]
    capacity: Vec<usize>,

    #[arg(long, value_name = "POLICY,...", value_delimiter = ',', value_parser = parse_policy, help = policy_help())]
    policy: Vec<Policy>,

    /// A further limit, on the number of entries
    #[arg(long, value_name = "COUNT,...", value_delimiter = ',', value_parser = parse_count, requires = "capacity")]
    max_entries: Vec<usize>,

    /// A further limit, on the sum of the entries' sizes
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = parse_size, requires = "capacity")]
    max_payload: Vec<usize>,

    /// Use few enough segments that an entry of this size fits
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_entry_size: Option<usize>,

    /// A power of two; 1 gives each policy's textbook order [default: as the library chooses]
    #[arg(long, value_name = "COUNT", value_parser = parse_count)]
    segments: Option<usize>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Reading the log")]
struct Log {
    /// How the log is laid out [default: detected from its contents]
    #[arg(long, ignore_case = true, value_parser = format_parser())]
    format: Option<Format>,

    /// The layout of a line of any other text log, written like nginx's log_format. Its fields may
    /// be $request, $method, $host, $url, $query, $status, $bytes, $time, or any column's name; $_
    /// skips a field, and $* any text
    #[arg(long, value_parser = str::parse::<Pattern>, conflicts_with_all = ["format", "delimiter"], allow_hyphen_values = true)]
    pattern: Option<Pattern>,

    /// The key's name in the header, or its number from 1 if there is no header; in JSON, a name
    /// like request.url. Repeat it for a key of several columns [default: key, or a web request's
    /// host, path and query]
    #[arg(long, value_name = "COLUMN", value_parser = parse_column)]
    key_column: Vec<Column>,

    /// The column with the entry's whole size in bytes, key included [default: size]
    #[arg(long, value_name = "COLUMN", value_parser = parse_column)]
    size_column: Option<Column>,

    /// The column that says get, set or delete; "none" makes every row a read [default: op]
    #[arg(long, alias = "operation-column", value_name = "COLUMN", value_parser = parse_column_or_none)]
    op_column: Option<Column>,

    /// The column with the times that a row repeats, or "none" [default: op_count, or count]
    #[arg(long, alias = "repeat-column", value_name = "COLUMN", value_parser = parse_column_or_none)]
    count_column: Option<Column>,

    /// The column with an entry's lifetime in seconds, or "none" [default: ttl]
    #[arg(long, value_name = "COLUMN", value_parser = parse_column_or_none)]
    ttl_column: Option<Column>,

    /// The size of the value in rows that give no size [default: 100]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    value_size: Option<usize>,

    /// The column with the time, a number or an ISO 8601 date [default: timestamp, or time]
    #[arg(long, value_name = "COLUMN", value_parser = parse_column)]
    time_column: Option<Column>,

    /// What a time that is a number counts [default: s, unless too large for a Unix time]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,

    /// Let each row take 1 ms, as in a log without times
    #[arg(long, conflicts_with_all = ["time_column", "time_unit"])]
    ignore_time: bool,

    /// One character, "tab" or "space" [default: comma, tab, semicolon or |, as detected]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<u8>,

    /// Such as shift_jis or windows-1251 [default: UTF-8, UTF-16 or windows-1252, as detected]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    encoding: Option<&'static Encoding>,
}

/// The names and the help of each format but those of [`SERVERS`].
const FORMATS: [(&[&str], &str, Format); 8] = [
    (
        &["w3c", "iis", "cloudfront"],
        "The W3C's extended format, with #Fields lines, as from IIS and CloudFront",
        Format::W3c,
    ),
    (
        &["json", "jsonl", "ndjson"],
        "An object a line",
        Format::Json,
    ),
    (
        &["monitor", "redis"],
        "The output of Redis's or Valkey's MONITOR",
        Format::Monitor,
    ),
    (&["keys"], "One key a line", Format::Keys),
    (
        &["csv", "tsv", "cachelib"],
        "CSV or TSV with a key among its columns, CacheLib's key-value traces included",
        Format::Csv,
    ),
    (
        &["twitter"],
        "timestamp,key,key size,value size,client,operation,TTL, with writes, deletes and TTLs honoured",
        Format::Twitter,
    ),
    (
        &["oracle-general", "oracleGeneral"],
        "libCacheSim's binary records",
        Format::OracleGeneral,
    ),
    (
        &["arc"],
        "The block traces of the ARC paper",
        Format::Blocks,
    ),
];

fn format_parser() -> impl TypedValueParser<Value = Format> {
    let servers = SERVERS
        .iter()
        .map(|it| (it.names, it.help, Format::Server(it)));
    let formats = servers.chain(FORMATS).map(|(names, help, format)| {
        (
            PossibleValue::new(names[0]).aliases(&names[1..]).help(help),
            format,
        )
    });
    PossibleValuesParser::new(formats.clone().map(|it| it.0)).try_map(move |name| {
        let found = formats.clone().find(|it| it.0.matches(&name, true));
        found.map(|it| it.1).ok_or("no format has this name")
    })
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum TimeUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl Replay {
    pub fn policies(&self) -> &[Policy] {
        match &self.caches.policy[..] {
            [] => Policy::ALL,
            chosen => chosen,
        }
    }

    /// What every run has in common.
    pub fn model(&self) -> Config {
        Config {
            policy: Policy::default(),
            capacity: 0,
            max_entries: None,
            max_payload: None,
            max_entry_size: self.caches.max_entry_size,
            segments: self.caches.segments,
            sample: Sample::ALL,
        }
    }

    /// Every combination, with the policies of one size next to each other.
    pub fn configs(&self) -> Vec<Config> {
        let (caches, policies) = (&self.caches, self.policies());
        let mut configs = Vec::new();
        for &capacity in &caches.capacity {
            for max_payload in each_or_none(&caches.max_payload) {
                for max_entries in each_or_none(&caches.max_entries) {
                    for &policy in policies {
                        let config = Config {
                            policy,
                            capacity,
                            max_entries,
                            max_payload,
                            ..self.model()
                        };
                        if !configs.contains(&config) {
                            configs.push(config);
                        }
                    }
                }
            }
        }
        configs
    }

    pub fn log_options(&self) -> Result<log::Options> {
        let log = &self.log;
        let columns = [
            (Role::Size, &log.size_column),
            (Role::Time, &log.time_column),
            (Role::Op, &log.op_column),
            (Role::Count, &log.count_column),
            (Role::Ttl, &log.ttl_column),
        ];
        let options = log::Options {
            format: log.format.or(log.pattern.as_ref().map(|_| Format::Pattern)),
            pattern: log.pattern.clone(),
            encoding: log.encoding,
            delimiter: log.delimiter,
            columns: columns
                .into_iter()
                .filter_map(|(role, it)| Some((role, it.clone()?)))
                .chain(log.key_column.iter().map(|it| (Role::Key, it.clone())))
                .collect(),
            time_unit: log.time_unit.map(|unit| match unit {
                TimeUnit::S => Duration::from_secs(1),
                TimeUnit::Ms => Duration::from_millis(1),
                TimeUnit::Us => Duration::from_micros(1),
                TimeUnit::Ns => Duration::from_nanos(1),
            }),
            ignore_time: log.ignore_time,
            value_size: log.value_size.map(|size| size as u64),
        };
        ensure!(
            !options.names_columns()
                || matches!(
                    options.format,
                    None | Some(Format::Csv | Format::Json | Format::W3c | Format::Pattern)
                ),
            "only --format csv, json and w3c, and --pattern, have columns to choose; drop \
             --format or the column flags"
        );
        Ok(options)
    }
}

fn each_or_none(limits: &[usize]) -> impl Iterator<Item = Option<usize>> {
    limits
        .iter()
        .copied()
        .map(Some)
        .chain(limits.is_empty().then_some(None))
}

fn policy_help() -> String {
    let names: Vec<_> = Policy::ALL.iter().map(Policy::to_string).collect();
    format!(
        "Any of {}; some take parameters, as in sampled-lru:10, lru-3 and midpoint-lru:0.5:250ms \
         [default: all of them]",
        names.join(", ")
    )
}

fn parse_policy(text: &str) -> Result<Policy, String> {
    text.trim()
        .parse::<Policy>()
        .map_err(|error| error.to_string())
}

fn parse_count(text: &str) -> Result<usize, &'static str> {
    text.trim()
        .parse()
        .ok()
        .filter(|&count| count > 0)
        .ok_or("write a whole number above 0, like 1024, with no thousands separator")
}

fn parse_column(text: &str) -> Result<Column, &'static str> {
    if text.trim().bytes().all(|byte| byte.is_ascii_digit()) {
        text.trim()
            .parse()
            .map(Column::Number)
            .map_err(|_| "write a name, or a number counted from 1")
    } else {
        Ok(Column::Name(text.into()))
    }
}

fn parse_column_or_none(text: &str) -> Result<Column, &'static str> {
    if text == "none" {
        Ok(Column::None)
    } else {
        parse_column(text)
    }
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("write one ASCII character other than a quote, or \"tab\" or \"space\""),
    }
}

fn parse_encoding(text: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("write a label of the WHATWG Encoding Standard, like utf-16le, windows-1251, gbk or shift_jis")
}
