//! Choosing a request's route.

use http::{Method, header};
use http_body::Body;

use super::{
    matching::{Comparison, first_match},
    method_override,
    path::PathForms,
    readings::Readings,
    shadow,
};
use crate::{
    config::{Auth, Route},
    gate::{
        refusal::{Ambiguity, Refusal},
        request::Request,
    },
    oauth::encoding::{Plus, decode},
};

pub struct Routed<'a> {
    /// The route's position in the configuration.
    pub index: usize,
    pub route: &'a Route,
    /// What stood for `{user}` in the path, decoded.
    pub user: Option<Vec<u8>>,
    /// A CORS preflight that its route lets through unsigned.
    pub preflight: bool,
    /// The other methods that a backend may act on, in upper case.
    pub method_overrides: Vec<Vec<u8>>,
    /// Why the request would have been refused, were its route not in shadow mode. `authorise` denies it for this, so
    /// that it gets no identity.
    pub ambiguity: Option<Ambiguity>,
}

impl Routed<'_> {
    /// Whether the request needs no signature.
    pub fn is_open(&self) -> bool {
        self.route.auth == Auth::None || self.preflight
    }
}

/// The first route that matches, provided that every form of the path and every method that the request names lead
/// to the same route.
pub(super) fn select<'a>(routes: &'a [Route], request: &Request, forms: &PathForms) -> Result<Routed<'a>, Refusal> {
    let overrides = method_override::named_by(request);
    if overrides.is_empty()
        && let Some(method) = preflight_method(request)
        && let Ok(routed) = select_for_method(routes, request, forms, method, &[])
        && routed.route.cors_preflight
    {
        return Ok(Routed { preflight: true, ..routed });
    }
    select_for_method(routes, request, forms, request.head.method.as_str().as_bytes(), &overrides)
}

/// The method that a CORS preflight asks about.
fn preflight_method(request: &Request) -> Option<&[u8]> {
    let headers = &request.head.headers;
    // No ingress shows that a request has no body, but a browser's preflight has no type either.
    let has_no_body =
        || request.body.is_end_stream() || request.body.is_unseen() && !headers.contains_key(header::CONTENT_TYPE);
    if request.head.method == Method::OPTIONS && headers.contains_key(header::ORIGIN) && has_no_body() {
        headers.get(header::ACCESS_CONTROL_REQUEST_METHOD).map(|method| method.as_bytes())
    } else {
        None
    }
}

fn select_for_method<'a>(
    routes: &'a [Route],
    request: &Request,
    forms: &PathForms,
    method: &[u8],
    overrides: &[Vec<u8>],
) -> Result<Routed<'a>, Refusal> {
    let readings = Readings { routes, host: request.client.host(), path: request.path(), forms, method, overrides };
    let ambiguity = request.ambiguity.or_else(|| readings.ambiguity_on_any_route());
    let Some(chosen) = first_match(routes, readings.host, method, readings.path, Comparison::Encoded) else {
        return Err(ambiguity.map_or(Refusal::NoRoute, Refusal::from));
    };
    let route = &routes[chosen.index];

    let ambiguity = ambiguity.or_else(|| readings.disagreement_with(&chosen));
    if let Some(ambiguity) = ambiguity
        && !shadow::can_forward(&readings, route, request)
    {
        return Err(ambiguity.into());
    }

    Ok(Routed {
        index: chosen.index,
        route,
        user: chosen.user.map(|user| decode(user, Plus::Literal).into_owned()),
        preflight: false,
        method_overrides: overrides.to_vec(),
        ambiguity,
    })
}
