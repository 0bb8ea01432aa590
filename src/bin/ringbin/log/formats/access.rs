//! A web server's access log, in the common or the combined format of Apache and nginx.
//!
//! ```text
//! client ident user [time] "request line" status bytes "referrer" "agent"
//! ```
//!
//! The key is the target of each `GET`. Whatever follows the bytes is passed over.

use std::net::IpAddr;

use anyhow::Result;
use memchr::{memchr, memchr_iter, memchr2, memrchr};

use crate::log::cell;
use crate::log::lines::{Line, Lines};
use crate::log::recorder::{Recorder, Row, Size};
use crate::log::summary::Skip;
use crate::log::time::{self, SECOND};

struct Entry<'a> {
    /// All that comes before the time.
    client: &'a [u8],
    time: &'a [u8],
    request: &'a [u8],
    status: &'a [u8],
    /// Of the response's body.
    bytes: u64,
}

impl<'a> Entry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        // An address or a user's name may have brackets too.
        let end = memchr_iter(b']', line).find(|&at| line[at..].starts_with(b"] \""))?;
        let start = memrchr(b'[', &line[..end])?;
        let (request, rest) = quoted(&line[end + 3..])?;
        let mut rest = cell::words(rest);
        let (status, bytes) = (rest.next()?, rest.next()?);
        (status == b"-" || (status.len() == 3 && cell::number(status).is_some())).then_some(Self {
            client: &line[..start],
            time: &line[start + 1..end],
            request,
            status,
            bytes: if bytes == b"-" {
                0
            } else {
                cell::number(bytes)?
            },
        })
    }

    /// The `host:port` that Apache's `vhost_combined` puts first. Each site has its own targets.
    fn site(&self) -> Option<&'a [u8]> {
        let mut words = cell::words(self.client);
        let (site, client) = (words.next()?, words.next().filter(|&it| it != b"-")?);
        let host = &site[..memrchr(b':', site)?];
        str::from_utf8(client)
            .ok()?
            .parse::<IpAddr>()
            .ok()
            .map(|_| host)
    }

    fn size(&self, key: usize) -> Size {
        let size = self.bytes.saturating_add(key as u64);
        match self.status {
            _ if self.bytes == 0 => Size::Unknown,
            b"200" | b"203" => Size::Known(size),
            // The body is a part, an error or a redirect.
            _ => Size::Guess(size),
        }
    }
}

/// Splits at the closing quote. Apache puts a backslash before any other, and nginx writes `\x22`.
fn quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    loop {
        at += memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' && matches!(text.get(at + 1), Some(b' ' | b'\t')) {
            return Some((&text[..at], &text[at + 1..]));
        }
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
}

/// The target of a request line, if its method is `GET`.
pub fn target(request: &[u8]) -> Result<&[u8], Skip> {
    let (method, rest) = request.split_at(memchr(b' ', request).ok_or(Skip::BrokenRequest)?);
    let protocol = memrchr(b' ', rest).filter(|&at| rest[at + 1..].starts_with(b"HTTP/"));
    let target = rest[..protocol.unwrap_or(rest.len())].trim_ascii();
    match method {
        _ if target.is_empty() => Err(Skip::BrokenRequest),
        b"GET" => Ok(target),
        [_, ..] if method.iter().all(u8::is_ascii_uppercase) => Err(Skip::NotGet),
        _ => Err(Skip::BrokenRequest),
    }
}

pub fn matches(line: &Line) -> bool {
    Entry::parse(&line.text).is_some_and(|entry| time::parse(entry.time, SECOND).is_ok())
}

pub fn read(lines: Lines<'_>, recorder: &mut Recorder<'_>) -> Result<()> {
    // Reading a date takes longer than all the rest, and a busy server repeats it.
    let (mut last_time, mut stamp, mut joined) = (Vec::new(), None, Vec::new());
    recorder.each_line(lines, |line, _, recorder| {
        let Some(entry) = Entry::parse(&line.text) else {
            return Ok(Some(Skip::Foreign));
        };
        let mut target = match target(entry.request) {
            Ok(target) => target,
            Err(reason) => return Ok(Some(reason)),
        };
        if last_time != entry.time {
            let Ok(new) = time::parse(entry.time, SECOND) else {
                return Ok(Some(Skip::Foreign));
            };
            stamp = Some(new);
            entry.time.clone_into(&mut last_time);
        }
        if let Some(site) = entry.site() {
            site.clone_into(&mut joined);
            joined.extend_from_slice(target);
            target = &joined;
        }
        let key = recorder.key(target, line.number)?;
        recorder.record(Row::fetch(key.as_bytes(), entry.size(key.len()), stamp));
        Ok(None)
    })
}
