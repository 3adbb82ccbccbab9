//! A client's socket. It notes when bytes move, notices a client that has left, and closes gently.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

use super::activity::Activity;

/// A reply up to this size is copied together, which costs less than a vectored write.
const SMALL_WRITE: usize = 2 << 10;
/// How long a client may be quiet, and how long it may go on sending, after we have finished.
const QUIET: Duration = Duration::from_millis(250);
const LONGEST: Duration = Duration::from_secs(5);

pub(super) struct Socket {
    stream: TcpStream,
    activity: Arc<Activity>,
    /// Once our side is shut: the wait for more bytes, and when to give up.
    closing: Option<(Pin<Box<Sleep>>, Instant)>,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>) -> Self {
        Self { stream, activity, closing: None }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer).map_ok(|()| self.activity.note_read())
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes).map(|written| written.inspect(|_| self.activity.note_write()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (mut joined, mut length) = ([0; SMALL_WRITE], 0);
        for slice in slices {
            let Some(room) = joined.get_mut(length..length + slice.len()) else {
                let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
                return Poll::Ready(written.inspect(|_| self.activity.note_write()));
            };
            room.copy_from_slice(slice);
            length += slice.len();
        }
        self.poll_write(cx, &joined[..length])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes each time that the connection is woken, so this is where a roll call is answered.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let readiness =
            self.activity.take_roll_call().then(|| self.stream.ready(Interest::READABLE).now_or_never()).flatten();
        let has_left = readiness.transpose()?.is_some_and(|ready| ready.is_read_closed());
        Poll::Ready(if has_left { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) })
    }

    /// RFC 9112 §9.6: a socket that is closed with bytes unread resets the connection, and a client
    /// that is still sending a body that we refused would see the reset instead of the refusal.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, closing, .. } = self.get_mut();
        if closing.is_none() {
            ready!(Pin::new(&mut *stream).poll_shutdown(cx))?;
        }
        let (quiet, give_up) = closing.get_or_insert_with(|| (Box::pin(sleep(QUIET)), Instant::now() + LONGEST));
        let mut discarded = [0; 16 << 10];
        loop {
            let mut buffer = ReadBuf::new(&mut discarded);
            match Pin::new(&mut *stream).poll_read(cx, &mut buffer) {
                Poll::Pending => return quiet.as_mut().poll(cx).map(Ok),
                Poll::Ready(Ok(())) if !buffer.filled().is_empty() && Instant::now() < *give_up => {
                    quiet.as_mut().reset(Instant::now() + QUIET);
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
            }
        }
    }
}
