//! The proxy over HTTP on loopback, before an origin whose every answer the test gives by hand.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::http::uri::Authority;
use axum::response::Response;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use ringbin::{Cache, Stats};
use ringbin_service::{Config, Server, capacity};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{JoinHandle, yield_now};
use tokio::time::timeout;

type Headers = &'static [(&'static str, &'static str)];

const PUBLIC: Headers = &[
    ("cache-control", "max-age=10, stale-while-revalidate=100"),
    ("etag", "\"1\""),
    ("surrogate-key", "kettle layout"),
];

/// Only a test that would otherwise hang takes this long.
const LONG: Duration = Duration::from_secs(30);

struct Rig {
    server: Server,
    cache: Cache,
    seconds: Arc<AtomicU64>,
    origin: Authority,
    requests: mpsc::UnboundedReceiver<Asked>,
}

/// A request that the origin has yet to answer.
struct Asked(HeaderMap, oneshot::Sender<Response>);

impl Asked {
    fn answer(self, status: u16, headers: Headers, body: impl Into<Body>) {
        let head = (headers.iter()).fold(Response::builder(), |it, (name, value)| {
            it.header(*name, *value)
        });
        self.1
            .send(head.status(status).body(body.into()).unwrap())
            .unwrap();
    }
}

type Answer = (u16, String, HeaderMap);

impl Rig {
    async fn start(folder: &TempDir) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let origin = axum::Router::new().fallback(async move |headers: HeaderMap| {
            let (answer, answered) = oneshot::channel();
            _ = sender.send(Asked(headers, answer));
            answered.await.unwrap()
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let authority = listener.local_addr().unwrap().to_string().parse().unwrap();
        tokio::spawn(axum::serve(listener, origin).into_future());
        Self::before(authority, requests, folder).await
    }

    async fn before(
        origin: Authority,
        requests: mpsc::UnboundedReceiver<Asked>,
        folder: &TempDir,
    ) -> Self {
        let config = Config {
            origin: origin.clone(),
            address: ([127, 0, 0, 1], 0).into(),
            folder: folder.path().into(),
            time_limit: LONG,
        };
        let seconds = Arc::new(AtomicU64::new(0));
        let clock = Arc::clone(&seconds);
        let cache =
            Cache::builder(16 << 20).clock(move || Duration::from_secs(clock.load(Relaxed)));
        let cache = cache.build().unwrap();
        let server = Server::start(config, cache.clone()).await.unwrap();
        Self {
            server,
            cache,
            seconds,
            origin,
            requests,
        }
    }

    fn send(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> JoinHandle<Answer> {
        let head = (headers.iter()).fold(Request::builder(), |it, (name, value)| {
            it.header(*name, *value)
        });
        let head = head
            .method(method)
            .uri(format!("http://{}{path}", self.server.address()));
        let sent = Client::builder(TokioExecutor::new())
            .build_http()
            .request(head.body(Body::empty()).unwrap());
        tokio::spawn(async {
            let (head, body) = timeout(LONG, sent).await.unwrap().unwrap().into_parts();
            let body = to_bytes(Body::new(body), usize::MAX).await.unwrap();
            (
                head.status.as_u16(),
                String::from_utf8(body.into()).unwrap(),
                head.headers,
            )
        })
    }

    async fn get(&self, path: &str) -> Answer {
        self.send("GET", path, &[]).await.unwrap()
    }

    async fn asked(&mut self) -> Asked {
        timeout(LONG, self.requests.recv()).await.unwrap().unwrap()
    }

    /// Gets a page that must be fetched.
    async fn fetch(&mut self, path: &str, headers: Headers, body: &'static str) {
        let client = self.send("GET", path, &[]);
        self.asked().await.answer(200, headers, body);
        assert_eq!(client.await.unwrap().1, body);
    }

    async fn purge(&self, tags: &str) {
        let purge = self.send("POST", "/.proxy/purge", &[("surrogate-key", tags)]);
        assert_eq!(purge.await.unwrap().0, 204);
    }

    async fn until(&self, is_so: impl Fn(Stats) -> bool) {
        let wait = async {
            while !is_so(self.cache.stats()) {
                yield_now().await;
            }
        };
        timeout(LONG, wait).await.unwrap();
    }
}

#[tokio::test]
async fn twenty_clients_share_one_fetch_until_its_max_age_is_over() {
    let mut rig = Rig::start(&TempDir::new().unwrap()).await;
    let clients: Vec<_> = (0..20).map(|_| rig.send("GET", "/", &[])).collect();
    rig.until(|stats| stats.misses == 20).await;
    rig.asked().await.answer(
        200,
        &[("cache-control", "max-age=10"), ("etag", "\"1\"")],
        "page",
    );
    for client in clients {
        assert_eq!(client.await.unwrap().1, "page");
    }
    rig.seconds.store(9, Relaxed);
    assert_eq!(rig.get("/").await.2["age"], "9");
    assert_eq!(
        rig.send("GET", "/", &[("if-none-match", "\"1\"")])
            .await
            .unwrap()
            .0,
        304
    );
    rig.seconds.store(10, Relaxed);
    rig.fetch("/", &[], "newer").await;
    let metrics = rig.get("/.proxy/metrics").await.1;
    assert!(
        metrics.contains("ringbin_loads_total{cache=\"pages\"} 2"),
        "{metrics}"
    );
}

#[tokio::test]
async fn private_pages_are_fetched_in_parallel_and_each_goes_to_its_own_client() {
    const PRIVATE: Headers = &[("cache-control", "Private, max-age=60")];
    let mut rig = Rig::start(&TempDir::new().unwrap()).await;
    let clients: Vec<_> = (0..20)
        .map(|it| rig.send("GET", "/", &[("cookie", &it.to_string())]))
        .collect();
    rig.until(|stats| stats.misses == 20).await;
    for at_once in [1, 19] {
        let mut all = Vec::new();
        for _ in 0..at_once {
            all.push(rig.asked().await);
        }
        for asked in all {
            let cookie = asked.0["cookie"].as_bytes().to_vec();
            asked.answer(200, PRIVATE, cookie);
        }
    }
    for (number, client) in clients.into_iter().enumerate() {
        assert_eq!(client.await.unwrap().1, number.to_string());
    }
    assert!(rig.cache.is_empty());
}

#[tokio::test]
async fn a_stale_page_is_served_while_it_is_revalidated_by_its_etag() {
    let mut rig = Rig::start(&TempDir::new().unwrap()).await;
    rig.fetch("/", PUBLIC, "old").await;

    rig.seconds.store(10, Relaxed);
    assert_eq!(
        rig.get("/").await.2["cache-status"],
        "ringbin; hit; detail=stale"
    );
    rig.asked().await.answer(503, &[], "down");
    rig.until(|stats| stats.load_failures == 1).await;
    assert_eq!(rig.get("/").await.1, "old");

    rig.seconds.store(20, Relaxed);
    assert_eq!(rig.get("/").await.1, "old");
    let asked = rig.asked().await;
    assert_eq!(asked.0["if-none-match"], "\"1\"");
    assert_eq!(rig.get("/").await.2["cache-status"], "ringbin; hit");
    asked.answer(304, &[], "");
    rig.until(|stats| stats.replacements == 1).await;
    let (_, body, headers) = rig.get("/").await;
    assert_eq!((&*body, headers["age"].as_bytes()), ("old", &b"0"[..]));

    rig.seconds.store(30, Relaxed);
    assert_eq!(rig.get("/").await.1, "old");
    rig.asked().await.answer(200, PUBLIC, "new");
    rig.until(|stats| stats.replacements == 2).await;
    assert_eq!(rig.get("/").await.1, "new");
}

#[tokio::test]
async fn a_purge_ends_the_pages_with_its_tag_even_on_their_way_and_after_a_restart() {
    const OTHER: Headers = &[
        ("cache-control", "max-age=900"),
        ("surrogate-key", "layout"),
    ];
    let folder = TempDir::new().unwrap();
    let mut rig = Rig::start(&folder).await;
    rig.fetch("/kettle", PUBLIC, "old").await;
    let (slow, slow_asked) = (rig.send("GET", "/slow", &[]), rig.asked().await);
    let (about, about_asked) = (rig.send("GET", "/about", &[]), rig.asked().await);
    rig.purge("kettle").await;
    slow_asked.answer(200, PUBLIC, "old");
    about_asked.answer(200, OTHER, "about");
    assert_eq!(
        [slow.await.unwrap().1, about.await.unwrap().1],
        ["old", "about"]
    );
    rig.fetch("/slow", &[], "new").await;

    rig.server.stop().await.unwrap();
    let mut rig = Rig::before(rig.origin, rig.requests, &folder).await;
    rig.fetch("/kettle", PUBLIC, "new").await;
    assert_eq!(rig.get("/about").await.1, "about");
    rig.purge("unknown layout").await;
    rig.fetch("/about", OTHER, "newer").await;

    rig.server.stop().await.unwrap();
    let mut other = Rig::start(&folder).await;
    other.fetch("/about", OTHER, "another origin's").await;
}

#[tokio::test]
async fn a_change_goes_to_the_origin_and_removes_the_page() {
    let mut rig = Rig::start(&TempDir::new().unwrap()).await;
    rig.fetch("/", PUBLIC, "old").await;
    let put = rig.send("PUT", "/", &[]);
    rig.asked().await.answer(204, &[], "");
    assert_eq!(put.await.unwrap().0, 204);
    rig.fetch("/", PUBLIC, "new").await;
}

#[test]
fn a_cache_of_the_capacity_for_this_machine_can_be_built() {
    assert!(Cache::new(capacity()).unwrap().capacity() > 16 << 20);
}
