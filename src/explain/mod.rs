//! `valetgate explain`: the gate's own checks on a captured request, a step at a time.
//!
//! It stops short of `admit`, so it spends no nonce and no quota.

mod capture;
mod curl;
mod difference;
mod explanation;
mod input;
mod raw;
mod shell;

#[cfg(test)]
mod tests;

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use capture::Capture;
pub use explanation::Explanation;
pub use input::read_capture;

use crate::{
    clock::Time,
    config::{Auth, Config, Endpoint},
    gate::{self, Caller, Found, Gate, Peer, Refusal, Request, Routed},
    oauth::{
        Credentials, Family, Quirk, SignatureMethod, Source,
        encoding::{Plus, decode},
    },
    registry::Registry,
    store::StoreError,
};

/// What a capture cannot tell by itself.
pub struct Circumstances {
    pub now: Time,
    pub https: bool,
    pub peer: IpAddr,
    /// The base string that the client says it signed.
    pub client_base_string: Option<String>,
    /// Given where a developer asks: the keys of their own applications. No other record is read.
    pub own_consumers: Option<Vec<String>>,
}

/// Fails only if the store does, because without the records there is nothing to explain.
pub async fn explain(
    gate: &Gate,
    registry: &Registry,
    config: &Config,
    capture: Capture,
    given: &Circumstances,
) -> Result<Explanation, StoreError> {
    let mut out = Explanation::default();
    out.is_for_developer = given.own_consumers.is_some();
    let (head, body) = capture.request.into_parts();
    let peer = Peer::new(given.peer, config.tcp_address(), given.https);
    let Some(mut request) = out.check("Request", Request::new(head, Bytes::from(body).into(), peer, config)) else {
        return Ok(out);
    };
    if let Some(ambiguity) = request.ambiguity {
        out.fail("Request", &ambiguity.into());
        out.forwarded_by = gate::route(&config.routes, &request).is_ok().then_some("enforce: false");
        return Ok(out);
    }
    let path = String::from_utf8_lossy(request.path());
    out.step("Request", format!("{} {}{path}", request.head.method, request.client.called));
    out.detail(capture.notes);

    let called =
        config.dance.as_ref().and_then(|dance| dance.paths.called(request.path(), &request.texts_with_pairs()));
    let is_dance = called.is_some_and(|path| matches!(path.endpoint, Endpoint::RequestToken | Endpoint::AccessToken));
    let routed = if is_dance || config.routes.is_empty() {
        None
    } else {
        out.check("Route", gate::route(&config.routes, &request))
    };
    if let Some(Routed { route, .. }) = &routed {
        if !out.is_for_developer {
            out.step("Route", &route.name);
        }
        if route.auth == Auth::None {
            out.forwarded_by = Some("auth: none");
        } else if !route.enforce {
            out.forwarded_by = Some("enforce: false");
        }
    }

    let Some(mut credentials) = out.check("Credentials", gate.read_credentials(config, &mut request).await) else {
        return Ok(out);
    };
    // A form can override the method, and so the route.
    if routed.is_some() && out.check("Route", gate::route(&config.routes, &request)).is_none() {
        out.forwarded_by = None;
    }

    let key = decode(credentials.consumer_key(), Plus::Literal);
    if given.own_consumers.as_ref().is_some_and(|own| !own.iter().any(|own| *own.as_bytes() == *key)) {
        out.fail("Records", &Refusal::rejected("oauth_consumer_key", "is not the key of one of your applications"));
        out.forwarded_by = None;
        return Ok(out);
    }

    let caller = match look_up(gate, registry, &credentials, is_dance).await {
        Err(Refusal::Store(error)) => return Err(error),
        caller => caller,
    };
    if let Some(caller) = caller.as_ref().ok().filter(|caller| Gate::may_sign_body(&request, caller)) {
        out.check("Body", gate.add_body_parameters(config, &mut request, &mut credentials, caller).await);
    }
    show_parameters(&mut out, config, &request, &credentials, given);
    let Some(caller) = out.check("Records", caller) else { return Ok(out) };
    show_records(&mut out, &caller);

    check_method_and_quirks(&mut out, &request, &credentials, &caller);
    let is_signed = gate::check_signature(config, &request, &credentials, &caller, given.now).is_ok();
    if is_signed {
        out.step("Signature", format!("valid ({})", credentials.method()));
    } else {
        let affordable = |cost| !out.is_for_developer || gate.affords_diagnosis(config, cost);
        let mut mismatch = gate::explain_mismatch(config, &request, &credentials, &caller, affordable);
        if mismatch.diagnosis.is_none() {
            mismatch.diagnosis = gate.diagnose_body(config, &mut request, &caller).await;
        }
        show_mismatch(&mut out, mismatch, &caller);
    }
    check_timestamp(&mut out, config, &credentials, &caller, given.now);
    // As at the gate, a token's state and rights are told only to someone who holds its secret.
    if out.is_for_developer && !is_signed {
        return Ok(out);
    }
    out.check("Standing", caller.check_active(given.now));
    // A developer cannot say where the request came from.
    if !out.is_for_developer && out.check("Address", caller.check_address(request.client.address)).is_none() {
        out.tell_operator("If it came from elsewhere, give --peer ADDR. The consumer's field is networks.");
    }
    check_access(&mut out, routed.as_ref(), &request, &credentials, &caller);

    let body_hash = gate.check_body_hash(config, &mut request, &credentials).await;
    if out.check("Body hash", body_hash).is_some() && credentials.body_hash().is_some() {
        out.step("Body hash", "matches");
    }
    Ok(out)
}

/// In the dance, the token is a request token.
async fn look_up(
    gate: &Gate,
    registry: &Registry,
    credentials: &Credentials,
    is_dance: bool,
) -> Result<Arc<Caller>, Refusal> {
    let access_token = if is_dance { None } else { credentials.token() };
    let caller = match gate.fetch_caller(credentials.consumer_key(), access_token).await? {
        Found::Caller(caller) => caller,
        Found::NoConsumer => return Err(Refusal::ConsumerUnknown),
        Found::NoToken(_) => return Err(Refusal::TokenUnknown),
    };

    let Some(name) = credentials.token().filter(|_| is_dance) else { return Ok(caller) };
    let token = registry.request_token(&decode(name, Plus::Literal)).await?;
    Caller::in_dance(Arc::clone(&caller.consumer), Some(&token)).map(Arc::new)
}

fn show_records(out: &mut Explanation, caller: &Caller) {
    let record = &caller.consumer.record;
    let token = match caller.token.as_ref().map(|token| token.user()) {
        Some(_) if out.is_for_developer => "an access token".to_owned(),
        Some(Some(user)) => format!("an access token of user {user}"),
        Some(None) => "an access token that belongs to no user".to_owned(),
        None => "no access token".to_owned(),
    };
    out.step("Records", format!("consumer {} ({}), {token}", record.key, record.title()));
}

fn show_parameters(
    out: &mut Explanation,
    config: &Config,
    request: &Request,
    credentials: &Credentials,
    given: &Circumstances,
) {
    out.step("Parameters", "encoded and sorted, without oauth_signature:");
    out.detail(credentials.parameters().map(|param| {
        let source = match param.source {
            Source::Header => "header",
            Source::Query => "query",
            Source::Body => "body",
        };
        format!("  {source:<6}  {}={}", String::from_utf8_lossy(param.name), String::from_utf8_lossy(param.value))
    }));
    if credentials.method().family() == Family::Plaintext {
        return;
    }

    let origin = request.client.public_origin(config);
    let path = String::from_utf8_lossy(request.path());
    let remark = if config.public_urls.is_empty() || out.is_for_developer { "" } else { " (from public_url)" };
    out.step("Signed URL", format!("{origin}{path}{remark}"));

    let signed_request = request.as_signed(credentials, &[]);
    let base_string = String::from_utf8_lossy(&signed_request.base_string(origin)).into_owned();
    out.step("Base string", &base_string);
    if let Some(theirs) = &given.client_base_string {
        out.detail(difference::describe(&base_string, theirs.trim()));
    }
}

fn check_method_and_quirks(out: &mut Explanation, request: &Request, credentials: &Credentials, caller: &Caller) {
    if let Err(refusal) = gate::check_quirks(request, credentials, caller) {
        out.fail("Credentials", &refusal);
        if let Some(quirk) = refusal.quirk() {
            out.offer_quirk(caller, quirk);
        }
    }
    if let Err(refusal) = gate::check_method(request, credentials, caller) {
        out.fail("Method", &refusal);
        if matches!(refusal, Refusal::MethodNotAllowed(_)) && caller.consumer.record.can_use(credentials.method()) {
            let methods = caller.consumer.record.methods.iter().copied().chain([credentials.method()]);
            let names: Vec<_> = methods.map(SignatureMethod::name).collect();
            out.remedy(caller, &format!("--methods {}", names.join(",")));
        } else if matches!(refusal, Refusal::PlaintextInTheClear) {
            out.tell_operator(
                "If it did come over TLS, add --https; a proxy that ends TLS must be in trusted_proxies.",
            );
        }
    }
}

fn show_mismatch(out: &mut Explanation, mismatch: gate::Mismatch, caller: &Caller) {
    let quirk = mismatch.diagnosis.as_ref().and_then(|found| found.quirk);
    let public_url = mismatch.diagnosis.as_ref().and_then(|found| found.public_url.clone());
    out.fail("Signature", &Refusal::SignatureInvalid(Some(Box::new(gate::Mismatch { truncated: false, ..mismatch }))));
    if let Some(quirk) = quirk {
        out.offer_quirk(caller, quirk);
    }
    if let Some(url) = public_url {
        out.tell_operator(format!(
            "If that is the API's real address: add {url} to public_url, or list the load balancer in trusted_proxies."
        ));
    }
}

fn check_timestamp(out: &mut Explanation, config: &Config, credentials: &Credentials, caller: &Caller, now: Time) {
    let Err(refusal) = gate::check_timestamp(config, credentials, caller, now) else {
        return out.step("Timestamp", if credentials.timestamp().is_some() { "inside the window" } else { "not sent" });
    };
    out.fail("Timestamp", &refusal);
    match refusal {
        Refusal::EmptyNonce => out.offer_quirk(caller, Quirk::EmptyNonce),
        Refusal::Timestamp { sub_second: true, .. } => out.offer_quirk(caller, Quirk::MillisecondTimestamps),
        _ if out.is_for_developer => {
            out.detail(["A request that was captured some minutes ago always fails here.".into()])
        }
        _ => out.detail([
            "An old capture always fails here; --at TIME judges it as of then. The setting is oauth.timestamp_window."
                .into(),
        ]),
    }
}

fn check_access(
    out: &mut Explanation,
    routed: Option<&Routed<'_>>,
    request: &Request,
    credentials: &Credentials,
    caller: &Caller,
) {
    let access = gate::identify_user(credentials, caller).and_then(|user| match routed {
        Some(routed) => gate::check_access(routed, request, credentials, caller, user.as_ref()),
        None => Ok(()),
    });
    let Err(refusal) = access else { return out.step("Access", "allowed") };

    out.fail("Access", &refusal);
    if matches!(refusal, Refusal::ImpersonationNotAllowed) {
        out.remedy(caller, "--impersonate");
    }
}
