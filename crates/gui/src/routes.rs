//! The HTTP interface: which path serves what, and to whom.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Json, Router,
    extract::{Path, Query, RawQuery, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{Html, IntoResponse, Redirect, Response},
    routing::get,
};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    door::Door,
    metrics,
    views::{self, Selection, View},
    watch::{Connection, Watch},
};

/// Should users' text ever reach a page as markup, it could still neither run nor load anything.
const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! assets {
    ($($kind:literal: $($name:literal),+;)+) => {
        &[$($((concat!("/", $name), $kind, include_str!(concat!("../assets/", $name)))),+),+]
    };
}

/// Paths, media types and contents.
const ASSETS: &[(&str, &str, &str)] = assets! {
    "text/css; charset=utf-8": "style.css";
    "image/svg+xml": "icon.svg";
    "text/javascript; charset=utf-8":
        "app.js", "charts.js", "dom.js", "figures.js", "overview.js", "place.js", "stream.js", "views.js", "widgets.js";
};

pub(crate) struct Site {
    pub door: Door,
    pub watch: Mutex<Watch>,
    /// How long a page waits between requests.
    pub refresh: Duration,
}

pub(crate) fn router(site: Arc<Site>) -> Router {
    let assets = ASSETS.iter().fold(Router::new(), |router, &(path, kind, text)| {
        router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    });
    assets
        .route("/", get(Html(include_str!("../assets/index.html"))))
        .route("/api/status", get(status))
        .route("/api/view/{view}", get(view))
        .route("/metrics", get(scrape))
        .fallback(StatusCode::NOT_FOUND)
        .layer(middleware::from_fn_with_state(site.clone(), guard))
        .route("/login", get(log_in))
        .route("/healthz", get("ok\n"))
        .layer(middleware::map_response(protect))
        .with_state(site)
}

async fn guard(State(site): State<Arc<Site>>, request: Request, next: Next) -> Response {
    if site.door.admits(request.headers()) { next.run(request).await } else { refusal(request.headers()) }
}

fn refusal(headers: &HeaderMap) -> Response {
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    let body = if accepted.is_some_and(|kinds| kinds.contains("text/html")) {
        Html(include_str!("../assets/refusal.html")).into_response()
    } else {
        "send `Authorization: Bearer TOKEN`, with the output of `scaler token`\n".into_response()
    };
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], body).into_response()
}

async fn protect(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn log_in(State(site): State<Arc<Site>>, RawQuery(query): RawQuery, headers: HeaderMap) -> Response {
    let home = Redirect::to("./");
    match query.as_deref().and_then(|query| site.door.redeem(query.strip_prefix("code=")?)) {
        Some(cookie) => {
            site.door.print_link();
            ([(header::SET_COOKIE, cookie)], home).into_response()
        }
        None if site.door.admits(&headers) => home.into_response(),
        None => refusal(&headers),
    }
}

async fn view(
    State(site): State<Arc<Site>>,
    Path(view): Path<View>,
    Query(selection): Query<Selection>,
) -> Json<Value> {
    let watch = site.watch.lock();
    let mut answer = json!({ "refresh_ms": site.refresh.as_secs_f64() * 1e3 });
    answer["header"] = views::header(&watch, Instant::now());
    answer["view"] = views::view(&watch, view, &selection);
    Json(answer)
}

async fn status(State(site): State<Arc<Site>>) -> Response {
    let watch = site.watch.lock();
    match watch.connection(Instant::now()) {
        Connection::Live => Json(watch.observation.status()).into_response(),
        connection => (StatusCode::SERVICE_UNAVAILABLE, Json(connection)).into_response(),
    }
}

async fn scrape(State(site): State<Arc<Site>>) -> Result<impl IntoResponse, StatusCode> {
    let text = metrics::encode(&site.watch.lock(), Instant::now()).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text))
}
