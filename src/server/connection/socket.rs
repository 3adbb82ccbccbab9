//! A client's socket. It notes when bytes move, notices a client that has disconnected, and has a lingering close.

use std::{
    io,
    mem::MaybeUninit,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

use super::{activity::Activity, stream::Stream};

/// A reply up to this size is copied together, which costs less than a vectored write.
const SMALL_WRITE: usize = 2 << 10;
/// After the gateway has shut down its side: how long the client may be quiet, and how long it may go on sending.
const LINGER_QUIET: Duration = Duration::from_millis(250);
const LINGER_MAX: Duration = Duration::from_secs(5);
/// This much goes out at once. More may still be in the kernel's queue at the close, where a reset would discard it.
const SENT_AT_ONCE: usize = 12 << 10;

pub(super) struct Socket {
    stream: Stream,
    activity: Arc<Activity>,
    bytes_written: usize,
    lingering: Option<Lingering>,
}

/// The gateway's side is shut down, and what the client still sends is discarded.
struct Lingering {
    /// Fires when the client has been quiet for long enough.
    quiet: Pin<Box<Sleep>>,
    give_up: Instant,
}

impl Socket {
    pub fn new(stream: Stream, activity: Arc<Activity>) -> Self {
        Self { stream, activity, bytes_written: 0, lingering: None }
    }

    fn note_write(&mut self, bytes: usize) {
        self.bytes_written = self.bytes_written.saturating_add(bytes);
        self.activity.note_write();
    }

    /// Where nothing more is expected from the client, nothing more has come, and the reply has left.
    fn can_close_at_once(&self) -> bool {
        self.activity.expects_no_more()
            && self.bytes_written <= SENT_AT_ONCE
            && self.stream.readiness().now_or_never().is_none()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.activity.resets_on_close() {
            let _ = rustix::net::sockopt::set_socket_linger(&self.stream, Some(Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer).map_ok(|()| self.activity.note_read())
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes).map(|written| written.inspect(|bytes| self.note_write(*bytes)))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut space = [MaybeUninit::uninit(); SMALL_WRITE];
        let mut joined = ReadBuf::uninit(&mut space);
        for slice in slices {
            if slice.len() > joined.remaining() {
                let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
                return Poll::Ready(written.inspect(|bytes| self.note_write(*bytes)));
            }
            joined.put_slice(slice);
        }
        self.poll_write(cx, joined.filled())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes each time that the connection is woken, so this is where a disconnect check is made.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.activity.note_flush();
        if self.activity.take_disconnect_check()
            && let Some(readiness) = self.stream.readiness().now_or_never()
            && readiness?.is_read_closed()
        {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Poll::Ready(Ok(()))
    }

    /// RFC 9112 §9.6: a socket that is closed with bytes unread resets the connection, and a client
    /// that is still sending a body that we refused would see the reset instead of the refusal.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.lingering.is_none() && self.can_close_at_once() {
            return Poll::Ready(Ok(()));
        }
        let Self { stream, lingering, .. } = self.get_mut();
        if lingering.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
        }
        let Lingering { quiet, give_up } = lingering.get_or_insert_with(|| Lingering {
            quiet: Box::pin(sleep(LINGER_QUIET)),
            give_up: Instant::now() + LINGER_MAX,
        });

        let mut discarded = [0; 16 << 10];
        loop {
            let mut buffer = ReadBuf::new(&mut discarded);
            match Pin::new(&mut *stream).poll_read(cx, &mut buffer) {
                Poll::Pending => return quiet.as_mut().poll(cx).map(Ok),
                Poll::Ready(Ok(())) if !buffer.filled().is_empty() && Instant::now() < *give_up => {
                    quiet.as_mut().reset(Instant::now() + LINGER_QUIET);
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
            }
        }
    }
}
