//! Whether a request's body must be read before its route is certain: a `_method` in a form can change the route.

use super::{
    matching::{Comparison, checks_more, has_path},
    path::PathForms,
    select::Routed,
};
use crate::{config::Route, gate::request::Request};

/// Where a `_method` in the body could lead.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OverrideRisk {
    None,
    AnotherRoute,
    /// To a route that would have checked something which the request's own route does not.
    StricterRoute,
}

impl OverrideRisk {
    pub fn of(routes: &[Route], routed: &Routed<'_>, request: &Request, forms: &PathForms) -> Self {
        if !request.may_override_in_body() {
            return Self::None;
        }
        let host = request.client.host();
        let path = request.path();

        // A route that takes every method hides those after it.
        let takes_every_method = |route: &Route| {
            route.methods.is_empty() && route.takes_host(host) && has_path(route, path, Comparison::Encoded)
        };
        let reachable = match routes.iter().position(takes_every_method) {
            Some(last) if last == routed.index || forms.is_plain() => &routes[..=last],
            _ => routes,
        };

        let mut risk = Self::None;
        for other in reachable {
            let takes = |form| has_path(other, form, Comparison::IgnoringCaseAndTrailingSlash);
            if !other.takes_host(host) || !forms.with(path).any(takes) {
                continue;
            }
            if checks_more(other, routed.route) {
                return Self::StricterRoute;
            }
            if !other.methods.is_empty() {
                risk = Self::AnotherRoute;
            }
        }
        risk
    }
}
