//! The answers that the ingress gives itself. Anyone may read them, so they hold nothing of an app's errors.

use bytes::Bytes;
use http_body_util::Full;
use hyper::{
    Response, StatusCode,
    header::{self, HeaderValue},
};

#[derive(Clone, Debug)]
pub(super) enum Refusal {
    NoRoute,
    Unauthorized,
    BadRequest(String),
    CodedRequest,
    CodedResponse,
    Overloaded,
    HeldTooLong,
    FailedToStart,
    Broken,
    TimedOut,
}

impl Refusal {
    pub fn response(&self) -> Response<Full<Bytes>> {
        let (status, text) = match self {
            Self::NoRoute => (StatusCode::NOT_FOUND, "no web endpoint has this URL; `scaler deploy` prints the URLs"),
            Self::Unauthorized => (
                StatusCode::UNAUTHORIZED,
                "this endpoint needs the header `Authorization: Bearer TOKEN`; `scaler token --web` prints the token",
            ),
            Self::BadRequest(text) => (StatusCode::BAD_REQUEST, text.as_str()),
            Self::CodedRequest => (
                StatusCode::NOT_IMPLEMENTED,
                "the only transfer coding understood is `chunked`; name a compression in Content-Encoding",
            ),
            Self::CodedResponse => (StatusCode::BAD_GATEWAY, "the response has a transfer coding; ask with HTTP/1.1"),
            Self::Overloaded => (StatusCode::SERVICE_UNAVAILABLE, "too many requests are waiting; try again later"),
            Self::HeldTooLong => (StatusCode::SERVICE_UNAVAILABLE, "no container came free in time; try again later"),
            Self::FailedToStart => (StatusCode::BAD_GATEWAY, "the container could not start; see `scaler app logs`"),
            Self::Broken => (StatusCode::BAD_GATEWAY, "the container did not answer; see `scaler app logs`"),
            Self::TimedOut => (StatusCode::GATEWAY_TIMEOUT, "the container did not answer within its timeout"),
        };
        let mut response = Response::new(Full::from(format!("{text}\n")));
        *response.status_mut() = status;
        let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CONTENT_TYPE, "text/plain; charset=utf-8");
        set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        match status {
            StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => set(header::RETRY_AFTER, "1"),
            _ => None,
        };
        response
    }
}
