//! What changes in a message's head as it passes through.

use hyper::{
    HeaderMap, Request, StatusCode, Version,
    header::{self, HeaderName, HeaderValue},
    http::{
        request, response,
        uri::{Authority, PathAndQuery},
    },
};

use super::refusal::Refusal;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const PROXY_CONNECTION: HeaderName = HeaderName::from_static("proxy-connection");

/// The other end of a connection.
pub(super) struct Visitor {
    pub address: HeaderValue,
    /// A process on this machine may be a reverse proxy, and is believed about whom it acts for.
    pub is_local: bool,
    pub tls: bool,
}

pub(super) fn asks_for_websocket(headers: &HeaderMap) -> bool {
    headers.get(header::UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

/// Refuses what RFC 9112 has a server refuse, in its sections 3.2 and 6.1, and hyper lets through.
pub(super) fn check<B>(request: &Request<B>) -> Result<(), Refusal> {
    let mut hosts = request.headers().get_all(header::HOST).iter();
    let has_valid_host = match (hosts.next(), hosts.next()) {
        (None, _) => request.version() == Version::HTTP_10,
        (Some(host), None) => host.is_empty() || Authority::try_from(host.as_bytes()).is_ok_and(|host| is_host(&host)),
        (Some(_), Some(_)) => false,
    };
    if !has_valid_host {
        return Err(Refusal::BadRequest("the request needs one Host header, with a host and perhaps a port".into()));
    }
    if !request.uri().authority().is_none_or(is_host) {
        return Err(Refusal::BadRequest("the URL may have only a host and a port before its path".into()));
    }

    if remaining_codings(request.headers()).is_empty() { Ok(()) } else { Err(Refusal::CodedRequest) }
}

/// Whether it has no user's name, and a number for any port.
fn is_host(authority: &Authority) -> bool {
    let Some(rest) = authority.as_str().strip_prefix(authority.host()) else { return false };
    rest.is_empty() || rest.strip_prefix(':').is_some_and(|port| port.bytes().all(|byte| byte.is_ascii_digit()))
}

/// The transfer codings that a body still has once hyper has undone the last, if that is `chunked`.
fn remaining_codings(headers: &HeaderMap) -> Vec<&[u8]> {
    let lists = headers.get_all(header::TRANSFER_ENCODING).iter();
    let items = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
    let mut codings: Vec<_> =
        items.filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case(b"identity")).collect();
    codings.pop_if(|last| last.eq_ignore_ascii_case(b"chunked"));
    codings
}

/// Moves the first `prefix_length` bytes of the path into a header, and says who asks.
pub(super) fn for_replica(head: &mut request::Parts, prefix_length: usize, visitor: &Visitor) -> Result<(), Refusal> {
    let malformed = || Refusal::BadRequest("the URL is malformed".into());
    // The host of an absolute target overrides the header.
    let host = match head.uri.authority() {
        Some(authority) => HeaderValue::from_str(authority.as_str()).map_err(|_| malformed())?,
        None => head.headers.get(header::HOST).cloned().unwrap_or(HeaderValue::from_static("localhost")),
    };

    let target = head.uri.path_and_query().ok_or_else(malformed)?.as_str();
    let (prefix, rest) = target.split_at_checked(prefix_length).ok_or_else(malformed)?;
    let prefix = HeaderValue::from_str(prefix).map_err(|_| malformed())?;
    let rest = if rest.starts_with('/') { rest.parse::<PathAndQuery>() } else { format!("/{rest}").parse() };
    head.uri = rest.map_err(|_| malformed())?.into();
    head.version = Version::HTTP_11;

    let headers = &mut head.headers;
    let (is_websocket, is_chunked) = (asks_for_websocket(headers), headers.contains_key(header::TRANSFER_ENCODING));
    remove_hop_by_hop(headers);
    headers.remove(header::EXPECT);
    if is_websocket {
        mark_as_websocket(headers);
    }
    if is_chunked {
        headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    headers.insert(header::HOST, host.clone());

    let scheme = HeaderValue::from_static(if visitor.tls { "https" } else { "http" });
    for (name, value) in [(FORWARDED_FOR, visitor.address.clone()), (FORWARDED_HOST, host), (FORWARDED_PROTO, scheme)] {
        if !(visitor.is_local && headers.contains_key(&name)) {
            headers.insert(name, value);
        }
    }
    if !visitor.is_local {
        headers.remove(header::FORWARDED);
    }
    headers.insert(FORWARDED_PREFIX, prefix);
    remove_lookalikes(headers);
    Ok(())
}

pub(super) fn for_visitor(head: &mut response::Parts, visitors_version: Version) -> Result<(), Refusal> {
    let codings = remaining_codings(&head.headers).join(&b", "[..]);
    head.version = Version::HTTP_11;
    remove_hop_by_hop(&mut head.headers);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        mark_as_websocket(&mut head.headers);
    }

    if !codings.is_empty() {
        if visitors_version == Version::HTTP_10 {
            return Err(Refusal::CodedResponse);
        }
        // hyper adds `chunked` to these.
        head.headers.insert(header::TRANSFER_ENCODING, HeaderValue::try_from(codings).map_err(|_| Refusal::Broken)?);
    }
    Ok(())
}

/// WSGI and CGI give `X_Forwarded_For` and `X-Forwarded-For` one name, so the first could pose as the second.
fn remove_lookalikes(headers: &mut HeaderMap) {
    let is_unusual = |character: char| !character.is_ascii_alphanumeric() && character != '-';
    let is_lookalike = |name: &&HeaderName| {
        name.as_str().contains(is_unusual) && headers.contains_key(name.as_str().replace(is_unusual, "-"))
    };
    let lookalikes: Vec<_> = headers.keys().filter(is_lookalike).cloned().collect();
    for name in lookalikes {
        headers.remove(name);
    }
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.remove(header::TRANSFER_ENCODING).is_some() {
        headers.remove(header::CONTENT_LENGTH);
    }
    let lists: Vec<_> = headers.get_all(header::CONNECTION).iter().cloned().collect();
    for name in lists.iter().filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(',')) {
        headers.remove(name.trim());
    }
    for name in
        [header::CONNECTION, KEEP_ALIVE, header::PROXY_AUTHORIZATION, PROXY_CONNECTION, header::TE, header::UPGRADE]
    {
        headers.remove(name);
    }
}

fn mark_as_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passed_on(is_local: bool) -> request::Parts {
        let request = Request::get("/app/label?x=1")
            .header("connection", "x-private, x-forwarded-prefix")
            .header("x-private", "1")
            .header("x-forwarded-for", "192.0.2.1")
            .header("x-forwarded-prefix", "/elsewhere")
            .header("upgrade", "h2c");
        let (mut head, ()) = request.body(()).unwrap().into_parts();
        let visitor = Visitor { address: HeaderValue::from_static("198.51.100.7"), is_local, tls: false };
        for_replica(&mut head, "/app/label".len(), &visitor).unwrap();
        head
    }

    #[test]
    fn the_prefix_moves_to_a_header_and_headers_for_one_hop_go() {
        let head = passed_on(false);
        assert_eq!(head.uri, "/?x=1");
        assert_eq!(head.headers[FORWARDED_PREFIX], "/app/label");
        assert!(["connection", "x-private", "upgrade"].iter().all(|name| !head.headers.contains_key(*name)));
    }

    #[test]
    fn only_a_local_visitor_may_speak_for_another() {
        assert_eq!(passed_on(false).headers[FORWARDED_FOR], "198.51.100.7");
        assert_eq!(passed_on(true).headers[FORWARDED_FOR], "192.0.2.1");
    }
}
