//! What an application asks for at the first step of the dance, checked against what it may have.

use std::time::Duration;

use crate::{
    config::DanceConfig,
    gate::Refusal,
    oauth::{Credentials, Quirk},
    registry::{Callback, Consumer, RequestToken},
};

/// The token that a request asks for. It is not stored yet.
pub fn new_request_token(
    settings: &DanceConfig,
    credentials: &Credentials,
    consumer: &Consumer,
) -> Result<RequestToken, Refusal> {
    let callback = callback(settings, credentials, consumer)?;

    let lists: Vec<_> = credentials.values(&settings.scope_parameter).collect();
    let scopes = consumer.asked_scopes(settings, &lists);
    let scopes = scopes.map_err(|cause| Refusal::rejected(&settings.scope_parameter, cause))?;
    let scopes_are_open = scopes.is_empty();
    let scopes = if scopes_are_open { consumer.default_scopes(settings) } else { scopes };

    let lifetime = settings.lifetime_parameter.as_ref().and_then(|name| credentials.values(name).next());
    let lifetime = lifetime.filter(|name| !name.is_empty()).map(|name| String::from_utf8_lossy(&name).into_owned());
    offered_lifetimes(settings, lifetime.as_deref())?;

    let token = RequestToken::new(&consumer.key, callback, scopes, settings.request_token_lifetime);
    Ok(RequestToken { scopes_are_open, lifetime, ..token })
}

/// None in the dance from before 1.0a.
fn callback(
    settings: &DanceConfig,
    credentials: &Credentials,
    consumer: &Consumer,
) -> Result<Option<Callback>, Refusal> {
    let refuse = |cause: String| Refusal::rejected("oauth_callback", cause);
    let registered = || consumer.callbacks.first().cloned().unwrap_or(Callback::OutOfBand);
    let Some(text) = credentials.values("oauth_callback").next().filter(|callback| !callback.is_empty()) else {
        return Ok((!consumer.quirks.contains(&Quirk::OAuth10)).then(registered));
    };

    let text = String::from_utf8(text).map_err(|_| refuse("is not UTF-8".into()))?;
    match consumer.registered_callback(&text).map_err(|cause| refuse(format!("is refused: {cause}")))? {
        Callback::OutOfBand if settings.oob_is_registered_callback => Ok(Some(registered())),
        callback => Ok(Some(callback)),
    }
}

/// The lifetimes on offer to an application that has asked for `name`.
pub(super) fn offered_lifetimes<'a>(
    settings: &'a DanceConfig,
    name: Option<&str>,
) -> Result<&'a [Option<Duration>], Refusal> {
    settings.lifetimes_for(name).ok_or_else(|| {
        let names: Vec<_> = settings.lifetimes.iter().map(|named| named.name.as_str()).collect();
        let parameter = settings.lifetime_parameter.as_deref().unwrap_or("lifetime");
        Refusal::rejected(parameter, format!("must be one of: {}", names.join(", ")))
    })
}
