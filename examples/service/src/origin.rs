//! Requests to the server behind the proxy.

use std::time::Duration;

use anyhow::Result;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::Request;
use axum::http::uri::{Authority, Scheme};
use axum::http::{HeaderMap, Uri, Version, header};
use axum::response::Response;
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;

pub struct Origin {
    pub authority: Authority,
    client: Client<HttpConnector, Body>,
    pub time_limit: Duration,
}

impl Origin {
    pub fn new(authority: Authority, time_limit: Duration) -> Self {
        let client = Client::builder(TokioExecutor::new()).build_http();
        Self {
            authority,
            client,
            time_limit,
        }
    }

    /// Whatever host the request names, it goes to the origin.
    pub async fn send(&self, mut request: Request) -> Result<Response> {
        let mut uri = request.uri().clone().into_parts();
        (uri.scheme, uri.authority) = (Some(Scheme::HTTP), Some(self.authority.clone()));
        (*request.uri_mut(), *request.version_mut()) = (Uri::from_parts(uri)?, Version::HTTP_11);
        request.headers_mut().remove(header::HOST);
        remove_hop_by_hop(request.headers_mut());
        let mut response = timeout(self.time_limit, self.client.request(request)).await??;
        remove_hop_by_hop(response.headers_mut());
        Ok(response.map(Body::new))
    }

    pub async fn read(&self, body: Body) -> Result<Bytes> {
        Ok(timeout(self.time_limit, to_bytes(body, usize::MAX)).await??)
    }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    for name in [
        "connection",
        "keep-alive",
        "te",
        "transfer-encoding",
        "upgrade",
    ] {
        headers.remove(name);
    }
}
