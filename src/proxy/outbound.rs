//! Turns the client's request into the backend's, and the backend's reply into the client's.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Uri, Version, header, uri::PathAndQuery};
use http_body::Body;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{
    Outbound, Reserved,
    headers::{has_token, remove_hop_by_hop},
};
use crate::{
    body::Budget,
    config::{Config, Route},
    gate::{Arrival, Pass, Request},
    oauth, text,
};

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// What the gateway adds to a request.
pub struct Identity<'a> {
    pub request_id: &'a HeaderValue,
    /// None on an open route, and where a refusal was waived.
    pub pass: Option<&'a Pass>,
}

impl Identity<'_> {
    pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
}

/// Removes first and injects last, so nothing that a client sends can take an injected header away.
/// Also returns the client's half of a WebSocket handshake.
pub fn prepare(
    request: Request,
    identity: Identity<'_>,
    (config, route): (&Config, &Route),
    reserved: &Arc<Reserved>,
    budget: &Arc<Budget>,
) -> (Outbound, Arrival, Option<OnUpgrade>) {
    let Request { mut head, mut body, arrival, .. } = request;
    let headers = &mut head.headers;
    // Only WebSocket: after an upgrade to h2c, further requests would pass the gateway unread.
    let websocket =
        has_token(headers, header::UPGRADE, "websocket") && has_token(headers, header::CONNECTION, "upgrade");
    let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| websocket);
    let takes_trailers = has_token(headers, header::TE, "trailers");
    remove_hop_by_hop(headers);
    reserved.remove_from(headers, arrival.trusted);
    headers.remove(header::EXPECT);
    if head.version == Version::HTTP_2 {
        join_cookies(headers);
    }

    let mut strip_query = false;
    if let Some(pass) = identity.pass {
        if !route.forward_credentials {
            if headers.get(header::AUTHORIZATION).is_some_and(|value| oauth::is_oauth_header(value.as_bytes())) {
                headers.remove(header::AUTHORIZATION);
            }
            if pass.credentials_in_body {
                body.replace(oauth::without_credentials(body.bytes()), budget);
            }
            strip_query = pass.credentials_in_query;
        }
        let names = &config.identity_headers;
        headers.insert(&names.consumer, pass.caller.consumer.key_header.clone());
        headers.insert(&names.scopes, pass.caller.scopes().clone());
        if let Some(user) = &pass.user {
            headers.insert(&names.user, user.clone());
        }
    }
    headers.insert(Identity::REQUEST_ID, identity.request_id.clone());
    let host = add_forwarded(headers, &arrival);

    // The body is framed anew, from what it really is.
    match body.size_hint().exact().filter(|_| !headers.contains_key(header::TRAILER) || body.is_end_stream()) {
        Some(0) if !headers.contains_key(header::CONTENT_LENGTH) && head.method.is_idempotent() => {}
        Some(length) => _ = headers.insert(header::CONTENT_LENGTH, length.into()),
        None => {
            headers.remove(header::CONTENT_LENGTH);
            headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }
    if upgrade.is_some() {
        add_websocket(headers);
    } else if takes_trailers {
        headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    let outbound = Outbound {
        target: target(head.uri, route.strip_segments, strip_query),
        method: head.method,
        headers: head.headers,
        host: host.filter(|_| route.preserve_host),
        body,
        reserved: Some(Arc::clone(reserved)),
    };
    (outbound, arrival, upgrade)
}

impl Outbound {
    /// For a request of the gateway's own that carries a browser's cookies.
    pub fn on_behalf_of(mut self, arrival: &Arrival) -> Self {
        join_cookies(&mut self.headers);
        add_forwarded(&mut self.headers, arrival);
        self
    }
}

fn add_websocket(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// RFC 9113 §8.2.3: HTTP/2 may split the cookies, and HTTP/1.1 wants them on one line.
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::try_from(crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

/// Returns the host that the client called.
fn add_forwarded(headers: &mut HeaderMap, arrival: &Arrival) -> Option<HeaderValue> {
    // Whatever is still there came from a trusted proxy.
    let mut chain = Vec::with_capacity(16);
    for earlier in headers.get_all(FORWARDED_FOR) {
        chain.extend_from_slice(earlier.as_bytes());
        chain.extend_from_slice(b", ");
    }
    if chain.is_empty() && arrival.client != arrival.peer {
        text::write_address(&mut chain, arrival.client);
        chain.extend_from_slice(b", ");
    }
    text::write_address(&mut chain, arrival.peer);
    headers.insert(FORWARDED_FOR, HeaderValue::try_from(chain).ok()?);
    headers.insert(FORWARDED_PROTO, HeaderValue::from_static(arrival.called.scheme()));
    let host = HeaderValue::try_from(arrival.called.authority()).ok()?;
    headers.insert(FORWARDED_HOST, host.clone());
    Some(host)
}

/// Splits a path after its first `segments` segments.
fn split_path(path: &str, segments: usize) -> (&str, &str) {
    path.split_at(path.match_indices('/').nth(segments).map_or(path.len(), |(at, _)| at))
}

fn target(uri: Uri, strip_segments: usize, strip_query: bool) -> PathAndQuery {
    let root = || PathAndQuery::from_static("/");
    if strip_segments == 0 && !strip_query && uri.authority().is_none() {
        return uri.into_parts().path_and_query.unwrap_or_else(root);
    }
    let path = split_path(uri.path(), strip_segments).1;
    let mut target = if path.is_empty() { b"/".to_vec() } else { path.as_bytes().to_vec() };
    let query = uri
        .query()
        .map(str::as_bytes)
        .map(|query| if strip_query { oauth::without_credentials(query) } else { query.to_vec() });
    if let Some(query) = query.filter(|query| !(strip_query && query.is_empty())) {
        target.push(b'?');
        target.extend(query);
    }
    // These bytes are a part of a target that was valid.
    PathAndQuery::try_from(target).unwrap_or_else(|_| root())
}

/// `path` is the one that the client asked for.
pub fn clean_response<B>(
    response: &mut Response<B>,
    (config, route): (&Config, &Route),
    arrival: &Arrival,
    path: &str,
) {
    *response.version_mut() = Version::HTTP_11;
    let switching = response.status() == StatusCode::SWITCHING_PROTOCOLS;
    let headers = response.headers_mut();
    // RFC 9112 §6.3: a length beside a transfer coding is not the body's.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    remove_hop_by_hop(headers);
    if switching {
        add_websocket(headers);
    }
    // A backend that redirects to its own address would send the client around the gateway.
    let location = headers.get(header::LOCATION).and_then(|location| location.to_str().ok());
    let rest = location.and_then(|location| {
        let mut rests = route.upstream.servers.iter().filter_map(|server| location.strip_prefix(&server.to_string()));
        rests.find(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
    });
    let public =
        rest.map(|rest| format!("{}{}{rest}", arrival.public_origin(config), split_path(path, route.strip_segments).0));
    if let Some(Ok(public)) = public.map(HeaderValue::try_from) {
        headers.insert(header::LOCATION, public);
    }
}

/// Copies bytes both ways until either side closes.
pub async fn tunnel(client: OnUpgrade, backend: OnUpgrade) {
    if let Ok((client, backend)) = tokio::try_join!(client, backend) {
        let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(backend)).await;
    }
}
