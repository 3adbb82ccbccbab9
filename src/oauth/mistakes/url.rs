//! Mistakes in the URL that was signed.

use super::{Finding, Signs, quoted};
use crate::oauth::{
    Origin, Quirk, Source,
    draft::Draft,
    encoding::{Plus, decode, encode},
};

pub(super) fn find(right: &Draft<'_>, called: &Origin, signs: Signs<'_>) -> Option<Finding> {
    let origin = &right.origin;
    let at = |origin: Origin| Some(Draft { origin, ..right.clone() });
    let with_path = |path: &[u8]| Some(Draft { path: path.to_vec().into(), ..right.clone() });
    let other_slash = right.path.strip_suffix(b"/").map_or_else(|| [&right.path, &b"/"[..]].concat(), <[u8]>::to_vec);
    let query = right.pairs.iter().filter(|pair| pair.source == Source::Query && !pair.is_protocol());
    let mut query: Vec<_> = query.collect();
    query.sort_by_key(|pair| pair.position);
    let query: Vec<_> = query.iter().map(|pair| [&*pair.name, &*pair.value].join(&b'=')).collect();
    let with_query = with_path(&[&*right.path, &query.join(&b'&')].join(&b'?'));
    let query_only_in_url = with_query.clone().map(|mut draft| {
        draft.pairs.retain(|pair| pair.source != Source::Query || pair.is_protocol());
        draft
    });
    let query_in_url = "The query does not belong in the URL part of the base string, only among the parameters.";
    let other_loopback = if origin.host == "localhost" { "127.0.0.1" } else { "localhost" };
    let encoded = |path: &[u8]| with_path(encode(path).replace("%2F", "/").as_bytes());
    let path_encoded = "The path was percent-encoded further than it was sent; sign it as sent.";
    let quirk = |quirk, rule| (right.with_quirk(quirk), Some(quirk), rule);

    let candidates = [
        quirk(Quirk::EitherScheme, "The scheme must be the same in both."),
        quirk(Quirk::DefaultPort, "The default port, 80 or 443, must be left out of the base string."),
        quirk(Quirk::DecodedPath, "The path was decoded before signing; sign it as it is sent, escapes and all."),
        (at(Origin { port: None, ..origin.clone() }), None, "The port was left out; only 80 and 443 are dropped."),
        (at(Origin { port: None, https: !origin.https, ..origin.clone() }), None, "The scheme and the port differ."),
        (at(Origin { prefix: String::new(), ..origin.clone() }), None, "The path's prefix was left out."),
        (at(called.clone()), None, "Sign the API's public URL, whichever host the request is sent to."),
        (at(Origin { host: other_loopback.into(), ..origin.clone() }), None, "The host must be the same in both."),
        (with_path(&other_slash), None, "The trailing slash differs."),
        (with_path(&decode(&right.path, Plus::Literal)), None, "The path was decoded before signing; sign it as sent."),
        (with_path(&right.path.to_ascii_lowercase()), None, "The path was lower-cased; only scheme and host are."),
        (encoded(&right.path), None, path_encoded),
        (encoded(&decode(&right.path, Plus::Literal)), None, path_encoded),
        (with_query, None, query_in_url),
        (query_only_in_url, None, query_in_url),
    ];
    let other_url = candidates.into_iter().find_map(|(draft, quirk, rule)| {
        let draft = draft.filter(|draft| signs(&draft.base_string()))?;
        let moved = draft.origin != *origin && quirk != Some(Quirk::DefaultPort);
        Some(Finding {
            advice: format!("You signed {} but called {}. {rule}", quoted(&draft.url()), quoted(&right.url())),
            quirk,
            public_url: moved.then(|| draft.origin.to_string()),
        })
    });
    other_url.or_else(|| {
        let base = String::from_utf8_lossy(&right.base_string()).replacen(&encode(origin.to_string()), "", 1);
        signs(base.as_bytes()).then(|| Finding::new("Only the path was signed. Sign the scheme and the host too."))
    })
}
