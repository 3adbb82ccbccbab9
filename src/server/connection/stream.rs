//! A client's connection, over TCP or over a Unix socket.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    pin::Pin,
    task::{Context, Poll},
};

use rustix::net::RecvFlags;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready},
    net::{TcpStream, UnixStream},
};

use crate::{config::ListenAddress, gate::Peer};

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// Evaluates `$call` with `$inner` bound to the stream of either kind.
macro_rules! either {
    ($stream:expr, $inner:ident => $call:expr) => {
        match $stream {
            Stream::Tcp($inner) => $call,
            Stream::Unix($inner) => $call,
        }
    };
}

impl Stream {
    /// `socket` was accepted on `address`, and does not block.
    pub fn new(socket: OwnedFd, address: &ListenAddress) -> io::Result<Self> {
        match address {
            ListenAddress::Tcp(_) => TcpStream::from_std(socket.into()).map(Self::Tcp),
            ListenAddress::Unix(_) => UnixStream::from_std(socket.into()).map(Self::Unix),
        }
    }

    /// The client of a Unix socket is on this machine, so it counts as 127.0.0.1.
    pub fn peer(&self, tls: bool) -> io::Result<Peer> {
        Ok(match self {
            Self::Tcp(stream) => Peer::new(stream.peer_addr()?.ip(), stream.local_addr()?, tls),
            Self::Unix(_) => {
                let local = SocketAddr::from((Ipv4Addr::LOCALHOST, if tls { 443 } else { 80 }));
                Peer::new(local.ip(), local, tls)
            }
        })
    }

    /// Waits for bytes, and copies them without taking them.
    pub(super) async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let peek = || Ok(rustix::net::recv(self, &mut *buffer, RecvFlags::PEEK)?.0);
        either!(self, stream => stream.async_io(Interest::READABLE, peek).await)
    }

    pub(super) async fn readiness(&self) -> io::Result<Ready> {
        either!(self, stream => stream.ready(Interest::READABLE).await)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        either!(self, stream => stream.as_fd())
    }
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_read(cx, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_write_vectored(cx, slices))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        either!(self.get_mut(), stream => Pin::new(stream).poll_shutdown(cx))
    }
}
