//! Reading the head of a backend's reply, and its trailers.

use std::{mem::MaybeUninit, time::Duration};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use httparse::{ParserConfig, Status};
use hyper::ext::ReasonPhrase;

use super::framing::Framing;
use crate::proxy::{
    Failure,
    headers::{is_hop_by_hop, named_by, words},
};

const MAX_BYTES: usize = 256 << 10;
const MAX_HEADERS: usize = 256;

pub struct Head {
    pub status: StatusCode,
    /// Only where it is not the usual one.
    pub reason: Option<ReasonPhrase>,
    pub(super) framing: Framing,
    pub stays_open: bool,
    /// How long the backend says that it keeps an idle connection.
    pub patience: Option<Duration>,
}

/// What the hop-by-hop headers say.
#[derive(Default)]
struct Hop {
    length: Option<u64>,
    chunked: bool,
    close: bool,
    keep_alive: bool,
    patience: Option<Duration>,
    named: Vec<HeaderName>,
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}

impl Hop {
    /// Says whether the header goes on to the client.
    fn note(&mut self, name: &str, value: &[u8]) -> Result<bool, Failure> {
        match name {
            "content-length" => {
                let length = number(value).filter(|length| self.length.is_none_or(|earlier| earlier == *length));
                return Ok(self
                    .length
                    .replace(length.ok_or_else(|| Failure::invalid("its Content-Length"))?)
                    .is_none());
            }
            "transfer-encoding" if value.eq_ignore_ascii_case(b"chunked") => self.chunked = true,
            "transfer-encoding" if !value.eq_ignore_ascii_case(b"identity") => {
                return Err(Failure::invalid("a Transfer-Encoding other than chunked"));
            }
            "connection" if value == b"keep-alive" => self.keep_alive = true,
            "connection" => {
                self.close |= words(value).any(|word| word.eq_ignore_ascii_case(b"close"));
                self.keep_alive |= words(value).any(|word| word.eq_ignore_ascii_case(b"keep-alive"));
                self.named.extend(named_by(value));
            }
            "keep-alive" => {
                self.patience =
                    words(value).find_map(|word| number(word.strip_prefix(b"timeout=")?)).map(Duration::from_secs)
            }
            _ => {}
        }
        Ok(!is_hop_by_hop(name))
    }
}

fn incomplete<T>(unread: &Bytes) -> Result<Option<T>, Failure> {
    if unread.len() > MAX_BYTES { Err(Failure::invalid("its headers are too long")) } else { Ok(None) }
}

/// The value shares the buffer that it was read into.
fn value(unread: &Bytes, value: &[u8]) -> Result<HeaderValue, Failure> {
    // Only a folded value can fail the first time (RFC 9112 §5.2).
    HeaderValue::from_maybe_shared(unread.slice_ref(value)).or_else(|_| {
        let lines: Vec<_> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
        HeaderValue::try_from(lines.join(&b' ')).map_err(Failure::invalid)
    })
}

/// Takes the final head off `unread`, and puts its end-to-end headers into `headers`. None: more is needed.
pub(super) fn take_head(
    unread: &mut Bytes,
    was_head_request: bool,
    headers: &mut HeaderMap,
) -> Result<Option<Head>, Failure> {
    let mut config = ParserConfig::default();
    // Old backends write their headers loosely.
    config.allow_obsolete_multiline_headers_in_responses(true).allow_spaces_after_header_name_in_responses(true);
    loop {
        let (mut slots, mut parsed) = ([MaybeUninit::uninit(); MAX_HEADERS], httparse::Response::new(&mut []));
        let progress =
            config.parse_response_with_uninit_headers(&mut parsed, unread, &mut slots).map_err(Failure::invalid)?;
        let Status::Complete(length) = progress else { return incomplete(unread) };
        let status = StatusCode::from_u16(parsed.code.unwrap_or(0)).map_err(Failure::invalid)?;
        if status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS {
            unread.advance(length);
            continue;
        }
        let mut hop = Hop::default();
        for line in parsed.headers.iter() {
            let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(Failure::invalid)?;
            if hop.note(name.as_str(), line.value)? {
                headers.try_append(name, value(unread, line.value)?).map_err(Failure::invalid)?;
            }
        }
        // RFC 9112 §6.3: a length beside a transfer coding is not the body's, and a sign of trouble.
        for name in hop.named.iter().chain(hop.chunked.then_some(&header::CONTENT_LENGTH)) {
            headers.remove(name);
        }
        let framing = match (status.as_u16(), hop.length) {
            _ if was_head_request => Framing::Length(0),
            (101 | 204 | 304, _) => Framing::Length(0),
            _ if hop.chunked => Framing::ChunkSize,
            (_, Some(length)) => Framing::Length(length),
            (_, None) => Framing::UntilClose,
        };
        let persists = !hop.close && (parsed.version == Some(1) || hop.keep_alive);
        let is_in_doubt = hop.chunked && hop.length.is_some() || status == StatusCode::SWITCHING_PROTOCOLS;
        let reason = parsed.reason.filter(|reason| !reason.is_empty() && Some(*reason) != status.canonical_reason());
        let reason = reason.and_then(|reason| reason.as_bytes().try_into().ok());
        unread.advance(length);
        return Ok(Some(Head {
            status,
            reason,
            stays_open: persists && !is_in_doubt,
            framing,
            patience: hop.patience,
        }));
    }
}

/// Takes what follows the last chunk off `unread`. None: more is needed.
pub(super) fn take_trailers(unread: &mut Bytes) -> Result<Option<HeaderMap>, Failure> {
    let mut trailers = HeaderMap::new();
    if unread.starts_with(b"\r\n") {
        unread.advance(2);
        return Ok(Some(trailers));
    }
    let mut slots = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let Status::Complete((length, lines)) = httparse::parse_headers(unread, &mut slots).map_err(Failure::invalid)?
    else {
        return incomplete(unread);
    };
    for line in lines {
        let name = HeaderName::from_bytes(line.name.as_bytes()).map_err(Failure::invalid)?;
        trailers.try_append(name, value(unread, line.value)?).map_err(Failure::invalid)?;
    }
    unread.advance(length);
    Ok(Some(trailers))
}
