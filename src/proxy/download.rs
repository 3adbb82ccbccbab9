//! A backend's reply on its way to the client.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::{Failure, pool::Lease};
use crate::body::Silence;

pub struct Download {
    incoming: Incoming,
    /// None for server-sent events, which may rightly be quiet for long.
    silence: Option<Silence>,
    /// Goes back to its pool at the end of the body. Dropped any earlier, it closes.
    lease: Option<Lease>,
}

impl Download {
    pub(super) fn new(incoming: Incoming, silence: Option<Silence>, lease: Option<Lease>) -> Self {
        let mut download = Self { incoming, silence, lease };
        if download.incoming.is_end_stream() {
            download.release();
        }
        download
    }

    fn release(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.release();
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let polled = Pin::new(&mut self.incoming).poll_frame(cx);
        let frame = ready!(match &mut self.silence {
            Some(silence) => silence.watch(polled, cx),
            None => polled.map(Some),
        });
        let Some(frame) = frame else { return Poll::Ready(Some(Err(Failure::Timeout))) };
        let is_last = |frame: &Frame<Bytes>| frame.is_trailers() || self.incoming.is_end_stream();
        if frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(is_last)) {
            self.release();
        }
        Poll::Ready(frame.map(|frame| frame.map_err(Failure::broken)))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}
