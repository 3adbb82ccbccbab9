//! What can be wrong with credentials before any secret is needed.

/// How much of a client's own text a refusal repeats.
const MAX_ECHO_BYTES: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Malformed {
    NoCredentials,
    Absent(Vec<&'static str>),
    /// The name is percent-encoded.
    Rejected {
        name: String,
        cause: &'static str,
    },
    Header(&'static str),
    TooManyParameters(usize),
    Version,
    UnknownMethod,
}

impl Malformed {
    pub(super) fn rejected(name: &[u8], cause: &'static str) -> Self {
        Self::Rejected { name: echoed(name), cause }
    }
}

pub(super) fn echoed(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(MAX_ECHO_BYTES)]).into_owned()
}
