//! The listening socket on the inner side of a gate.

pub use platform::*;

/// A Unix socket that is made in a 0700 directory and unlinked at once. It is reached through this process's
/// descriptor for it, which only the same user may follow, and no kill can leave a file behind.
#[cfg(target_os = "linux")]
mod platform {
    use std::{
        fs::Permissions,
        io,
        os::{
            fd::{AsRawFd, OwnedFd},
            unix::fs::PermissionsExt,
        },
    };

    use rustix::fs::{Mode, OFlags, open};
    pub(crate) use tokio::net::{UnixListener as Listener, UnixStream as PrivateStream};

    pub struct Endpoint {
        _inode: OwnedFd,
        path: String,
    }

    pub fn listen() -> io::Result<(std::os::unix::net::UnixListener, Endpoint)> {
        let mut builder = tempfile::Builder::new();
        builder.prefix("scaler-").permissions(Permissions::from_mode(0o700));
        let directory = builder.tempdir().or_else(|_| builder.tempdir_in("/dev/shm"))?;
        // Going through the descriptor keeps the path within the 108 bytes that a socket's may have. The ZeroMQ
        // library deletes that path when it closes, so the name is one that nothing else can have by then.
        let handle = open(directory.path(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let name = format!("/proc/self/fd/{}/{}", handle.as_raw_fd(), uuid::Uuid::new_v4());
        let listener = std::os::unix::net::UnixListener::bind(&name)?;
        listener.set_nonblocking(true)?;
        let inode = open(&name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let process = std::fs::read_link("/proc/self")?;
        let path = format!("/proc/{}/fd/{}", process.display(), inode.as_raw_fd());
        Ok((listener, Endpoint { _inode: inode, path }))
    }

    impl Endpoint {
        /// Where this user's processes on this machine reach it, for as long as this exists.
        pub fn path(&self) -> &str {
            &self.path
        }

        pub(crate) fn for_zeromq(&self) -> String {
            format!("ipc://{}", self.path)
        }

        pub(crate) async fn connect(&self) -> io::Result<PrivateStream> {
            PrivateStream::connect(&self.path).await
        }
    }
}

/// A loopback port. Only diallers use it on these platforms, and they close it after their own one connection.
#[cfg(not(target_os = "linux"))]
mod platform {
    use std::{io, net::SocketAddr};

    pub(crate) use tokio::net::{TcpListener as Listener, TcpStream as PrivateStream};

    pub struct Endpoint(SocketAddr);

    pub fn listen() -> io::Result<(std::net::TcpListener, Endpoint)> {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        Ok((listener, Endpoint(address)))
    }

    impl Endpoint {
        pub(crate) fn for_zeromq(&self) -> String {
            format!("tcp://{}", self.0)
        }

        pub(crate) async fn connect(&self) -> io::Result<PrivateStream> {
            PrivateStream::connect(self.0).await
        }
    }
}
