//! `oauth_timestamp`, in the forms in which clients send it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timestamp {
    pub seconds: u64,
    /// Sent as 13 digits or with a fraction, which only a quirk allows.
    pub sub_second: bool,
}

impl Timestamp {
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let mut number = 0_u64;
        let mut rest = text;
        while let [digit @ b'0'..=b'9', later @ ..] = rest {
            number = number.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
            rest = later;
        }
        let whole = &text[..text.len() - rest.len()];
        let fraction = if rest.is_empty() { None } else { Some(rest.strip_prefix(b".")?) };
        let is_number = |digits: &[u8]| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
        if whole.is_empty() || !fraction.is_none_or(is_number) {
            return None;
        }

        let milliseconds = whole.len() == 13 && whole[0] != b'0';
        Some(Self {
            seconds: if milliseconds { number / 1000 } else { number },
            sub_second: milliseconds || fraction.is_some(),
        })
    }
}
