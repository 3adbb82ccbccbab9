//! Small rules about text that several parts share.

use encoding_rs::{Encoding, UTF_8};

/// Reads a file as UTF-8, or as its byte-order mark says.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) if !text.contains('\0') => Ok(text.into_owned()),
        (text, _) => {
            let line = text.split(['\u{fffd}', '\0']).next().unwrap_or_default().matches('\n').count() + 1;
            Err(format!("line {line} is not {} text; save the file as UTF-8", encoding.name()))
        }
    }
}

/// A scope travels in lists that spaces or commas separate, and in a header.
pub fn scope(name: &str) -> Result<String, String> {
    let fits = |c: char| !c.is_whitespace() && !c.is_control() && c != ',';
    if name.is_empty() || name.len() > 255 || !name.chars().all(fits) {
        return Err("a scope must be 1 to 255 bytes, with no spaces, commas or control characters".into());
    }
    Ok(name.to_owned())
}

/// The items of a list that spaces or commas separate.
pub fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty())
}

/// Whether a lax backend would take two header names for one: CGI and its heirs fold case and
/// punctuation, so `X-User-Id`, `x_user_id` and `X.User.Id` all become `HTTP_X_USER_ID`.
pub fn same_header(a: &str, b: &str) -> bool {
    folded_header(a).eq(folded_header(b))
}

pub fn folded_header(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase())
}

/// A header's name with each word capitalised, since old backends look headers up by their usual spelling.
pub fn capitalised(name: &str) -> impl Iterator<Item = u8> {
    let mut previous = b'-';
    name.bytes()
        .map(move |byte| if std::mem::replace(&mut previous, byte) == b'-' { byte.to_ascii_uppercase() } else { byte })
}

/// The known word that a misspelled one is most like.
pub fn nearest<'a>(word: &str, known: &[&'a str]) -> &'a str {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |name: &str| strsim::jaro_winkler(&word, name);
    known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or(&"")
}

/// As `Display` writes it, for less: this runs once or twice for every request.
pub fn write_address(out: &mut Vec<u8>, address: std::net::IpAddr) {
    let std::net::IpAddr::V4(address) = address else { return out.extend_from_slice(address.to_string().as_bytes()) };
    for octet in address.octets() {
        out.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        out.push(b'.');
    }
    out.pop();
}

/// Text for a terminal, where a control character could redraw the screen or fake a line.
pub fn printable(text: &str) -> String {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}
