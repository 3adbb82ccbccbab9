//! What one connection is waiting for, and since when.

use std::{
    future::poll_fn,
    io,
    pin::pin,
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::cells::{Counter, Flag, Moment};
use crate::message::Uploads;

/// How often the client of a slow request is checked for having disconnected.
const DISCONNECT_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How a connection is to end.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shutdown {
    /// Finish the requests in flight, then close.
    Graceful,
    Immediate,
}

#[derive(Default)]
pub struct Activity {
    /// The time of the worker's last sweep. Reading it is cheaper than asking the system.
    clock: Arc<Moment>,
    pub uploads: Uploads,
    requests: Counter,
    /// Responses that have handed over data and have not been asked for more, because the client is behind.
    blocked_responses: Counter,
    /// The connection is new, or a part of a request's head has arrived.
    awaits_head: Flag,
    /// The connection carries the frames of HTTP/2 or WebSocket, and not HTTP/1. Some frames are no request, such as pings.
    framed: Flag,
    /// The client has said that it will send nothing after its latest request's head.
    expects_no_more: Flag,
    /// When a head began, or a request began or ended.
    last_change: Moment,
    /// When the client last accepted any bytes.
    last_write: Moment,
    last_disconnect_check: Moment,
    disconnect_check_due: Flag,
    /// Whether `flush_waiters` has any, which is cheaper to ask than the list.
    awaits_flush: Flag,
    flush_waiters: Mutex<Vec<oneshot::Sender<()>>>,
    resets_on_close: Flag,
    close_gracefully: Flag,
    close_immediately: Flag,
    /// Wakes the connection's task.
    waker: AtomicWaker,
}

/// What the connection and its requests note.
impl Activity {
    pub(super) fn new(clock: &Arc<Moment>) -> Self {
        let activity = Self { clock: Arc::clone(clock), ..Self::default() };
        activity.awaits_head.set(true);
        activity.last_change.set(clock.get());
        activity.last_write.set(clock.get());
        activity
    }

    pub fn begin_request(&self) {
        self.requests.increment();
        self.awaits_head.set(false);
        self.last_change.set(self.clock.get());
    }

    pub fn end_request(&self) {
        self.requests.decrement();
        self.last_change.set(self.clock.get());
    }

    pub fn set_framed(&self) {
        self.framed.set(true);
    }

    pub(super) fn set_expects_no_more(&self, expects_no_more: bool) {
        self.expects_no_more.set(expects_no_more);
    }

    pub(super) fn expects_no_more(&self) -> bool {
        self.expects_no_more.get() && !self.is_framed()
    }

    pub fn set_response_blocked(&self, blocked: bool) {
        if blocked {
            self.blocked_responses.increment();
        } else {
            self.blocked_responses.decrement();
        }
        self.last_write.set(self.clock.get());
    }

    pub(super) fn note_read(&self) {
        if self.requests() == 0 && !self.is_framed() && !self.awaits_head() {
            self.awaits_head.set(true);
            self.last_change.set(self.clock.get());
        }
    }

    pub(super) fn note_write(&self) {
        if !self.is_framed() {
            self.last_write.set(self.clock.get());
        }
    }
}

/// What a response that is cut off needs of the connection.
impl Activity {
    /// The receiver completes once all that hyper has been given so far has been written to the socket.
    pub fn request_flush(&self) -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        self.flush_waiters.lock().push(sender);
        self.awaits_flush.set(true);
        self.waker.wake();
        receiver
    }

    pub(super) fn note_flush(&self) {
        if self.awaits_flush.get() {
            self.awaits_flush.set(false);
            // Dropping a sender completes its receiver.
            self.flush_waiters.lock().clear();
        }
    }

    /// While this is set, closing the socket resets the connection rather than ending it in the usual way.
    pub fn set_resets_on_close(&self, resets: bool) {
        self.resets_on_close.set(resets);
    }

    pub(super) fn resets_on_close(&self) -> bool {
        self.resets_on_close.get()
    }
}

/// What the sweep reads.
impl Activity {
    pub(super) fn requests(&self) -> u32 {
        self.requests.get()
    }

    pub(super) fn blocked_responses(&self) -> u32 {
        self.blocked_responses.get()
    }

    pub(super) fn awaits_head(&self) -> bool {
        self.awaits_head.get()
    }

    pub(super) fn is_framed(&self) -> bool {
        self.framed.get()
    }

    pub(super) fn since_last_change(&self) -> Duration {
        self.since(&self.last_change)
    }

    pub(super) fn since_last_write(&self) -> Duration {
        self.since(&self.last_write)
    }

    fn since(&self, moment: &Moment) -> Duration {
        Duration::from_millis(self.clock.get().saturating_sub(moment.get()))
    }
}

/// What the sweep asks of the connection.
impl Activity {
    pub(super) fn request_shutdown(&self, shutdown: Shutdown) {
        let flag = match shutdown {
            Shutdown::Graceful => &self.close_gracefully,
            Shutdown::Immediate => &self.close_immediately,
        };
        if !flag.get() {
            flag.set(true);
            self.waker.wake();
        }
    }

    /// `waker` is woken when the answer changes.
    pub(super) fn requested_shutdown(&self, waker: &Waker) -> Option<Shutdown> {
        self.waker.register(waker);
        if self.close_immediately.get() {
            Some(Shutdown::Immediate)
        } else {
            self.close_gracefully.get().then_some(Shutdown::Graceful)
        }
    }

    /// Does `work`, but gives up if it is still waiting when a shutdown is requested.
    pub(super) async fn unless_shut_down<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let mut work = pin!(work);
        let watched = poll_fn(|cx| {
            let shutdown = self.requested_shutdown(cx.waker());
            match work.as_mut().poll(cx) {
                Poll::Pending if shutdown.is_some() => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
                polled => polled,
            }
        });
        watched.await
    }

    /// Nothing reads from an HTTP/1 client while its request is being answered, so nothing would notice that it has
    /// disconnected. This has the socket look, once in each interval.
    pub(super) fn request_disconnect_check(&self) {
        let waited = self.since_last_change().min(self.since(&self.last_disconnect_check));
        if waited >= DISCONNECT_CHECK_INTERVAL && self.requests() > 0 && !self.is_framed() {
            self.last_disconnect_check.set(self.clock.get());
            self.disconnect_check_due.set(true);
            self.waker.wake();
        }
    }

    /// Returns true once for each check that was requested.
    pub(super) fn take_disconnect_check(&self) -> bool {
        let is_due = self.disconnect_check_due.get();
        self.disconnect_check_due.set(false);
        is_due && !self.is_framed()
    }
}
