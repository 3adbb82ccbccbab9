//! A WebSocket, once the backend has accepted it.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, header};
use hyper::upgrade::OnUpgrade;

use super::{response_body::Content, session::Session};
use crate::{gate::InFlightSlot, proxy::Download};

/// Accepts a WebSocket handshake, and copies bytes both ways from then on.
pub(super) fn open(
    session: Arc<Session>,
    slot: Option<Box<InFlightSlot>>,
    upgrade: OnUpgrade,
    mut response: Response<Download>,
) -> Response<Content> {
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    response.headers_mut().insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    response.map(|backend| {
        // For as long as the tunnel is open, it counts as a request in flight.
        session.connection.activity.set_framed();
        session.connection.activity.begin_request();
        tokio::spawn(async move {
            let _ = backend.tunnel(upgrade).await;
            drop(slot);
            session.connection.activity.end_request();
        });
        Content::Whole(Bytes::new())
    })
}
