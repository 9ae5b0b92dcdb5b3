//! Gives a process and its descendants a port of their own, so that replicas which bind the same one share a machine.

#[allow(unsafe_code)]
mod seccomp;

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener},
    os::fd::OwnedFd,
    sync::mpsc,
};

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use self::seccomp::{Call, Interceptor};

struct Redirection {
    declared: u16,
    actual: u16,
    /// Keeps the actual port from other processes until this one binds it.
    reservation: Option<OwnedFd>,
    /// Whether the server has bound `::1`.
    is_on_ipv6: bool,
}

/// From now on, binding one of these ports binds a free port on loopback instead, and connecting to it on loopback
/// leads there. Returns the actual ports. It works once for each process, and needs Linux 5.7.
pub fn redirect_ports(declared: &[u16]) -> io::Result<Vec<u16>> {
    let mut redirections = declared.iter().map(|&port| reserve(port)).collect::<io::Result<Vec<_>>>()?;
    let actual = redirections.iter().map(|redirection| redirection.actual).collect();
    let has_ipv6 = TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    // The thread comes first: a filter cannot be removed, and with nobody to answer it no socket would work.
    let (sender, receiver) = mpsc::channel::<Interceptor>();
    std::thread::Builder::new().name("scaler-ports".into()).spawn(move || {
        let Ok(interceptor) = receiver.recv() else { return };
        interceptor.serve(|call, address| rewrite(&mut redirections, has_ipv6, call, address));
    })?;
    let _ = sender.send(Interceptor::install()?);
    Ok(actual)
}

fn reserve(declared: u16) -> io::Result<Redirection> {
    let socket = net::socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // A process that is forked meanwhile keeps a copy of the socket, which must not stand in its way.
    net::sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &net::SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0))?;
    let actual = net::SocketAddr::try_from(net::getsockname(&socket)?)?.port();
    Ok(Redirection { declared, actual, reservation: Some(socket), is_on_ipv6: false })
}

/// Changes a `sockaddr` in place, and returns whether it did.
fn rewrite(redirections: &mut [Redirection], has_ipv6: bool, call: Call, address: &mut [u8]) -> bool {
    let Some((head, rest)) = address.split_first_chunk_mut::<4>() else { return false };
    let port = u16::from_be_bytes([head[2], head[3]]);
    // `getaddrinfo` sorts its results by connecting to them, so a server may be handed the actual port to bind.
    let is_named = |known: &&mut Redirection| known.declared == port || call != Call::Connect && known.actual == port;
    let Some(redirection) = redirections.iter_mut().find(is_named) else { return false };
    let is_meant = |host: IpAddr| call != Call::Connect || host.to_canonical().is_loopback() || host.is_unspecified();
    match i32::from(u16::from_ne_bytes([head[0], head[1]])) {
        libc::AF_INET => match rest.first_chunk_mut::<4>() {
            Some(host) if is_meant((*host).into()) => *host = Ipv4Addr::LOCALHOST.octets(),
            _ => return false,
        },
        libc::AF_INET6 => match rest.get_mut(4..).and_then(<[u8]>::first_chunk_mut::<16>) {
            Some(host) if is_meant((*host).into()) => {
                let asked = Ipv6Addr::from(*host);
                *host = match call {
                    Call::Bind { ipv6_only: true } if !has_ipv6 => asked,
                    Call::Bind { ipv6_only } if ipv6_only || asked.is_loopback() => {
                        redirection.is_on_ipv6 = true;
                        Ipv6Addr::LOCALHOST
                    }
                    Call::Connect if redirection.reservation.is_some() => asked,
                    Call::Connect if redirection.is_on_ipv6 && asked.to_ipv4_mapped().is_none() => Ipv6Addr::LOCALHOST,
                    // A socket for both families is to be found at 127.0.0.1.
                    _ => Ipv4Addr::LOCALHOST.to_ipv6_mapped(),
                }
                .octets();
            }
            _ => return false,
        },
        _ => return false,
    }
    head[2..].copy_from_slice(&redirection.actual.to_be_bytes());
    if call != Call::Connect {
        redirection.reservation = None;
    }
    true
}
