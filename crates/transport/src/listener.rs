//! A public address, with TLS if it asks for that.

use std::{io, net::SocketAddr};

use scaler_protocol::Address;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::{BindError, Credentials, Stream, tls};

pub struct Listener {
    address: Address,
    socket: TcpListener,
    acceptor: Option<TlsAcceptor>,
}

/// A connection on which nothing has been said yet.
pub struct Incoming {
    pub origin: SocketAddr,
    stream: TcpStream,
    acceptor: Option<TlsAcceptor>,
}

impl Listener {
    pub async fn bind(address: &Address, credentials: &Credentials) -> Result<Self, BindError> {
        let acceptor = address.tls.then(|| tls::acceptor(credentials)).transpose();
        let acceptor = acceptor.map_err(|cause| BindError::Tls(address.clone(), cause))?;
        let (socket, port) = listen(address).await.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => BindError::Taken(address.clone()),
            _ => BindError::Listen(address.clone(), error),
        })?;
        Ok(Self { address: Address { port, ..address.clone() }, socket, acceptor })
    }

    /// Where it listens, with the real port if it was asked for any.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub async fn accept(&self) -> io::Result<Incoming> {
        let (stream, origin) = self.socket.accept().await?;
        Ok(Incoming { origin, stream, acceptor: self.acceptor.clone() })
    }
}

impl Incoming {
    pub fn socket(&self) -> &TcpStream {
        &self.stream
    }

    /// With TLS this waits for the peer, so it needs a deadline.
    pub async fn open(self) -> io::Result<Box<dyn Stream>> {
        self.stream.set_nodelay(true)?;
        Ok(match self.acceptor {
            Some(acceptor) => Box::new(acceptor.accept(self.stream).await?),
            None => Box::new(self.stream),
        })
    }
}

async fn listen(address: &Address) -> io::Result<(TcpListener, u16)> {
    // A name such as localhost is reached over IPv4 by more peers than over IPv6.
    let found = tokio::net::lookup_host((address.host.as_str(), address.port)).await?.min_by_key(SocketAddr::is_ipv6);
    let found = found.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if found.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(found)?;
    let listener = socket.listen(4096)?;
    let port = listener.local_addr()?.port();
    Ok((listener, port))
}
