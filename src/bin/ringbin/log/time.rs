//! Timestamps, and the clock that they drive.

use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::cell;

/// Nanoseconds since whatever origin the log uses.
pub type Nanos = i128;

pub const SECOND: Duration = Duration::from_secs(1);

/// How far a row without a timestamp moves the clock. Policies that wait need it to move.
const TICK: Duration = Duration::from_millis(1);

/// As seconds since 1970 this is past the year 5000, and as milliseconds it is in 1973.
const IMPLAUSIBLE_SECONDS: f64 = 1e11;

/// A time before this, in 1973, may count from the start of its own file.
const EARLIEST_DATE: Nanos = 100_000_000 * 1_000_000_000;

/// The Common Log Format of web servers.
const WEB_SERVER_FORMAT: &str = "%d/%b/%Y:%H:%M:%S %z";

/// HAProxy's, which has a fraction and no offset.
const HAPROXY_FORMAT: &str = "%d/%b/%Y:%H:%M:%S%.f";

#[derive(Default)]
pub struct Clock {
    origin: Option<Nanos>,
    now: Duration,
    late_rows: u64,
}

impl Clock {
    /// Moves to the next row and gives its time since the first.
    pub fn advance(&mut self, stamp: Option<Nanos>) -> Duration {
        let Some(stamp) = stamp else {
            self.now += TICK;
            return self.now;
        };
        let elapsed = stamp.saturating_sub(*self.origin.get_or_insert(stamp));
        if elapsed < self.now.as_nanos() as Nanos {
            self.late_rows += 1;
        } else {
            self.now = Duration::from_nanos(u64::try_from(elapsed).unwrap_or(u64::MAX));
        }
        self.now
    }

    pub fn first_date(&self) -> Option<Nanos> {
        self.origin.filter(|&origin| origin >= EARLIEST_DATE)
    }

    pub fn late_rows(&self) -> u64 {
        self.late_rows
    }
}

/// The unit, and its name, of a timestamp that is too large to be seconds.
pub fn finer_unit(cell: &[u8]) -> Option<(Duration, &'static str)> {
    let count = cell::decimal(str::from_utf8(cell).ok()?)?;
    [
        (Duration::from_nanos(1), "nanoseconds"),
        (Duration::from_micros(1), "microseconds"),
        (Duration::from_millis(1), "milliseconds"),
    ]
    .into_iter()
    .find(|(unit, _)| count * unit.as_secs_f64() * 1000.0 >= IMPLAUSIBLE_SECONDS)
}

/// Reads a count of `unit`s, or a date and time. One without an offset is taken as UTC.
pub fn parse(cell: &[u8], unit: Duration) -> Result<Nanos> {
    let text = cell::text(cell);
    count(&text, unit).or_else(|| date(&text)).with_context(|| {
        format!(
            "the time {} is neither a number nor a date like 2024-03-09T17:45:00Z; \
             correct it, or pass --ignore-time",
            cell::quote(cell)
        )
    })
}

fn count(text: &str, unit: Duration) -> Option<Nanos> {
    if let Ok(whole) = text.parse::<i64>() {
        return Some(Nanos::from(whole) * unit.as_nanos() as Nanos);
    }
    if text.contains(':') {
        return None;
    }
    // A float holds today's date to the microsecond; finer digits are rounding noise.
    let micros = (cell::decimal(text)? * unit.as_secs_f64() * 1e6).round();
    Some(Nanos::from(micros as i64) * 1000)
}

fn date(text: &str) -> Option<Nanos> {
    // First where it is likely, since a failed try is slow.
    if text.as_bytes().get(2) == Some(&b'/') {
        let stamp = match text.contains(' ') {
            true => Timestamp::strptime(WEB_SERVER_FORMAT, text),
            false => {
                DateTime::strptime(HAPROXY_FORMAT, text).and_then(|it| Offset::UTC.to_timestamp(it))
            }
        };
        return stamp.ok().map(Timestamp::as_nanosecond);
    }
    let stamp = text
        .parse::<Timestamp>()
        .or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?))
        .or_else(|_| Timestamp::strptime(WEB_SERVER_FORMAT, text.trim_matches(['[', ']'])));
    stamp.ok().map(Timestamp::as_nanosecond)
}
