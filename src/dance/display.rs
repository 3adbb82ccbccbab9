//! How values are worded on the pages. The templates do the escaping.

use std::time::Duration;

use jiff::Timestamp;

const MAX_NAME_CHARS: usize = 100;
const MAX_PATH_CHARS: usize = 40;

fn clipped(text: &str, max_chars: usize) -> String {
    text.char_indices().nth(max_chars).map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// A name that someone else chose. It can neither turn the sentence around it backwards nor push the
/// rest of the page out of sight.
pub(super) fn name(name: &str) -> String {
    let steers = |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    clipped(&name.replace(steers, " "), MAX_NAME_CHARS)
}

/// With the whole host, in ASCII: a clipped or look-alike one could pass for another.
pub(super) fn website(website: &str) -> String {
    let Ok(url) = url::Url::parse(website) else { return name(website) };
    let rest = url[url::Position::BeforePath..].trim_end_matches('/');
    format!("{}{}", url.origin().ascii_serialization(), clipped(rest, MAX_PATH_CHARS))
}

pub(super) fn date(time: &Timestamp) -> String {
    time.strftime("%-d %B %Y").to_string()
}

/// Follows "Access lasts".
pub(super) fn lifetime(lifetime: Option<Duration>) -> String {
    let Some(seconds) = lifetime.map(|lifetime| lifetime.as_secs()) else { return "until you remove it".into() };
    let units = [(365 * 86_400, "year"), (86_400, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds % size == 0).unwrap_or((1, "second"));
    format!("for {} {unit}{}", seconds / size, if seconds == size { "" } else { "s" })
}
