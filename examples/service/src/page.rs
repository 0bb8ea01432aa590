//! A response as the cache keeps it, and what its headers allow (RFC 9111 and RFC 5861).

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use ringbin::Loaded;

/// The tags of a response, or those to purge, with spaces between them.
const TAGS: &str = "surrogate-key";

pub fn tags(headers: &HeaderMap) -> Vec<&[u8]> {
    let words = headers
        .get_all(TAGS)
        .iter()
        .flat_map(|it| it.as_bytes().split(|&byte| byte == b' '));
    words.filter(|word| !word.is_empty()).collect()
}

/// How long a response is fresh, and for how much longer it may be served while it is revalidated.
#[derive(Clone, Copy)]
pub struct Lifetime {
    fresh: Duration,
    stale: Duration,
}

impl Lifetime {
    /// `None` unless the `response` may be given to other clients than the one that made the `request`.
    pub fn of(request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        let lines = response.get_all(header::CACHE_CONTROL).iter();
        let lines: Vec<_> = lines.map(|it| it.to_str().ok()).collect::<Option<_>>()?;
        let directive = |name: &str| {
            let all = lines.iter().flat_map(|line| line.split(','));
            let mut pairs = all.map(|it| it.trim().split_once('=').unwrap_or((it.trim(), "")));
            pairs
                .find(|it| it.0.eq_ignore_ascii_case(name))
                .map(|it| it.1)
        };
        let seconds = |text: &str| Some(Duration::from_secs(text.parse::<u32>().ok()?.into()));
        let is_personal = ["private", "no-store", "no-cache"]
            .iter()
            .any(|it| directive(it).is_some())
            || [header::SET_COOKIE, header::VARY]
                .iter()
                .any(|it| response.contains_key(it))
            || request.contains_key(header::AUTHORIZATION) && directive("public").is_none();
        let age = response
            .get(header::AGE)
            .and_then(|it| seconds(it.to_str().ok()?));
        let fresh = seconds(directive("s-maxage").or(directive("max-age"))?)?;
        let stale = directive("stale-while-revalidate").and_then(seconds);
        let (fresh, stale) = (
            fresh.saturating_sub(age.unwrap_or_default()),
            stale.unwrap_or_default(),
        );
        (!is_personal && fresh + stale > Duration::ZERO).then_some(Self { fresh, stale })
    }
}

/// A response whose status is 200.
#[derive(Clone)]
pub struct Page {
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Page {
    /// A line for each header, an empty line, and the body.
    pub fn encode(&self, lifetime: Lifetime) -> Loaded {
        let mut bytes = Vec::new();
        for (name, value) in &self.headers {
            bytes.extend([name.as_str().as_bytes(), b":", value.as_bytes(), b"\n"].concat());
        }
        bytes.push(b'\n');
        bytes.extend_from_slice(&self.body);
        Loaded::with_ttl(bytes, lifetime.fresh + lifetime.stale).refresh_after(lifetime.fresh)
    }

    /// The body is not copied. The page has `ttl` left, which tells its age.
    pub fn decode(bytes: &Bytes, ttl: Option<Duration>) -> Self {
        let (mut headers, mut head) = (HeaderMap::new(), 1);
        for line in bytes
            .split(|&byte| byte == b'\n')
            .take_while(|it| !it.is_empty())
        {
            head += line.len() + 1;
            let mut parts = line.splitn(2, |&byte| byte == b':');
            let name = parts.next().and_then(|it| HeaderName::from_bytes(it).ok());
            headers.extend(name.zip(parts.next().and_then(|it| HeaderValue::from_bytes(it).ok())));
        }
        if let Some((lifetime, ttl)) = Lifetime::of(&HeaderMap::new(), &headers).zip(ttl) {
            let before = headers
                .get(header::AGE)
                .and_then(|it| it.to_str().ok()?.parse().ok());
            let here = (lifetime.fresh + lifetime.stale)
                .saturating_sub(ttl)
                .as_secs();
            headers.insert(header::AGE, here.saturating_add(before.unwrap_or(0)).into());
        }
        Self {
            headers,
            body: bytes.slice(head..),
        }
    }

    /// The answer to a request with these headers, which says how the cache has served it (RFC 9211).
    pub fn answer(self, request: &HeaderMap, how: &'static str) -> Response {
        let etag = self.headers.get(header::ETAG);
        let (status, body) = match etag.is_some() && etag == request.get(header::IF_NONE_MATCH) {
            true => (StatusCode::NOT_MODIFIED, Body::empty()),
            false => (StatusCode::OK, self.body.into()),
        };
        (status, self.headers, [("cache-status", how)], body).into_response()
    }
}
