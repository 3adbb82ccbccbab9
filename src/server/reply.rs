//! A reply's body, which carries the request's record until the last byte has gone.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::record::Record;
use crate::proxy::{Download, Failure};

pub(super) enum Content {
    Whole(Bytes),
    Streamed(Download),
}

pub(super) struct Reply {
    content: Content,
    record: Box<Record>,
    /// It has handed over data, and has not been asked for more: the client is behind.
    blocked: bool,
}

impl Reply {
    pub fn new(content: Content, record: Box<Record>) -> Self {
        Self { content, record, blocked: false }
    }

    fn set_blocked(&mut self, blocked: bool) {
        if std::mem::replace(&mut self.blocked, blocked) != blocked {
            self.record.client.activity.set_reply_blocked(blocked);
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.set_blocked(false);
    }
}

impl Body for Reply {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        self.set_blocked(false);
        let frame = match &mut self.content {
            Content::Whole(bytes) => (!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))),
            Content::Streamed(download) => ready!(Pin::new(download).poll_frame(cx)),
        };
        match &frame {
            Some(Ok(frame)) => {
                self.record.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
                self.set_blocked(true);
            }
            // The status has gone out already, so only the log can tell.
            Some(Err(_)) => self.record.outcome = crate::telemetry::Outcome::UpstreamError,
            None => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Whole(bytes) => bytes.is_empty(),
            Content::Streamed(download) => download.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Streamed(download) => download.size_hint(),
        }
    }
}
