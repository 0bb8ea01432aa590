//! Answering a request from the cache or from the origin.

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use ringbin::{Cache, Lookup, TagGuard, Tagged};
use tokio::time::timeout;

use crate::origin::Origin;
use crate::page::{Lifetime, Page, tags};

/// With any of these the origin might not send a whole page.
const PARTIAL: [header::HeaderName; 4] = [
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_RANGE,
    header::RANGE,
];

pub struct Proxy {
    pages: Tagged,
    origin: Origin,
    /// Not the global one, so that servers in one process, as in the tests, count apart.
    recorder: PrometheusRecorder,
}

impl Proxy {
    pub fn new(cache: &Cache, origin: Origin) -> Self {
        let (pages, recorder) = (
            cache.tagged(origin.authority.as_str()),
            PrometheusBuilder::new().build_recorder(),
        );
        Self {
            pages,
            origin,
            recorder,
        }
    }

    pub fn router(self) -> Router {
        let serve = async |State(proxy): State<Arc<Self>>, request: Request| {
            let failure = |error| {
                (
                    StatusCode::BAD_GATEWAY,
                    format!("the origin failed: {error:#}\n"),
                )
            };
            proxy.serve(request).await.map_err(failure)
        };
        Router::new()
            .route("/.proxy/purge", post(purge))
            .route("/.proxy/metrics", get(metrics))
            .fallback(serve)
            .with_state(Arc::new(self))
    }

    async fn serve(self: Arc<Self>, request: Request) -> Result<Response> {
        let key = (request.uri().path_and_query())
            .map_or("/", |it| it.as_str())
            .to_owned();
        if request.method().is_safe() && request.method() != Method::GET {
            return self.origin.send(request).await;
        } else if request.method() != Method::GET {
            // Also beforehand, in case the proxy stops before the change has ended.
            self.pages.remove(&key);
            // In a task, so that a client which hangs up cannot stop it between the change and the removal.
            let change = async move {
                let response = self.origin.send(request).await;
                self.pages.remove(key);
                response
            };
            return tokio::spawn(change).await?;
        }
        let request = request.into_parts().0;
        match timeout(self.origin.time_limit, self.pages.lookup_async(key)).await? {
            Lookup::Hit(entry) => {
                Ok(Page::decode(&entry.value, entry.ttl).answer(&request.headers, "ringbin; hit"))
            }
            Lookup::Stale(entry, guard) => {
                let page = Page::decode(&entry.value, entry.ttl);
                let answer = page
                    .clone()
                    .answer(&request.headers, "ringbin; hit; detail=stale");
                tokio::spawn(async move { self.fetch(request, guard, Some(page)).await });
                Ok(answer)
            }
            Lookup::Miss(guard) => self.fetch(request, guard, None).await,
        }
    }

    /// If this fails the guard is dropped, so an `old` page stays, or a waiting client tries.
    async fn fetch(&self, request: Parts, guard: TagGuard, old: Option<Page>) -> Result<Response> {
        let mut outgoing = Request::from_parts(request.clone(), Body::empty());
        for name in PARTIAL.into_iter().chain([header::CONTENT_LENGTH]) {
            outgoing.headers_mut().remove(name);
        }
        let etag = old.as_ref().and_then(|old| old.headers.get(header::ETAG));
        (outgoing.headers_mut()).extend(etag.map(|etag| (header::IF_NONE_MATCH, etag.clone())));

        let (mut head, mut body) = self.origin.send(outgoing).await?.into_parts();
        if head.status.is_server_error() && old.is_some() {
            return Ok(Response::from_parts(head, body));
        } else if let Some(mut old) = old.filter(|_| head.status == StatusCode::NOT_MODIFIED) {
            old.headers.remove(header::AGE);
            head.headers.remove(header::CONTENT_LENGTH);
            old.headers.extend(head.headers);
            (head.status, head.headers, body) = (StatusCode::OK, old.headers, old.body.into());
        }
        let most = self.pages.cache().max_entry_size() as u64;
        let fits = body.size_hint().upper().is_some_and(|len| len < most);
        let lifetime = Lifetime::of(&request.headers, &head.headers);
        let Some(lifetime) = lifetime.filter(|_| head.status == StatusCode::OK && fits) else {
            guard.pass();
            return Ok(Response::from_parts(head, body));
        };
        let page = Page {
            headers: head.headers,
            body: self.origin.read(body).await?,
        };
        guard.insert(page.encode(lifetime), &tags(&page.headers));
        Ok(page.answer(&request.headers, "ringbin; fwd=miss"))
    }
}

async fn purge(State(proxy): State<Arc<Proxy>>, request: Request) -> Response {
    let tags = tags(request.headers());
    tags.iter().for_each(|tag| proxy.pages.invalidate(tag));
    match tags.is_empty() {
        true => (
            StatusCode::BAD_REQUEST,
            "name the tags in a Surrogate-Key header\n",
        )
            .into_response(),
        false => StatusCode::NO_CONTENT.into_response(),
    }
}

async fn metrics(State(proxy): State<Arc<Proxy>>) -> String {
    metrics::with_local_recorder(&proxy.recorder, || {
        proxy.pages.cache().report_metrics("pages")
    });
    proxy.recorder.handle().render()
}
