//! Mistakes in the URL that was signed.

use super::finding::{Finding, Signs, quoted};
use crate::oauth::{
    Origin, Quirk, Source,
    draft::Draft,
    encoding::{Plus, decode, encode},
};

/// A URL that the client may have signed in place of the right one.
struct Candidate<'a> {
    /// `None` if the mistake does not apply to this request.
    draft: Option<Draft<'a>>,
    /// The quirk that would admit the mistake.
    quirk: Option<Quirk>,
    /// The rule that the mistake breaks, for the advice.
    rule: &'static str,
}

/// How the access log begins to describe that mistake. `shadow-report` knows it by these words.
pub const SIGNED_FOR_OTHER_ORIGIN: &str = "The request was signed for";

pub(super) fn find(right: &Draft<'_>, called: &Origin, signs: Signs<'_>) -> Option<Finding> {
    for Candidate { draft, quirk, rule } in candidates(right, called) {
        let Some(draft) = draft else { continue };
        if signs(&draft.base_string()) {
            let is_other_origin =
                draft.origin != right.origin && quirk != Some(Quirk::DefaultPort) && !draft.origin.websocket;
            let for_log = if is_other_origin {
                format!("{SIGNED_FOR_OTHER_ORIGIN} {} but sent to {}.", draft.origin, right.origin)
            } else {
                format!("Another URL was signed than was called. {rule}")
            };
            return Some(Finding {
                advice: format!("You signed {} but called {}. {rule}", quoted(&draft.url()), quoted(&right.url())),
                for_log: Some(for_log),
                quirk,
                public_url: is_other_origin.then(|| draft.origin.to_string()),
            });
        }
    }

    let origin = encode(right.origin.to_string());
    let without_origin = String::from_utf8_lossy(&right.base_string()).replacen(&origin, "", 1);
    if signs(without_origin.as_bytes()) {
        return Some(Finding::new("Only the path was signed. Sign the scheme and the host too."));
    }
    None
}

/// The query without its `oauth_*` pairs, in the order in which the client sent it.
fn query_as_sent(right: &Draft<'_>) -> Vec<u8> {
    let in_query = right.pairs.iter().filter(|pair| pair.source == Source::Query && !pair.is_protocol());
    let mut pairs: Vec<_> = in_query.collect();
    pairs.sort_by_key(|pair| pair.position);

    let pieces: Vec<_> = pairs.iter().map(|pair| [&*pair.name, &*pair.value].join(&b'=')).collect();
    pieces.join(&b'&')
}

fn candidates<'a>(right: &Draft<'a>, called: &Origin) -> [Candidate<'a>; 16] {
    let origin = &right.origin;
    let at = |origin: Origin| Some(Draft { origin, ..right.clone() });
    let with_path = |path: &[u8]| Some(Draft { path: path.to_vec().into(), ..right.clone() });

    let other_slash = match right.path.strip_suffix(b"/") {
        Some(without_slash) => without_slash.to_vec(),
        None => [&right.path, &b"/"[..]].concat(),
    };
    let with_query = with_path(&[&*right.path, &query_as_sent(right)].join(&b'?'));
    let query_only_in_url = with_query.clone().map(|mut draft| {
        draft.pairs.retain(|pair| pair.source != Source::Query || pair.is_protocol());
        draft
    });
    let query_in_url = "The query does not belong in the URL part of the base string, only among the parameters.";
    let other_loopback = if origin.host == "localhost" { "127.0.0.1" } else { "localhost" };
    let encoded = |path: &[u8]| with_path(encode(path).replace("%2F", "/").as_bytes());
    let path_encoded = "The path was percent-encoded further than it was sent; sign it as sent.";

    let quirk = |quirk, rule| Candidate { draft: right.with_quirk(quirk), quirk: Some(quirk), rule };
    let mistake = |draft, rule| Candidate { draft, quirk: None, rule };
    [
        quirk(Quirk::EitherScheme, "The scheme must be the same in both."),
        quirk(Quirk::DefaultPort, "The default port, 80 or 443, must be left out of the base string."),
        quirk(Quirk::DecodedPath, "The path was decoded before signing; sign it as it is sent, escapes and all."),
        mistake(
            at(Origin { websocket: true, ..origin.clone() }),
            "Only a WebSocket handshake may be signed with ws://.",
        ),
        mistake(at(Origin { port: None, ..origin.clone() }), "The port was left out; only 80 and 443 are dropped."),
        mistake(at(Origin { port: None, https: !origin.https, ..origin.clone() }), "The scheme and the port differ."),
        mistake(at(Origin { prefix: String::new(), ..origin.clone() }), "The path's prefix was left out."),
        mistake(at(called.clone()), "Sign the API's public URL, whichever host the request is sent to."),
        mistake(at(Origin { host: other_loopback.into(), ..origin.clone() }), "The host must be the same in both."),
        mistake(with_path(&other_slash), "The trailing slash differs."),
        mistake(
            with_path(&decode(&right.path, Plus::Literal)),
            "The path was decoded before signing; sign it as sent.",
        ),
        mistake(with_path(&right.path.to_ascii_lowercase()), "The path was lower-cased; only scheme and host are."),
        mistake(encoded(&right.path), path_encoded),
        mistake(encoded(&decode(&right.path, Plus::Literal)), path_encoded),
        mistake(with_query, query_in_url),
        mistake(query_only_in_url, query_in_url),
    ]
}
