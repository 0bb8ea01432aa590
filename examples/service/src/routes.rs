//! From HTTP to the catalog and back.

use std::fmt::Display;
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use tokio::time::timeout;

use crate::catalog::Catalog;
use crate::database::Product;
use crate::monitor::Monitor;

const MOST_IDS: usize = 100;

type Reply<T> = Result<T, (StatusCode, &'static str)>;

pub fn router(catalog: Catalog, monitor: Monitor, time_limit: Duration) -> Router {
    Router::new()
        .route("/products/{id}", get(product).put(put))
        .route("/prices/{ids}", get(prices))
        .route("/metrics", get(async move || monitor.render()))
        .layer(from_fn_with_state(time_limit, limit_time))
        .with_state(catalog)
}

async fn product(State(catalog): State<Catalog>, Path(id): Path<u32>) -> Reply<Json<Product>> {
    let product = catalog.product(id).await.map_err(unavailable)?;
    product
        .map(Json)
        .ok_or((StatusCode::NOT_FOUND, "no such product\n"))
}

async fn put(
    State(catalog): State<Catalog>,
    Path(id): Path<u32>,
    Json(product): Json<Product>,
) -> Reply<StatusCode> {
    catalog.put(id, product).await.map_err(unavailable)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn prices(
    State(catalog): State<Catalog>,
    Path(ids): Path<String>,
) -> Reply<impl IntoResponse> {
    let ids: Option<Vec<u32>> = ids.split(',').map(|id| id.parse().ok()).collect();
    let ids = ids
        .filter(|ids| ids.len() <= MOST_IDS)
        .ok_or((StatusCode::BAD_REQUEST, "give 1 to 100 ids, as in 1,2,3\n"))?;
    let prices = catalog.prices(&ids).await.map_err(unavailable)?;
    let items: Vec<_> = prices
        .iter()
        .map(|it| it.as_deref().unwrap_or(b"null"))
        .collect();
    let body = [b"[", &items.join(&b',')[..], b"]"].concat();
    Ok(([(CONTENT_TYPE, "application/json")], body))
}

/// Dropping a request in the middle of a load is safe: a caller that waits for it takes over.
async fn limit_time(
    State(limit): State<Duration>,
    request: Request,
    next: Next,
) -> Reply<Response> {
    let response = timeout(limit, next.run(request)).await;
    response.or(Err((StatusCode::GATEWAY_TIMEOUT, "out of time\n")))
}

fn unavailable(error: impl Display) -> (StatusCode, &'static str) {
    eprintln!("database: {error}");
    (StatusCode::SERVICE_UNAVAILABLE, "the database failed\n")
}
