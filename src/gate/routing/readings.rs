//! Making sure that no backend could take a request for another route's, or another user's.

use super::{
    matching::{Comparison, Match, checks_more, first_match, has_path},
    method_override::MAX_OVERRIDES,
    path::{PathForms, has_dot_segment},
};
use crate::{
    config::{End, Route, Segment},
    gate::refusal::Ambiguity,
    oauth::encoding::{Plus, decode},
};

/// Stands for the user in a path, where the route says that the backend leaves the user's segment alone.
const ANY_USER: &[u8] = b"~user~";

/// Every way in which a backend could read a request: each form of its path, with each method that it names.
#[derive(Clone, Copy)]
pub(super) struct Readings<'a> {
    pub routes: &'a [Route],
    pub host: &'a str,
    pub path: &'a [u8],
    pub forms: &'a PathForms,
    pub method: &'a [u8],
    pub overrides: &'a [Vec<u8>],
}

impl Readings<'_> {
    pub fn ambiguity_on_any_route(&self) -> Option<Ambiguity> {
        if self.forms.with(self.path).any(has_dot_segment) {
            Some(Ambiguity::Cause("the path holds a . or .. segment"))
        } else if self.overrides.len() > MAX_OVERRIDES {
            Some(Ambiguity::Cause("the request names too many methods"))
        } else {
            None
        }
    }

    /// `chosen` is the match for the request as it was sent.
    pub fn disagreement_with(&self, chosen: &Match<'_>) -> Option<Ambiguity> {
        let cause = match chosen.user {
            Some(user) if self.routes[chosen.index].literal_user => self.disagreement_outside_user(chosen, user),
            _ => self.disagreement(chosen),
        };
        cause.map(Ambiguity::Cause)
    }

    fn disagreement(&self, chosen: &Match<'_>) -> Option<&'static str> {
        if !self.every_form_agrees(chosen, self.method) {
            return Some(self.why_forms_disagree(chosen));
        }
        if self.resembles_stricter_exact_route(chosen, self.method) {
            return Some("the path differs from another route's only by a slash at its end");
        }

        let override_agrees = |method: &Vec<u8>| {
            self.agrees(chosen, method, self.path, Comparison::Encoded)
                && self.every_form_agrees(chosen, method)
                && !self.resembles_stricter_exact_route(chosen, method)
        };
        if !self.overrides.iter().all(override_agrees) {
            return Some("the method override would take another route; send the real method instead");
        }
        None
    }

    /// With `literal_user`, the user's segment has one reading: decoded once. The rest of the path has all of its own.
    fn disagreement_outside_user(&self, chosen: &Match<'_>, user: &[u8]) -> Option<&'static str> {
        if user.iter().any(|byte| matches!(byte, b'\\' | b';')) {
            return Some("a \\ or ; in the user id must be percent-encoded");
        }
        let position =
            self.routes[chosen.index].path.segments().iter().position(|segment| *segment == Segment::User)?;
        let with_user = |user: &[u8]| {
            let mut segments: Vec<_> = self.path.split(|&byte| byte == b'/').collect();
            segments[position + 1] = user;
            segments.join(&b'/')
        };

        // An earlier route may name this user, as `/users/admin` does.
        let decoded = decode(user, Plus::Literal);
        let mut methods = self.overrides.iter().map(Vec::as_slice).chain([self.method]);
        let decoded_path = with_user(&decoded);
        if !decoded.contains(&b'/')
            && !methods.all(|method| self.agrees(chosen, method, &decoded_path, Comparison::IgnoringCase))
        {
            return Some("the user id in the path would take another route if it were decoded or case-folded");
        }

        let path = with_user(ANY_USER);
        let Ok(forms) = PathForms::of(&path) else { return Some("the path can be read in too many ways") };
        Readings { path: &path, forms: &forms, ..*self }
            .disagreement(&Match { index: chosen.index, user: Some(ANY_USER) })
    }

    fn agrees(&self, chosen: &Match<'_>, method: &[u8], path: &[u8], comparison: Comparison) -> bool {
        first_match(self.routes, self.host, method, path, comparison).is_some_and(|other| {
            let is_decoded_user = || other.user == chosen.user.map(|user| decode(user, Plus::Literal)).as_deref();
            other.index == chosen.index && (other.user == chosen.user || is_decoded_user())
        })
    }

    fn every_form_agrees(&self, chosen: &Match<'_>, method: &[u8]) -> bool {
        self.forms.with(self.path).all(|form| {
            (self.forms.is_plain() || self.agrees(chosen, method, form, Comparison::EncodedOrDecoded))
                && self.agrees(chosen, method, form, Comparison::IgnoringCase)
        })
    }

    /// `/admin/` falls past an exact `/admin` to a later route, and many backends would still serve it as `/admin`.
    fn resembles_stricter_exact_route(&self, chosen: &Match<'_>, method: &[u8]) -> bool {
        let own = &self.routes[chosen.index];
        let is_stricter_twin = |other: &Route| {
            other.path.end() != End::Anything
                && checks_more(other, own)
                && other.takes_method(method)
                && other.takes_host(self.host)
                && self
                    .forms
                    .with(self.path)
                    .any(|form| has_path(other, form, Comparison::IgnoringCaseAndTrailingSlash))
        };
        own.path.end() == End::Anything && self.routes[..chosen.index].iter().any(is_stricter_twin)
    }

    /// Advises another spelling only where there is one.
    fn why_forms_disagree(&self, chosen: &Match<'_>) -> &'static str {
        let is_separator = |byte: &u8| matches!(byte, b'/' | b'\\' | b';' | b'%' | 0);
        let is_escaped_separator =
            |bytes: &[u8]| matches!(*decode(bytes, Plus::Literal), [byte] if is_separator(&byte));

        if chosen.user.is_some_and(|user| decode(user, Plus::Literal).iter().any(is_separator)) {
            "the user id in the path holds one of / \\ ; %, so some backends would read it as another user's; \
             the API's operator can allow such ids with literal_user on the route"
        } else if self.path.windows(3).any(is_escaped_separator) {
            "the path holds an escaped / \\ ; or %, and would take another route at a backend that decodes it"
        } else {
            "the path would take another route if it were decoded, case-folded or tidied; send it in its plain spelling"
        }
    }
}
