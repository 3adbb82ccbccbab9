//! A request's parameters (RFC 5849 §3.4.1.3): a list of byte pairs, never a map.

use super::encoding::{Plus, decoded_bytes, normalise_into, split_pair};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Header,
    Query,
    Body,
}

/// One parameter, its name and value in the RFC's encoding.
#[derive(Clone, Copy)]
pub struct Param<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub source: Source,
    /// Sent as `flag`, with no `=`.
    pub(super) bare: bool,
    /// Sent with a raw `+`.
    pub(super) plus: bool,
    /// Grows in the order that the parameters were sent.
    pub(super) position: usize,
}

#[derive(Clone, Copy)]
struct Span {
    name: usize,
    value: usize,
    end: usize,
    source: Source,
    bare: bool,
    plus: bool,
}

/// All names and values share one buffer, so a parameter costs no allocation.
pub(super) struct Params {
    text: Vec<u8>,
    spans: Vec<Span>,
}

impl Params {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { text: Vec::with_capacity(bytes), spans: Vec::with_capacity(12) }
    }

    pub fn push(&mut self, source: Source, raw_name: &[u8], raw_value: Option<&[u8]>) -> Param<'_> {
        let plus = if source == Source::Header { Plus::Literal } else { Plus::Space };
        let name = self.text.len();
        let in_name = normalise_into(&mut self.text, raw_name, plus);
        let value = self.text.len();
        let plus = normalise_into(&mut self.text, raw_value.unwrap_or_default(), plus) || in_name;
        self.spans.push(Span { name, value, end: self.text.len(), source, bare: raw_value.is_none(), plus });
        self.get(self.spans.len() - 1)
    }

    /// §3.4.1.3.2: by encoded name, then by encoded value.
    pub fn sort(&mut self) {
        let text = &self.text;
        self.spans.sort_unstable_by_key(|span| (&text[span.name..span.value], &text[span.value..span.end]));
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn text_len(&self) -> usize {
        self.text.len()
    }

    pub fn get(&self, index: usize) -> Param<'_> {
        let span = self.spans[index];
        Param {
            name: &self.text[span.name..span.value],
            value: &self.text[span.value..span.end],
            source: span.source,
            bare: span.bare,
            plus: span.plus,
            position: span.name,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Param<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }
}

/// A query or form less its `oauth_*` pairs, every other byte as it was.
pub fn without_credentials(form: &[u8]) -> Vec<u8> {
    let is_credential = |piece: &[u8]| decoded_bytes(split_pair(piece).0, Plus::Space).take(6).eq(*b"oauth_");
    let mut kept = Vec::with_capacity(form.len());
    for piece in form.split(|&byte| byte == b'&').filter(|piece| !is_credential(piece)) {
        kept.extend_from_slice(piece);
        kept.push(b'&');
    }
    kept.pop();
    kept
}
