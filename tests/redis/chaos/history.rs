//! What has been written to one key, and so what a read of it may give.
//!
//! A key has one writer, which makes one write at a time. A write's version is its place in line.

use std::time::{Duration, Instant};

/// How long after it has failed a write may still land. It waits in a paused node's socket.
const LATEST_LANDING: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Acknowledged,
    MayHaveWritten,
    NotWritten,
}

#[derive(Debug)]
struct Write {
    /// Zero for a removal.
    ttl: Option<Duration>,
    sent: Instant,
    ended: Option<(Outcome, Instant)>,
    first_read: Option<Instant>,
}

impl Write {
    /// A time by which it had landed, if it ever does.
    fn landed_by(&self) -> Option<Instant> {
        let (outcome, ended) = self.ended?;
        let is_sure = outcome == Outcome::Acknowledged;
        let latest = if is_sure {
            ended
        } else {
            ended + LATEST_LANDING
        };
        Some(self.first_read.map_or(latest, |read| read.min(latest)))
    }

    fn ended_as(&self, wanted: Outcome) -> Option<Instant> {
        let (outcome, ended) = self.ended?;
        (outcome == wanted).then_some(ended)
    }
}

/// For how long an answer had been wrong when its read began.
#[derive(Default)]
pub struct Staleness {
    pub overwritten: Duration,
    pub expired: Duration,
}

pub struct History {
    key: String,
    writes: Vec<Write>,
}

impl History {
    pub fn new(key: &str) -> Self {
        let (key, writes) = (key.into(), Vec::new());
        let mut history = Self { key, writes };
        // The key starts out absent, as if it had been removed.
        history.begin(Some(Duration::ZERO));
        history.writes[0].ended = Some((Outcome::Acknowledged, Instant::now()));
        history
    }

    /// Gives the value to write.
    pub fn begin(&mut self, ttl: Option<Duration>) -> String {
        self.writes.push(Write {
            ttl,
            sent: Instant::now(),
            ended: None,
            first_read: None,
        });
        format!("{}={}", self.key, self.writes.len() - 1)
    }

    pub fn end(&mut self, outcome: Outcome) -> Result<(), &'static str> {
        let write = self.writes.last_mut().unwrap();
        write.ended = Some((outcome, Instant::now()));
        match (outcome, write.first_read) {
            (Outcome::NotWritten, Some(_)) => {
                Err("a write that was read is said not to be written")
            }
            _ => Ok(()),
        }
    }

    /// Judges the answer to a read that has just ended.
    pub fn judge(
        &mut self,
        found: Option<&[u8]>,
        began: Instant,
    ) -> Result<Staleness, &'static str> {
        let Some(found) = found else {
            return Ok(self.judge_absence(began));
        };
        let version = self.version_of(found).ok_or("a foreign value")?;
        let write = &mut self.writes[version];
        if write.ended_as(Outcome::NotWritten).is_some() {
            return Err("a value that was said not to be written");
        }
        write.first_read.get_or_insert_with(Instant::now);
        let deadline = write.landed_by().zip(write.ttl).map(|(at, ttl)| at + ttl);
        Ok(Staleness {
            overwritten: self.overwritten_for(version, began),
            expired: deadline.map_or(Duration::ZERO, |it| began.saturating_duration_since(it)),
        })
    }

    /// Absence names no version, so it gets the most favourable that could have left nothing.
    fn judge_absence(&self, began: Instant) -> Staleness {
        // The server counts in whole milliseconds, and each move of a key may round one away.
        let now = Instant::now() + Duration::from_millis(3);
        let mut overwritten = Duration::MAX;
        for (version, write) in self.writes.iter().enumerate().rev() {
            let may_be_over = write.ttl.is_some_and(|ttl| write.sent + ttl <= now);
            if may_be_over && write.ended_as(Outcome::NotWritten).is_none() {
                overwritten = overwritten.min(self.overwritten_for(version, began));
            }
            if overwritten.is_zero() {
                break;
            }
        }
        Staleness {
            overwritten,
            ..Staleness::default()
        }
    }

    fn version_of(&self, value: &[u8]) -> Option<usize> {
        let (key, version) = str::from_utf8(value).ok()?.split_once('=')?;
        let version = version.parse().ok()?;
        (key == self.key && version < self.writes.len()).then_some(version)
    }

    /// Counts from the first acknowledgement of a write that must have landed after `version`.
    fn overwritten_for(&self, version: usize, until: Instant) -> Duration {
        let since = self.writes[version].landed_by().and_then(|landed| {
            let later = self.writes[version + 1..].iter();
            let mut later = later.filter(|write| write.sent >= landed);
            later.find_map(|write| write.ended_as(Outcome::Acknowledged))
        });
        since.map_or(Duration::ZERO, |it| until.saturating_duration_since(it))
    }
}

#[test]
fn the_history_tells_wrong_answers_from_right_ones() {
    use Outcome::*;
    let mut history = History::new("key");
    for outcome in [Acknowledged, MayHaveWritten, NotWritten, Acknowledged] {
        history.begin(None);
        history.end(outcome).unwrap();
    }
    let later = Instant::now() + Duration::from_secs(1);
    let mut is_fresh = |found: Option<&str>| {
        let verdict = history.judge(found.map(str::as_bytes), later);
        verdict.ok().map(|it| it.overwritten.is_zero())
    };
    assert_eq!(is_fresh(Some("key=4")), Some(true));
    assert_eq!(is_fresh(Some("key=2")), Some(true), "it may land late");
    assert_eq!(is_fresh(Some("key=1")), Some(false));
    assert_eq!(is_fresh(None), Some(false));
    for wrong in ["key=3", "key=5", "other=4"] {
        assert_eq!(is_fresh(Some(wrong)), None);
    }
}
