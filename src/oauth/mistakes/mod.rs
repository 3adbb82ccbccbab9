//! The mistakes that clients are known to make in the base string.

mod finding;
mod parameters;
mod spelling;
mod url;

use std::{
    cell::RefCell,
    collections::HashSet,
    hash::{BuildHasher, RandomState},
};

pub(super) use finding::Finding;
use finding::{Signs, quoted};
pub use url::SIGNED_FOR_OTHER_ORIGIN;

use super::{
    Origin,
    draft::{Draft, Pair},
    encoding::{Plus, decode},
};

/// Finds the one change to `right` that gives a base string which the client `signs`.
pub(super) fn in_base_string(right: &Draft<'_>, called: &Origin, signs: Signs<'_>) -> Option<Finding> {
    let right_base = right.base_string();

    // Each distinct base string is checked only once: on most requests most mistakes change nothing, and
    // checking an RSA signature is slow.
    let hasher = RandomState::new();
    let tried = RefCell::new(HashSet::from([hasher.hash_one(&right_base[..])]));
    let signs = &|base: &[u8]| tried.borrow_mut().insert(hasher.hash_one(base)) && signs(base);

    url::find(right, called, signs)
        .or_else(|| in_method(right, signs))
        .or_else(|| parameters::find(right, signs))
        .or_else(|| spelling::find(right, signs))
        .or_else(|| in_order(right, signs))
        .or_else(|| in_assembly(&right_base, signs))
}

fn in_method(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    let signs_with = |method: &str| signs(&Draft { method: method.to_owned().into(), ..right.clone() }.base_string());
    if signs_with(&right.method.to_ascii_lowercase()) {
        return Some(Finding::new("The HTTP method was signed in lower case; it must be upper case."));
    }
    let signed = ["GET", "POST", "PUT", "DELETE"].into_iter().find(|method| signs_with(method))?;
    Some(Finding::new(format!("You signed the HTTP method {signed} but sent {}.", quoted(&right.method))))
}

fn in_order(right: &Draft<'_>, signs: Signs<'_>) -> Option<Finding> {
    type Arrange = fn(&mut [Pair<'_>]);
    let unsorted = "The parameters were not sorted. Sort them by encoded name, then by encoded value.";
    let orders: [(Arrange, &str); 5] = [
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
        (|pairs| pairs.sort_by_key(|pair| (!pair.is_protocol()).then_some(pair.position)), unsorted),
    ];

    for (arrange, advice) in orders {
        let mut draft = right.clone();
        arrange(&mut draft.pairs);
        if signs(&draft.base_string()) {
            return Some(Finding::new(advice));
        }
    }
    None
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
        ([method, url, parameters].join(&b"%26"[..]), "The two & between the three parts must not be percent-encoded."),
        ([right, b"\n"].concat(), "The base string was signed with a line break at its end, as echo without -n adds."),
    ];
    assemblies.into_iter().find(|(base, _)| signs(base)).map(|(_, advice)| Finding::new(advice))
}
