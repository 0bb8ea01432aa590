//! A web request, whatever its format. Formats only find the fields. This decides whether the line
//! counts, and its key and size.

use std::net::IpAddr;

use anyhow::Result;
use memchr::{memchr, memchr2, memrchr};

use super::cell;
use super::options::Role;
use super::recorder::Size;
use super::summary::Skip;

pub struct Request<'a> {
    /// These three are empty if the log does not give them.
    host: &'a [u8],
    query: &'a [u8],
    object_size: &'a [u8],
    target: &'a [u8],
    /// Stands in for the host, the target and the query.
    key: Option<&'a [u8]>,
    status: Option<u64>,
    /// The size of the entry, and that of the reply's body, to which the key must be added.
    size: Option<&'a [u8]>,
    bytes: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    /// Only a `GET` counts, unless something other than the method says what the row does.
    pub fn of(get: impl Fn(Role) -> Option<&'a [u8]>, any_method: bool) -> Result<Self, Skip> {
        let given = |role| get(role).filter(|cell| !matches!(*cell, b"" | b"-"));
        let line = given(Role::Request).and_then(request_line);
        let method = get(Role::Method).or(line.map(|it| it.0));
        match method.filter(|it| !any_method && !it.eq_ignore_ascii_case(b"GET")) {
            Some(method) if is_method(method) => return Err(Skip::NotGet),
            Some(_) => return Err(Skip::BrokenRequest),
            None => {}
        }
        // A server may have rewritten the path, but the request line is as the client sent it.
        let target = (given(Role::Target).filter(|it| line.is_none() || site_of(it).is_some()))
            .or(line.map(|it| it.1))
            .or_else(|| given(Role::Request).filter(|it| it[0] == b'/' || site_of(it).is_some()));
        let key = get(Role::Key).map(|key| match line {
            Some((_, target)) if get(Role::Request) == Some(key) => target,
            _ => key,
        });
        let Some(target) = target.or(key) else {
            let is_request = method.or(get(Role::Request)).is_some();
            return Err(match is_request {
                true => Skip::BrokenRequest,
                false => Skip::NoKey,
            });
        };
        // Where a log has a bare address, it is more often the client's than the site's.
        let host = given(Role::Host).filter(|host| !is_address(host));
        let (host, target) = site_of(target).unwrap_or((host.unwrap_or_default(), target));
        Ok(Self {
            host,
            target,
            key,
            query: given(Role::Query).unwrap_or_default(),
            status: given(Role::Status).and_then(cell::number),
            size: get(Role::Size),
            bytes: get(Role::Bytes),
            object_size: given(Role::ObjectSize).unwrap_or_default(),
        })
    }

    /// The host, the path and the query. HTTP and HTTPS share their pages.
    pub fn key<'k>(&'k self, key: &'k mut Vec<u8>) -> &'k [u8] {
        if let Some(key) = self.key {
            return key;
        }
        let host = (self.host.strip_suffix(b":80")).or(self.host.strip_suffix(b":443"));
        host.unwrap_or(self.host).clone_into(key);
        key.make_ascii_lowercase();
        key.extend_from_slice(self.target);
        let query = self.query.strip_prefix(b"?").unwrap_or(self.query);
        if !query.is_empty() && !self.target.contains(&b'?') {
            key.push(b'?');
            key.extend_from_slice(query);
        }
        key
    }

    /// Whether the reply is a part of an object whose size the line does not give.
    pub fn is_partial(&self) -> bool {
        self.status == Some(206) && self.object_size.is_empty()
    }

    pub fn size(&self, key_len: usize) -> Result<Size> {
        let (cell, key_len) = match (self.object_size, self.size, self.bytes) {
            ([], None, None) => return Ok(Size::Absent),
            ([], Some(size), _) => (size, 0),
            ([], None, Some(body)) | (body, ..) => (body, key_len as u64),
        };
        let size = match cell {
            b"" | b"-" | b"-1" => 0,
            _ => cell::whole(cell, "size")?,
        };
        // Any other body is a part, an error or a redirect.
        let is_whole =
            matches!(self.status, None | Some(200 | 203)) || !self.object_size.is_empty();
        Ok(match size {
            0 => Size::Unknown,
            _ if is_whole => Size::Known(size.saturating_add(key_len)),
            _ => Size::Guess(size.saturating_add(key_len)),
        })
    }
}

/// The method and the target.
fn request_line(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (method, rest) = line.split_at(memchr(b' ', line)?);
    let protocol = memrchr(b' ', rest).filter(|&at| rest[at + 1..].starts_with(b"HTTP/"));
    let target = rest[..protocol.unwrap_or(rest.len())].trim_ascii();
    let is_request = is_method(method) && !method.iter().any(u8::is_ascii_lowercase);
    (is_request && !target.is_empty()).then_some((method, target))
}

fn is_method(word: &[u8]) -> bool {
    word.first().is_some_and(u8::is_ascii_alphabetic)
        && (word.iter()).all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(byte))
}

/// The host and the rest of a whole URL, as proxies log it.
fn site_of(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let rest = url
        .strip_prefix(b"http://")
        .or(url.strip_prefix(b"https://"))?;
    Some(match memchr2(b'/', b'?', rest) {
        Some(end) => rest.split_at(end),
        None => (rest, b"/"),
    })
}

pub fn is_address(word: &[u8]) -> bool {
    (word.iter()).all(|byte| byte.is_ascii_hexdigit() || b".:".contains(byte))
        && str::from_utf8(word).is_ok_and(|word| word.parse::<IpAddr>().is_ok())
}
