//! Whether a verified caller may make this request: the user, the scopes, and the route's demands.

use http::HeaderValue;
use http_body::Body;

use super::{Caller, Refusal, Request, Routed, head::BodyType, lax};
use crate::{
    config::Auth,
    oauth::{
        Signed,
        encoding::{Plus, decode},
    },
    registry::checked_name,
};

/// The token's user, or the one that a two-legged call names in `xoauth_requestor_id`.
pub fn identify_user(signed: &Signed, caller: &Caller) -> Result<Option<HeaderValue>, Refusal> {
    let token_user = caller.token.as_ref().map(|token| &token.user);
    let Some(requestor) = signed.requestor() else { return Ok(token_user.cloned()) };
    if !caller.consumer.record.impersonate {
        return Err(Refusal::ImpersonationNotAllowed);
    }
    let requestor = decode(requestor, Plus::Literal);
    let valid = str::from_utf8(&requestor).is_ok_and(|name| checked_name(name).is_ok());
    let user = HeaderValue::from_bytes(&requestor).ok().filter(|_| valid).ok_or_else(|| {
        Refusal::rejected("xoauth_requestor_id", "must be a user id: UTF-8, with no control characters or outer spaces")
    })?;
    if token_user.is_some_and(|own| *own != user) { Err(Refusal::AnotherUser) } else { Ok(Some(user)) }
}

pub fn check_access(
    routed: &Routed<'_>,
    request: &Request,
    signed: &Signed,
    caller: &Caller,
    user: Option<&HeaderValue>,
) -> Result<(), Refusal> {
    let route = routed.route;
    if route.auth == Auth::User && user.is_none() {
        return Err(Refusal::TokenRequired);
    }
    if routed.user.as_ref().is_some_and(|in_path| user.is_none_or(|user| user.as_bytes() != in_path)) {
        return Err(Refusal::AnotherUser);
    }
    if let Some(missing) = route.scopes.iter().find(|scope| !caller.holds(scope.as_bytes())) {
        return Err(Refusal::ScopeMissing(missing.clone()));
    }
    // A form is signed pair by pair, and a request with no body has nothing to hash.
    if route.require_body_hash && signed.body_hash().is_none() && !request.has_form() && !request.body.is_end_stream() {
        return Err(Refusal::Absent("oauth_body_hash".into()));
    }
    route.scope_parameter.as_ref().map_or(Ok(()), |name| check_scope_parameter(name, request, signed, caller))
}

/// Every value that a backend might take for the parameter must be a scope that the caller holds.
fn check_scope_parameter(name: &str, request: &Request, signed: &Signed, caller: &Caller) -> Result<(), Refusal> {
    if matches!(request.body_type, BodyType::Untyped | BodyType::Multipart) && !request.body.is_end_stream() {
        return Err(Refusal::UnreadableForm(
            "this route reads a parameter, so a body must be a form or have another type than multipart",
        ));
    }
    if signed.values(name).next().is_none() {
        return Err(Refusal::Absent(name.to_owned()));
    }
    let wire = request.wire();
    let lax_values = [wire.query, wire.form.unwrap_or_default()].into_iter().flat_map(|form| lax::values(form, name));
    match signed.values(name).chain(lax_values).find(|value| !caller.holds(value)) {
        Some(missing) => Err(Refusal::ScopeMissing(String::from_utf8_lossy(&missing).chars().take(100).collect())),
        None => Ok(()),
    }
}
