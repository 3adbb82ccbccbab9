//! Which route a request takes, and whether a lax backend could take it for another's.

use http::{Method, header};
use http_body::Body;

use super::{Refusal, Request, lax};
use crate::{
    config::{Auth, Route, Segment},
    oauth::encoding::{Plus, decode},
};

/// A request that names more methods than this is not worth working through.
const MAX_OVERRIDES: usize = 8;

pub struct Routed<'a> {
    pub index: usize,
    pub route: &'a Route,
    /// What stood for `{user}` in the path, decoded.
    pub user: Option<Vec<u8>>,
    /// A CORS preflight that its route lets through unsigned.
    pub preflight: bool,
    /// A backend may act on another method than the request's own.
    pub names_another_method: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    AsSent,
    Decoded,
    CaseFolded,
}

/// A route's index, and the segment that stood for `{user}`.
type Match<'p> = (usize, Option<&'p [u8]>);

/// The first route that matches, provided that every reading of the request agrees.
pub fn route<'a>(routes: &'a [Route], request: &Request) -> Result<Routed<'a>, Refusal> {
    let overrides = overrides(request);
    if let Some(method) = preflight_method(request).filter(|_| overrides.is_empty())
        && let Ok(routed) = route_as(routes, request, method, &[])
        && routed.route.cors_preflight
    {
        return Ok(Routed { preflight: true, ..routed });
    }
    route_as(routes, request, request.head.method.as_str().as_bytes(), &overrides)
}

fn overrides(request: &Request) -> Vec<Vec<u8>> {
    let form = if request.may_override_in_body() { request.body.bytes() } else { b"" };
    let query = request.head.uri.query().unwrap_or_default().as_bytes();
    let mut overrides = lax::method_overrides(&request.head.headers, query, form, MAX_OVERRIDES + 1);
    // The base string has the method in upper case, and so do many backends.
    if request.head.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
        overrides.push(request.head.method.as_str().to_ascii_uppercase().into_bytes());
    }
    overrides
}

fn preflight_method(request: &Request) -> Option<&[u8]> {
    let headers = &request.head.headers;
    let is_preflight =
        request.head.method == Method::OPTIONS && headers.contains_key(header::ORIGIN) && request.body.is_end_stream();
    is_preflight.then(|| headers.get(header::ACCESS_CONTROL_REQUEST_METHOD)).flatten().map(|method| method.as_bytes())
}

fn route_as<'a>(
    routes: &'a [Route],
    request: &Request,
    method: &[u8],
    overrides: &[Vec<u8>],
) -> Result<Routed<'a>, Refusal> {
    let (host, path) = (request.arrival.called.host.trim_end_matches('.'), request.head.uri.path().as_bytes());
    let odd_readings = if lax::is_plain(path) { Vec::new() } else { lax::readings(path)? };
    let readings = || std::iter::once(path).chain(odd_readings.iter().skip(1).map(|reading| &**reading));
    if readings().any(lax::has_dot_segment) {
        return Err(Refusal::Ambiguous("the path holds a . or .. segment"));
    }
    if overrides.len() > MAX_OVERRIDES {
        return Err(Refusal::Ambiguous("the request names too many methods"));
    }
    let (index, sent_user) = first_match(routes, host, method, path, Reading::AsSent).ok_or(Refusal::NoRoute)?;
    let user = sent_user.map(|user| decode(user, Plus::Literal).into_owned());
    let agrees = |method: &[u8], path, reading| {
        first_match(routes, host, method, path, reading).is_some_and(|(other, other_user)| {
            other == index && (other_user == sent_user || other_user == user.as_deref())
        })
    };
    let all_agree = |method| {
        // A plain path is its own decoding.
        readings().all(|path| {
            (odd_readings.is_empty() || agrees(method, path, Reading::Decoded))
                && agrees(method, path, Reading::CaseFolded)
        })
    };
    if !all_agree(method) {
        return Err(Refusal::Ambiguous(
            "the path would take another route if it were decoded, case-folded or tidied; send it in its plain spelling",
        ));
    }
    if !overrides.iter().all(|method| agrees(method, path, Reading::AsSent) && all_agree(method)) {
        return Err(Refusal::Ambiguous("the method override would take another route; send the real method instead"));
    }
    Ok(Routed { index, route: &routes[index], user, preflight: false, names_another_method: !overrides.is_empty() })
}

/// What a `_method` in the body could do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stake {
    Nothing,
    AnotherRoute,
    /// One that would have checked something which this one does not.
    StricterRoute,
}

impl Routed<'_> {
    pub(super) fn stake(&self, routes: &[Route], request: &Request) -> Result<Stake, Refusal> {
        let (host, path) = (request.arrival.called.host.trim_end_matches('.'), request.head.uri.path().as_bytes());
        let odd_readings = if lax::is_plain(path) { Vec::new() } else { lax::readings(path)? };
        let has_path = |route: &Route, path| match_path(route, path, Reading::CaseFolded).is_some();
        let is_rival = |route: &Route| {
            has_host(route, host) && (has_path(route, path) || odd_readings.iter().any(|path| has_path(route, path)))
        };
        // A route that takes every method hides those after it.
        let hides = |route: &Route| {
            route.methods.is_empty() && has_host(route, host) && match_path(route, path, Reading::AsSent).is_some()
        };
        let last = routes.iter().position(hides).filter(|last| *last == self.index || odd_readings.is_empty());
        let mut stake = Stake::Nothing;
        for rival in routes.iter().take(last.map_or(routes.len(), |last| last + 1)).filter(|route| is_rival(route)) {
            if checks_more(rival, self.route) {
                return Ok(Stake::StricterRoute);
            } else if !rival.methods.is_empty() {
                stake = Stake::AnotherRoute;
            }
        }
        Ok(stake)
    }
}

fn checks_more(rival: &Route, own: &Route) -> bool {
    let is_protected = |route: &Route| route.enforce && route.auth != Auth::None;
    is_protected(rival)
        && (!is_protected(own)
            || rival.auth == Auth::User && own.auth != Auth::User
            || rival.path.binds_user() && rival.path.segments() != own.path.segments()
            || rival.scopes.iter().any(|scope| !own.scopes.contains(scope))
            || rival.scope_parameter.is_some() && rival.scope_parameter != own.scope_parameter
            || rival.require_body_hash && !own.require_body_hash)
}

fn first_match<'p>(routes: &[Route], host: &str, method: &[u8], path: &'p [u8], reading: Reading) -> Option<Match<'p>> {
    let mut candidates =
        routes.iter().enumerate().filter(|(_, route)| has_method(route, method) && has_host(route, host));
    candidates.find_map(|(index, route)| Some((index, match_path(route, path, reading)?)))
}

/// Backends answer HEAD with their GET handler, so it belongs to GET's route.
fn has_method(route: &Route, method: &[u8]) -> bool {
    let is_it = |listed: &Method| listed.as_str().as_bytes() == method || listed == Method::GET && method == b"HEAD";
    route.methods.is_empty() || route.methods.iter().any(is_it)
}

fn has_host(route: &Route, host: &str) -> bool {
    let is_it = |listed: &String| listed.strip_prefix('*').map_or(listed == host, |suffix| host.ends_with(suffix));
    route.hosts.is_empty() || route.hosts.iter().any(is_it)
}

fn match_path<'p>(route: &Route, path: &'p [u8], reading: Reading) -> Option<Option<&'p [u8]>> {
    let mut segments = path.split(|&byte| byte == b'/').skip(1);
    let mut user = None;
    for expected in route.path.segments() {
        let segment = segments.next().filter(|segment| !segment.is_empty())?;
        match expected {
            Segment::Any => {}
            Segment::User => user = Some(segment),
            Segment::Literal { encoded, decoded } => {
                let same = match reading {
                    Reading::AsSent => segment == encoded.as_bytes(),
                    Reading::Decoded => segment == encoded.as_bytes() || segment == decoded,
                    Reading::CaseFolded => {
                        segment.eq_ignore_ascii_case(encoded.as_bytes()) || lax::same_folded(segment, decoded)
                    }
                };
                same.then_some(())?;
            }
        }
    }
    Some(user)
}
