//! Comparing a host, a method and a path with the configured routes.

use crate::config::{Auth, End, Route, Segment};

/// How a path's segments are compared with a route's.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    /// With the route's segments as a client sends them, percent-encoded.
    Encoded,
    EncodedOrDecoded,
    IgnoringCase,
    /// Many backends serve `/a` and `/a/` alike, which matters to `exact` routes.
    IgnoringCaseAndTrailingSlash,
}

pub(super) struct Match<'p> {
    /// The route's position in the configuration.
    pub index: usize,
    /// The segment that stood for `{user}`.
    pub user: Option<&'p [u8]>,
}

pub(super) fn first_match<'p>(
    routes: &[Route],
    host: &str,
    method: &[u8],
    path: &'p [u8],
    comparison: Comparison,
) -> Option<Match<'p>> {
    let candidates = routes.iter().enumerate();
    let mut candidates = candidates.filter(|(_, route)| route.takes_method(method) && route.takes_host(host));
    candidates.find_map(|(index, route)| Some(Match { index, user: match_path(route, path, comparison)?.user }))
}

pub(super) fn has_path(route: &Route, path: &[u8], comparison: Comparison) -> bool {
    match_path(route, path, comparison).is_some()
}

struct PathMatch<'p> {
    user: Option<&'p [u8]>,
}

fn match_path<'p>(route: &Route, path: &'p [u8], comparison: Comparison) -> Option<PathMatch<'p>> {
    let mut segments = path.split(|&byte| byte == b'/').skip(1);
    let mut user = None;
    for expected in route.path.segments() {
        let segment = segments.next().filter(|segment| !segment.is_empty())?;
        match expected {
            Segment::Any => {}
            Segment::User => user = Some(segment),
            Segment::Literal { encoded, decoded } => {
                let is_same = match comparison {
                    Comparison::Encoded => segment == encoded.as_bytes(),
                    Comparison::EncodedOrDecoded => segment == encoded.as_bytes() || segment == decoded,
                    Comparison::IgnoringCase | Comparison::IgnoringCaseAndTrailingSlash => {
                        segment.eq_ignore_ascii_case(encoded.as_bytes()) || is_same_ignoring_case(segment, decoded)
                    }
                };
                if !is_same {
                    return None;
                }
            }
        }
    }

    if route.path.end() != End::Anything {
        let end = match segments.next() {
            None => End::Nothing,
            Some(b"") if segments.next().is_none() => End::Slash,
            Some(_) => return None,
        };
        if end != route.path.end() && comparison != Comparison::IgnoringCaseAndTrailingSlash {
            return None;
        }
    }
    Some(PathMatch { user })
}

/// Unicode folds a few other letters onto ASCII ones, such as the Kelvin sign onto `k`.
fn is_same_ignoring_case(a: &[u8], b: &[u8]) -> bool {
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    fn folded(text: &str) -> impl Iterator<Item = char> {
        text.chars().flat_map(char::to_uppercase).filter_map(|upper| upper.to_lowercase().next())
    }
    matches!((str::from_utf8(a), str::from_utf8(b)), (Ok(a), Ok(b)) if folded(a).eq(folded(b)))
}

/// Whether `other` checks anything that `own` does not.
pub(super) fn checks_more(other: &Route, own: &Route) -> bool {
    other.is_enforced()
        && (!own.is_enforced()
            || other.auth == Auth::User && own.auth != Auth::User
            || other.path.binds_user() && other.path.segments() != own.path.segments()
            || other.scopes.iter().any(|scope| !own.scopes.contains(scope))
            || other.scope_parameter.is_some() && other.scope_parameter != own.scope_parameter
            || other.require_body_hash && !own.require_body_hash)
}
