//! Where a server listens.

use std::{fmt, net::IpAddr, str::FromStr};

/// `tcp://host:port` or `tls://host:port`.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Address {
    pub tls: bool,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

/// Text that is not an address.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{text:?} is not an address: {cause}; write it like tcp://127.0.0.1:2345")]
pub struct AddressError {
    text: String,
    cause: &'static str,
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let error = |cause| AddressError { text: crate::truncated(text, 200).into(), cause };
        let (scheme, rest) = text.trim().split_once("://").ok_or_else(|| error("it lacks tcp:// or tls://"))?;
        let tls = match scheme.to_ascii_lowercase().as_str() {
            "tcp" => false,
            "tls" => true,
            _ => return Err(error("only tcp:// and tls:// are supported")),
        };
        let split = rest.trim_end_matches('/').rsplit_once(':').filter(|(_, port)| !port.ends_with(']'));
        let (host, port) = split.ok_or_else(|| error("it lacks a port"))?;
        let port = port.parse().map_err(|_| error("the port must be a number up to 65535"))?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<IpAddr>().is_ok() => inner,
            None if host == "*" => "0.0.0.0",
            None if host.is_empty() => return Err(error("it lacks a host")),
            None if host.contains(':') => return Err(error("an IPv6 host goes in brackets")),
            None if host.len() < 256 && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) => host,
            _ => return Err(error("the host is neither a name nor an IP address")),
        };
        Ok(Self { tls, host: host.into(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls { "tls" } else { "tcp" };
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(formatter, "{scheme}://{open}{}{close}:{}", self.host, self.port)
    }
}

impl Address {
    /// The address some ports further on. Port 0, which asks for any free port, stays 0.
    pub fn offset(&self, ports: u16) -> Option<Self> {
        let port = if self.port == 0 { 0 } else { self.port.checked_add(ports)? };
        Some(Self { port, ..self.clone() })
    }

    pub fn is_wildcard(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
    }

    pub fn is_loopback(&self) -> bool {
        self.host.eq_ignore_ascii_case("localhost") || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    }

    /// How the same machine dials it: a wildcard host becomes loopback.
    pub fn dialable(&self) -> Self {
        let loopback = if self.host.contains(':') { "::1" } else { "127.0.0.1" };
        Self { host: if self.is_wildcard() { loopback.into() } else { self.host.clone() }, ..self.clone() }
    }

    /// How a peer dials an address that it learnt from the server at `server`, to whom "this machine" means its own.
    pub fn as_seen_through(&self, server: &Self) -> Self {
        let server = server.dialable();
        if !server.is_loopback() && (self.is_wildcard() || self.is_loopback()) {
            Self { host: server.host, ..self.clone() }
        } else {
            self.dialable()
        }
    }
}
