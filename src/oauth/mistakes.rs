//! The mistakes that clients are known to make in the base string.

use std::borrow::Cow;

use super::{
    Origin, Quirk, Source,
    draft::{Draft, Pair},
    encoding::{Plus, decode, encode},
};

/// How many parameters are tried one at a time as the one that the client left out.
const MAX_SINGLE_OMISSIONS: usize = 16;
/// How much of a URL or a name the advice repeats.
const MAX_QUOTED_CHARS: usize = 200;

pub(super) struct Finding {
    pub advice: String,
    pub quirk: Option<Quirk>,
    pub public_url: Option<String>,
}

impl Finding {
    pub fn new(advice: impl Into<String>) -> Self {
        Self { advice: advice.into(), quirk: None, public_url: None }
    }
}

type Signs<'a> = &'a dyn Fn(&[u8]) -> bool;

/// Finds the one change to `right` that gives a base string which the client `signs`.
pub(super) fn in_base_string(right: &Draft<'_>, called: &Origin, signs: Signs<'_>) -> Option<Finding> {
    let right_base = right.base_string();
    let signs = &|base: &[u8]| base != right_base && signs(base);
    in_url(right, called, signs)
        .or_else(|| in_method(right, signs))
        .or_else(|| in_choice_of_parameters(right, signs))
        .or_else(|| in_encoding(right, signs))
        .or_else(|| in_order(right, signs))
        .or_else(|| in_assembly(&right_base, signs))
}

fn quoted(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

fn in_url(right: &Draft<'_>, called: &Origin, signs: Signs<'_>) -> Option<Finding> {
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
        (with_query, None, query_in_url),
        (query_only_in_url, None, query_in_url),
    ];
    candidates.into_iter().find_map(|(draft, quirk, rule)| {
        let draft = draft.filter(|draft| signs(&draft.base_string()))?;
        let moved = draft.origin != *origin && quirk != Some(Quirk::DefaultPort);
        Some(Finding {
            advice: format!("You signed {} but called {}. {rule}", quoted(&draft.url()), quoted(&right.url())),
            quirk,
            public_url: moved.then(|| draft.origin.to_string()),
        })
    })
}

fn in_method(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    let signs_with = |method: &str| signs(&Draft { method: method.to_owned().into(), ..right.clone() }.base_string());
    if signs_with(&right.method.to_ascii_lowercase()) {
        return Some(Finding::new("The HTTP method was signed in lower case; it must be upper case."));
    }
    let signed = ["GET", "POST", "PUT", "DELETE"].into_iter().find(|method| signs_with(method))?;
    Some(Finding::new(format!("You signed the HTTP method {signed} but sent {}.", quoted(&right.method))))
}

fn in_choice_of_parameters(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    let pairs = &right.pairs;
    let signs_without =
        |left_out: &dyn Fn(usize) -> bool| signs(&right.base_string_in((0..pairs.len()).filter(|at| !left_out(*at))));
    let from = |at: usize, source| pairs[at].source == source && !pairs[at].is_protocol();
    // Another pair of the same name that was sent before this one, or after it.
    let has_twin = |at: usize, earlier: bool| {
        let first = pairs.partition_point(|pair| pair.name < pairs[at].name);
        let mut twins = pairs[first..].iter().take_while(|pair| pair.name == pairs[at].name).take(MAX_SINGLE_OMISSIONS);
        twins.any(|twin| twin.position != pairs[at].position && (twin.position < pairs[at].position) == earlier)
    };

    if right.with_quirk(Quirk::RepeatedInBody).is_some_and(|draft| signs(&draft.base_string())) {
        let advice = "A parameter is repeated in both the query and the body but was signed once. Sign it twice.";
        return Some(Finding { quirk: Some(Quirk::RepeatedInBody), ..Finding::new(advice) });
    }
    let repeated = "A repeated parameter name was signed only once: a duplicate was dropped. Sign every pair.";
    let omissions: [(&dyn Fn(usize) -> bool, &str); 7] = [
        (&|at| from(at, Source::Query), "The query was left out of the signature. Its parameters must be signed."),
        (&|at| from(at, Source::Body), "The form body was left out of the signature. Its parameters must be signed."),
        (
            &|at| !pairs[at].is_protocol(),
            "The query and the form body were left out of the signature. Both must be signed.",
        ),
        (&|at| pairs[at].bare, "A bare key with no value was left out of the signature. Sign ?flag as flag=."),
        (&|at| pairs[at].value.is_empty(), "A parameter with an empty value was left out. Sign it as name=."),
        (&|at| has_twin(at, true), repeated),
        (&|at| has_twin(at, false), repeated),
    ];
    if let Some((_, advice)) = omissions.into_iter().find(|(left_out, _)| signs_without(left_out)) {
        return Some(Finding::new(advice));
    }
    if let Some(at) = (0..pairs.len().min(MAX_SINGLE_OMISSIONS)).find(|only| signs_without(&|at| at == *only)) {
        let name = quoted(&String::from_utf8_lossy(&pairs[at].name));
        return Some(Finding::new(format!("The parameter {name} was sent but left out of the signature.")));
    }
    [("oauth_token", ""), ("oauth_version", "1.0")].into_iter().find_map(|(name, value)| {
        let mut draft = right.clone();
        let (source, bare, position) = (Source::Header, false, 0);
        draft.pairs.push(Pair { name: name.as_bytes().into(), value: value.as_bytes().into(), source, bare, position });
        draft.sort();
        signs(&draft.base_string()).then(|| Finding::new(format!("The parameter {name} was signed but not sent.")))
    })
}

fn replaced(text: &[u8], replacements: &[(&str, &str)]) -> Vec<u8> {
    let text = String::from_utf8_lossy(text).into_owned();
    replacements.iter().fold(text, |text, (from, to)| text.replace(from, to)).into_bytes()
}

fn lower_case_escapes(text: &[u8]) -> Vec<u8> {
    let in_escape = |at: usize| text[at.saturating_sub(2)..at].contains(&b'%');
    (0..text.len()).map(|at| if in_escape(at) { text[at].to_ascii_lowercase() } else { text[at] }).collect()
}

/// What JavaScript's `encodeURIComponent` and its kin leave alone.
fn with_raw_marks(text: &[u8]) -> Vec<u8> {
    replaced(text, &[("%21", "!"), ("%2A", "*"), ("%27", "'"), ("%28", "("), ("%29", ")")])
}

fn in_encoding(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    type Respell = fn(&[u8]) -> Vec<u8>;
    let respellings: [(Respell, &str); 8] = [
        (
            |text| encode(text).into_bytes(),
            "The values were encoded twice. Decode the query and form before encoding them.",
        ),
        (
            |text| replaced(text, &[("%20", "%2B")]),
            "A + was signed as a plus, but in a query or form it is a space. Sign %20, or send %2B.",
        ),
        (|text| replaced(text, &[("%20", "+")]), "A space was encoded as + in the base string; it must be %20."),
        (
            |text| replaced(text, &[("%2B", "%20")]),
            "A plus, sent as %2B, was signed as a space: the value was decoded twice.",
        ),
        (
            |text| decode(text, Plus::Literal).into_owned(),
            "The values were not percent-encoded before they were joined.",
        ),
        (with_raw_marks, "The characters ! * ' ( ) were not percent-encoded. Only letters, digits and - . _ ~ stay."),
        (|text| replaced(text, &[("~", "%7E")]), "The character ~ was percent-encoded; it must stay as it is."),
        (lower_case_escapes, "Percent-encoding was written in lower case; the hex digits must be upper case."),
    ];
    respellings.into_iter().find_map(|(respell, advice)| {
        // A client applies its own encoder to the values, to the names too, or to the whole
        // base string as well.
        let signs_respelled = |names_too: bool| {
            let mut draft = right.clone();
            for pair in &mut draft.pairs {
                pair.value = Cow::Owned(respell(&pair.value));
                if names_too {
                    pair.name = Cow::Owned(respell(&pair.name));
                }
            }
            draft.sort();
            let base = draft.base_string();
            signs(&base) || names_too && signs(&respell(&base))
        };
        (signs_respelled(false) || signs_respelled(true)).then(|| Finding::new(advice))
    })
}

fn in_order(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    type Arrange = fn(&mut [Pair<'_>]);
    let unsorted = "The parameters were not sorted. Sort them by encoded name, then by encoded value.";
    let orders: [(Arrange, &str); 4] = [
        (
            |pairs| pairs.sort_by(|a, b| (&a.name, a.position).cmp(&(&b.name, b.position))),
            "Parameters with the same name were not sorted by value.",
        ),
        (
            |pairs| pairs.sort_by_cached_key(|pair| pair.name.to_ascii_lowercase()),
            "The parameters were sorted without regard to case. Sort by byte value: Z comes before a.",
        ),
        (|pairs| pairs.sort_by_key(|pair| pair.position), unsorted),
        (|pairs| pairs.sort_by_key(|pair| (pair.is_protocol(), pair.position)), unsorted),
    ];
    orders.into_iter().find_map(|(arrange, advice)| {
        let mut draft = right.clone();
        arrange(&mut draft.pairs);
        signs(&draft.base_string()).then(|| Finding::new(advice))
    })
}

fn in_assembly(right: &[u8], signs: Signs<'_>) -> Option<Finding> {
    let parts: Vec<&[u8]> = right.splitn(3, |&byte| byte == b'&').collect();
    let plain = |bytes| decode(bytes, Plus::Literal);
    let &[method, url, parameters] = &parts[..] else { return None };
    let assemblies = [
        ([method, url, &plain(parameters)].join(&b'&'), "The joined parameters were not percent-encoded as a whole."),
        ([method, &plain(url), parameters].join(&b'&'), "The URL was not percent-encoded in the base string."),
        (
            plain(right).into_owned(),
            "Neither the URL nor the joined parameters were percent-encoded in the base string.",
        ),
        ([right, b"\n"].concat(), "The base string was signed with a line break at its end, as echo without -n adds."),
    ];
    assemblies.into_iter().find(|(base, _)| signs(base)).map(|(_, advice)| Finding::new(advice))
}
