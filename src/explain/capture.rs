//! Reading a captured request: raw HTTP, or a pasted curl command.

use std::borrow::Cow;

use anyhow::{Context, anyhow, bail};
use http::{HeaderName, HeaderValue, Method, Version, header};

use super::curl;

pub struct Capture {
    pub request: http::Request<Vec<u8>>,
    /// What was assumed, for the reader to see.
    pub notes: Vec<String>,
}

pub fn read(bytes: &[u8]) -> anyhow::Result<Capture> {
    // A body may be binary, so bytes are decoded only where a mark says that they must be.
    let decoded = encoding_rs::Encoding::for_bom(bytes)
        .map(|_| crate::text::decode(bytes))
        .transpose()
        .map_err(anyhow::Error::msg)?;
    let bytes = &*unframed(decoded.as_ref().map_or(bytes, |text| text.as_bytes()));
    let command = bytes.strip_prefix(b"$ ").unwrap_or(bytes);
    let first_word = command.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    if let Some(request) = from_verbose_log(bytes) {
        raw(&request)
    } else if first_word.ends_with(b"curl") || first_word.ends_with(b"curl.exe") {
        curl::read(&crate::text::decode(command).map_err(anyhow::Error::msg)?)
    } else if bytes.is_empty() {
        bail!("the input is empty; expected an HTTP request or a curl command")
    } else if bytes.iter().take(4).any(|&byte| byte == 0) {
        bail!("the input is binary, or UTF-16 without a byte-order mark; save it as UTF-8")
    } else {
        raw(bytes)
    }
}

/// Without the code fence or the indentation that a ticket puts around a capture.
fn unframed(mut bytes: &[u8]) -> Cow<'_, [u8]> {
    if bytes.trim_ascii_start().starts_with(b"```") {
        let inside = split_line(bytes.trim_ascii_start()).1;
        bytes = inside.trim_ascii_end().strip_suffix(b"```").unwrap_or(inside);
    }
    let (blank, text) = bytes.split_at(bytes.len() - bytes.trim_ascii_start().len());
    let indent = blank.rsplit(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    if indent.is_empty() {
        return text.into();
    }
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    lines.flat_map(|line| line.strip_prefix(indent).unwrap_or(line)).copied().collect()
}

/// The head of the first request in what `curl -v` printed. It does not print the body.
fn from_verbose_log(bytes: &[u8]) -> Option<Vec<u8>> {
    if !bytes.starts_with(b"* ") && !bytes.starts_with(b"> ") {
        return None;
    }
    let sent = bytes.split_inclusive(|&byte| byte == b'\n').filter_map(|line| line.strip_prefix(b">"));
    let head = sent.map(<[u8]>::trim_ascii).take_while(|line| !line.is_empty());
    Some(head.collect::<Vec<_>>().join(&b'\n'))
}

fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    let end = bytes.iter().position(|&byte| byte == b'\n' || byte == b'\r').unwrap_or(bytes.len());
    let (line, rest) = bytes.split_at(end);
    (line, rest.strip_prefix(b"\r\n").or(rest.get(1..)).unwrap_or_default())
}

/// `Name: value`
pub(super) fn header_line(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
    HeaderName::from_bytes(name.trim_ascii()).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}

/// More lenient than the gateway's own parser, since captures pass through editors and tickets.
fn raw(bytes: &[u8]) -> anyhow::Result<Capture> {
    const EXPECTED: &str = "line 1: expected a request line such as `GET /path HTTP/1.1`, or a curl command";
    let (line, mut rest) = split_line(bytes);
    let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
    let (method, target, version) = match words[..] {
        [method, target, b"HTTP/1.0"] => (method, target, Version::HTTP_10),
        [method, target, version] if version.starts_with(b"HTTP/") => (method, target, Version::HTTP_11),
        [method, target] if target.starts_with(b"/") || target.starts_with(b"http") => {
            (method, target, Version::HTTP_11)
        }
        _ => bail!(EXPECTED),
    };
    let mut request = http::Request::new(Vec::new());
    *request.method_mut() = Method::from_bytes(method).context(EXPECTED)?;
    *request.uri_mut() = target.try_into().context("line 1: the target is not valid")?;
    *request.version_mut() = version;

    let mut lines: Vec<(usize, Vec<u8>)> = Vec::new();
    for number in 2.. {
        let line;
        (line, rest) = split_line(rest);
        match lines.last_mut() {
            _ if line.trim_ascii().is_empty() => break,
            // Documents fold a long Authorization header like this.
            Some((_, previous)) if line[0].is_ascii_whitespace() => previous.extend([b" ", line.trim_ascii()].concat()),
            _ => lines.push((number, line.to_vec())),
        }
    }
    for (number, line) in lines {
        let (name, value) = header_line(&line)
            .ok_or_else(|| anyhow!("line {number}: expected `Name: value`, or a blank line before the body"))?;
        request
            .headers_mut()
            .try_append(name, value)
            .map_err(|_| anyhow!("line {number}: there are too many headers"))?;
    }
    let mut notes = Vec::new();
    *request.body_mut() = body(request.headers(), rest, &mut notes);
    Ok(Capture { request, notes })
}

fn body(headers: &http::HeaderMap, rest: &[u8], notes: &mut Vec<String>) -> Vec<u8> {
    if let Some(body) = headers.get(header::TRANSFER_ENCODING).and_then(|_| unchunked(rest)) {
        return body;
    }
    // An editor ends the file with a line break that was never sent.
    let trimmed = &rest[..rest.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1)];
    let Some(length) =
        headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<usize>().ok())
    else {
        return trimmed.to_vec();
    };
    if rest.len() < length || trimmed.len() > length {
        notes.push(format!(
            "Content-Length is {length}, but the capture's body has {} bytes. Was it cut or edited?",
            trimmed.len()
        ));
    }
    rest.get(..length).unwrap_or(trimmed).to_vec()
}

/// None where the capturing tool has already joined the chunks.
fn unchunked(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let (line, after) = split_line(rest);
        let size = usize::from_str_radix(str::from_utf8(line).ok()?.split(';').next()?.trim(), 16).ok()?;
        if size == 0 {
            return Some(body);
        }
        let (chunk, after) = after.split_at_checked(size)?;
        body.extend_from_slice(chunk);
        rest = split_line(after).1;
    }
}
