//! Which headers never cross the gateway.

use http::{HeaderMap, HeaderName, header};

use crate::{config::IdentityHeaders, text};

/// No reserved name is longer, once folded.
const MAX_FOLDED: usize = 128;

/// The headers that only the gateway, or a trusted proxy, may set.
pub struct Reserved {
    /// Folded. The default identity headers stay among them when renamed, since a backend may be
    /// half way through the change.
    ours: Vec<Vec<u8>>,
}

impl Reserved {
    pub fn new(identity: &IdentityHeaders) -> Self {
        let names = [&identity.consumer, &identity.user, &identity.scopes].map(HeaderName::as_str);
        let names = names.into_iter().chain(IdentityHeaders::DEFAULTS);
        let mut ours: Vec<Vec<u8>> = names.map(|name| text::folded_header(name).take(MAX_FOLDED).collect()).collect();
        ours.sort();
        ours.dedup();
        Self { ours }
    }

    /// Removes every header that a backend could mistake for a reserved one.
    pub(super) fn remove_from(&self, headers: &mut HeaderMap, trusted: bool) {
        let forged: Vec<_> = headers.keys().filter(|name| self.forbids(name.as_str(), trusted)).cloned().collect();
        for name in forged {
            headers.remove(name);
        }
    }

    fn forbids(&self, name: &str, trusted: bool) -> bool {
        let (mut buffer, mut length) = ([0; MAX_FOLDED], 0);
        for (slot, byte) in buffer.iter_mut().zip(text::folded_header(name)) {
            (*slot, length) = (byte, length + 1);
        }
        let folded = &buffer[..length];
        let respelled = || name.bytes().any(|byte| !byte.is_ascii_alphanumeric() && byte != b'-');
        match folded {
            _ if self.ours.iter().any(|ours| ours == folded) => true,
            // These replace the path at the backend, after it was routed here; proxies pass a
            // client's on. `Proxy` becomes a CGI program's HTTP_PROXY.
            b"xoriginalurl" | b"xrewriteurl" | b"proxy" => true,
            b"forwarded" | b"xrealip" | b"xrequestid" => !trusted || respelled(),
            _ if folded.starts_with(b"xforwarded") => !trusted || respelled(),
            // Under CGI a respelled one takes the place of the header that the gateway read.
            b"contenttype" | b"contentlength" | b"contentencoding" | b"transferencoding" => respelled(),
            _ => false,
        }
    }

    /// Trailers come after the decision, so they may not touch anything that it rested on.
    pub(super) fn remove_from_trailers(&self, trailers: &mut HeaderMap) {
        self.remove_from(trailers, false);
        let decided =
            ["authorization", "host", "content-type", "x-http-method-override", "x-http-method", "x-method-override"];
        let late: Vec<_> = trailers
            .keys()
            .filter(|name| decided.iter().any(|known| text::same_header(known, name.as_str())))
            .cloned()
            .collect();
        for name in late {
            trailers.remove(name);
        }
    }
}

/// The comma-separated words of all of a header's lines.
pub(super) fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

pub(super) fn has_token(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    tokens(headers, name).any(|word| word.eq_ignore_ascii_case(token.as_bytes()))
}

/// RFC 9110 §7.6.1. `Connection` cannot name away a header that the decision rested on: the gateway
/// and the backend must agree on what the body is.
pub(super) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let is_hop_by_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "proxy-authenticate"
                | "proxy-authorization"
                | "te"
                | "transfer-encoding"
                | "upgrade"
        )
    };
    let stays =
        [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LENGTH, header::HOST, header::AUTHORIZATION];
    let named = tokens(headers, header::CONNECTION).filter(|word| !word.eq_ignore_ascii_case(b"keep-alive"));
    let named = named.filter_map(|word| HeaderName::from_bytes(word).ok()).filter(|name| !stays.contains(name));
    let hop_by_hop: Vec<_> = headers.keys().filter(is_hop_by_hop).cloned().chain(named).collect();
    for name in hop_by_hop {
        headers.remove(name);
    }
}
