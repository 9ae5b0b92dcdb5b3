//! Carries one request to a replica, and its response back.

use std::{
    convert::Infallible,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::{Either, Empty, Full};
use hyper::{
    HeaderMap, Method, Request, Response, StatusCode,
    body::{Body, Frame, Incoming, SizeHint},
    header::{self, HeaderValue},
    server::conn::http1,
    service::service_fn,
    upgrade::{self, OnUpgrade},
};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use rustix::net::sockopt;
use scaler_transport::Token;
use tokio::{
    net::TcpStream,
    time::{Instant, timeout},
};

use super::{
    Route,
    half_close::WatchedStream,
    headers::{self, Visitor},
    parameters::pool_key,
    pools::{Lease, Pools},
    refusal::Refusal,
    routes::Routes,
    upstream::{RequestBody, Sender},
};

/// With a visitor that sends no request, or takes none of a response.
const PATIENCE: Duration = Duration::from_secs(75);
const HEAD_BYTES: usize = 64 << 10;

type Answer = Response<Either<Relayed, Full<Bytes>>>;

pub(super) struct Proxy {
    pub routes: Arc<Mutex<Routes>>,
    pub pools: Rc<Pools>,
    pub token: Option<Token>,
    pub tls: bool,
}

impl Proxy {
    pub async fn serve(self: Rc<Self>, incoming: scaler_transport::Incoming) {
        let ip = incoming.origin.ip().to_canonical();
        let Ok(address) = HeaderValue::try_from(ip.to_string()) else { return };
        let visitor = Visitor { address, is_local: ip.is_loopback(), tls: self.tls };
        let _ = limit_stalls(incoming.socket());
        let Ok(Ok(stream)) = timeout(PATIENCE, incoming.open()).await else { return };
        let stream = WatchedStream::new(stream);
        let service = service_fn(|request| async {
            let answer = stream.owing(self.answer(request, &visitor)).await;
            Ok::<_, Infallible>(answer.unwrap_or_else(|refusal| refusal.response().map(Either::Right)))
        });

        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_header_size(HEAD_BYTES);
        // TLS hides the reset by which a visitor that has left is told from one that has finished sending.
        builder.half_close(!self.tls);
        tokio::select! {
            biased;
            _ = builder.serve_connection(TokioIo::new(stream.clone()), service).with_upgrades() => {}
            () = stream.departure() => {}
        }
    }

    async fn answer(&self, mut request: Request<Incoming>, visitor: &Visitor) -> Result<Answer, Refusal> {
        headers::check(&request)?;
        let (route, prefix_length) = self.routes.lock().find(request.uri().path()).ok_or(Refusal::NoRoute)?;
        if route.requires_token {
            self.take_token(request.headers_mut())?;
        }
        if let Some(redirection) = add_slash_for_browser(&request, prefix_length) {
            return Ok(redirection);
        }
        let key = pool_key(&route.pool, &route.parameters, request.uri().query().unwrap_or_default());
        let key = key.map_err(Refusal::BadRequest)?;
        let websocket = headers::asks_for_websocket(request.headers()).then(|| upgrade::on(&mut request));
        let (mut head, body) = request.into_parts();
        let visitors_version = head.version;
        headers::for_replica(&mut head, prefix_length, visitor)?;
        let body = if body.is_end_stream() { Either::Right(Empty::new()) } else { Either::Left(body) };

        let (mut response, sender, lease) = self.deliver(Request::from_parts(head, body), &key, &route).await?;

        let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let replicas_end = switches.then(|| upgrade::on(&mut response));
        let (mut head, body) = response.into_parts();
        headers::for_visitor(&mut head, visitors_version)?;
        let body = match replicas_end {
            None => Either::Left(Relayed { body, sender: Some(sender), lease }),
            Some(replicas_end) => {
                lease.replica.clone().attend(splice(websocket.ok_or(Refusal::Broken)?, replicas_end, lease));
                Either::Right(Full::default())
            }
        };
        Ok(Response::from_parts(head, body))
    }

    /// The token opens other apps too, so this one is not shown it.
    fn take_token(&self, headers: &mut HeaderMap) -> Result<(), Refusal> {
        let credentials = headers.remove(header::AUTHORIZATION);
        let given = credentials.as_ref().and_then(|value| value.to_str().ok()?.split_once(' '));
        match (given, &self.token) {
            (Some((scheme, given)), Some(token)) if scheme.eq_ignore_ascii_case("bearer") && token.matches(given) => {
                Ok(())
            }
            _ => Err(Refusal::Unauthorized),
        }
    }

    /// Tries replicas until one has received the request.
    async fn deliver(
        &self,
        mut request: Request<RequestBody>,
        key: &str,
        route: &Arc<Route>,
    ) -> Result<(Response<Incoming>, Sender, Lease), Refusal> {
        let deadline = Instant::now() + route.hold;
        // A replica can die just before it reads a request, which looks the same as just after.
        let mut spare = copy_if_harmless(&request);
        while Instant::now() < deadline {
            let lease = self.pools.acquire(key, route, deadline).await?;
            lease.replica.wait_out_doubt().await;
            let (mut sender, is_reused) = match lease.replica.reuse(lease.socket) {
                Some(sender) => (sender, true),
                None => match lease.replica.connect(lease.socket).await {
                    Some(sender) => (sender, false),
                    None => continue,
                },
            };
            let exchange = sender.try_send_request(request);
            let result = match route.timeout {
                Some(patience) => timeout(patience, exchange).await.map_err(|_| Refusal::TimedOut)?,
                None => exchange.await,
            };
            let mut failure = match result {
                Ok(response) => return Ok((response, sender, lease)),
                Err(failure) => failure,
            };
            let unsent = failure.take_message();
            let is_visitors_fault = failure.into_error().is_user();
            if unsent.is_none() && !is_visitors_fault {
                lease.replica.doubt();
            }
            // Its other idle connections are likely to be dead too.
            while lease.replica.reuse(lease.socket).is_some() {}
            if unsent.is_some() && !is_reused {
                lease.replica.rest(lease.socket);
            }
            drop(lease);
            request = unsent.or_else(|| spare.take()).ok_or(Refusal::Broken)?;
        }
        Err(Refusal::HeldTooLong)
    }
}

/// A visitor that has vanished, or reads nothing, would otherwise keep its place on a replica for ever.
fn limit_stalls(socket: &TcpStream) -> rustix::io::Result<()> {
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(socket, PATIENCE.as_millis() as u32)?;
    sockopt::set_tcp_keepidle(socket, PATIENCE / 2)?;
    sockopt::set_socket_keepalive(socket, true)
}

fn copy_if_harmless(request: &Request<RequestBody>) -> Option<Request<RequestBody>> {
    (request.method().is_safe() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(Either::Right(Empty::new()));
        (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}

/// A page's relative links lead into the endpoint only if its URL ends with a slash.
fn add_slash_for_browser(request: &Request<Incoming>, prefix_length: usize) -> Option<Answer> {
    let (uri, accepted) = (request.uri(), request.headers().get(header::ACCEPT)?);
    if uri.path().len() > prefix_length
        || request.method() != Method::GET
        || !accepted.as_bytes().starts_with(b"text/html")
    {
        return None;
    }
    let location = format!("{}/{}", uri.path(), uri.query().map(|query| format!("?{query}")).unwrap_or_default());
    let response = Response::builder().status(StatusCode::TEMPORARY_REDIRECT).header(header::LOCATION, location);
    response.body(Either::Right(Full::default())).ok()
}

async fn splice(visitors_end: OnUpgrade, replicas_end: OnUpgrade, _lease: Lease) {
    let Ok((visitor, replica)) = tokio::try_join!(visitors_end, replicas_end) else { return };
    let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(visitor), &mut TokioIo::new(replica)).await;
}

/// A response's body, which keeps its place on the replica until it has been read or abandoned.
struct Relayed {
    body: Incoming,
    sender: Option<Sender>,
    lease: Lease,
}

impl Body for Relayed {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        if let Some(sender) = self.sender.take() {
            self.lease.replica.keep(self.lease.socket, sender);
        }
    }
}
