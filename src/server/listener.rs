//! A listening socket, over TCP or as a file.

use std::{
    fs, io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    os::{
        fd::OwnedFd,
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::{io::Errno, net::SocketFlags};
use tokio::{
    io::Interest,
    net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixSocket},
};

use crate::config::{ListenAddress, Listener};

const BACKLOG: u32 = 4096;

pub(super) struct BoundListener {
    /// As configured, but with the port that the system chose for port 0.
    pub settings: Arc<Listener>,
    /// tokio's own listeners register each connection with their runtime, though another worker may be the one to take
    /// it. So the listening socket, of either kind, is held as a stream, which only tells when it is readable.
    socket: TcpStream,
    _file: Option<SocketFile>,
}

impl BoundListener {
    /// Call it inside the runtime that is to accept. `all` are the configuration's listeners.
    pub fn bind(settings: &Listener, all: &[Listener]) -> io::Result<Self> {
        let mut settings = settings.clone();
        let (socket, file): (OwnedFd, _) = match &mut settings.address {
            ListenAddress::Tcp(address) => {
                // `[::]` takes IPv4 as well, unless another listener is there for that.
                let mut others = all.iter().filter_map(|other| other.address.tcp());
                let only_ipv6 =
                    address.is_ipv6() && others.any(|other| other.is_ipv4() && other.port() == address.port());
                let listener = bind_tcp(*address, only_ipv6)?;
                *address = listener.local_addr()?;
                (listener.into_std()?.into(), None)
            }
            ListenAddress::Unix(path) => {
                let (listener, file) = bind_unix(path)?;
                (listener.into_std()?.into(), Some(file))
            }
        };
        Ok(Self { settings: Arc::new(settings), socket: TcpStream::from_std(socket.into())?, _file: file })
    }

    /// The connection belongs to no runtime, so that any worker can take it.
    pub async fn accept(&self) -> io::Result<OwnedFd> {
        self.socket.async_io(Interest::READABLE, || self.accept_now()).await
    }

    fn accept_now(&self) -> io::Result<OwnedFd> {
        Ok(rustix::net::accept_with(&self.socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?)
    }

    /// The connections that are waiting to be accepted now.
    pub fn backlog(&self) -> impl Iterator<Item = OwnedFd> {
        std::iter::from_fn(|| self.accept_now().ok()).take(BACKLOG as usize)
    }
}

pub(super) fn bind_tcp(address: SocketAddr, only_ipv6: bool) -> io::Result<TcpListener> {
    let takes_both = address.ip() == Ipv6Addr::UNSPECIFIED && !only_ipv6;
    let socket = match if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() } {
        // One configuration can then serve on every cluster, even where the kernel has no IPv6.
        Err(error) if takes_both && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            return bind_tcp((Ipv4Addr::UNSPECIFIED, address.port()).into(), false);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        rustix::net::sockopt::set_ipv6_v6only(&socket, only_ipv6)?;
    }
    socket.set_reuseaddr(true)?;
    // Accepted sockets inherit these two. Keepalive is what ends a quiet WebSocket whose client has vanished.
    socket.set_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn bind_unix(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            return Err(io::Error::other("a file that is not a socket is in the way"));
        }
        // A socket that nobody listens on was left by a process that did not stop cleanly.
        if std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
    }

    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = SocketFile { path: path.to_owned(), inode: fs::metadata(path)?.ino() };
    // Like a loopback port, it is open to every user. The folder's permissions can narrow that.
    fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
    Ok((socket.listen(BACKLOG)?, file))
}

/// Removes a socket's file when it is dropped, unless another process has put its own there.
struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

#[tokio::test]
async fn an_accepted_connection_sends_without_delay() -> io::Result<()> {
    let listener = bind_tcp(SocketAddr::from(([127, 0, 0, 1], 0)), false)?;
    let _client = TcpStream::connect(listener.local_addr()?).await?;
    assert!(listener.accept().await?.0.nodelay()?);
    Ok(())
}
