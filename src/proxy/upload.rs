//! A request's body on its way to the backend.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Reserved;
use crate::body::{BodyError, RequestBody};

/// Tells whose fault a slow or failed upload is.
#[derive(Clone, Copy)]
pub(super) enum Progress {
    WaitingForClient,
    /// The backend has had everything that there is since then.
    SentAt(Instant),
    Failed(BodyError),
}

pub(super) struct Upload {
    pub body: RequestBody,
    /// Only a streamed body has any to report.
    pub progress: Option<Arc<Mutex<Progress>>>,
    pub reserved: Option<Arc<Reserved>>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        if let Some(progress) = &self.progress {
            *progress.lock() = match &polled {
                Poll::Pending => Progress::WaitingForClient,
                Poll::Ready(Some(Err(error))) => Progress::Failed(*error),
                Poll::Ready(_) => Progress::SentAt(Instant::now()),
            };
        }
        if let (Poll::Ready(Some(Ok(frame))), Some(reserved)) = (&mut polled, &self.reserved)
            && let Some(trailers) = frame.trailers_mut()
        {
            reserved.remove_from_trailers(trailers);
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
