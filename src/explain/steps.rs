//! The steps of an explanation, each of which says what one of the gate's checks finds.

use super::{difference, explanation::Explanation};
use crate::{
    clock::Time,
    config::Config,
    gate::{self, Caller, Refusal, Request, Routed},
    oauth::{Credentials, Family, Quirk, SignatureMethod, Source},
};

pub(super) fn show_records(out: &mut Explanation, caller: &Caller) {
    let record = &caller.consumer.record;
    let token = match caller.token.as_ref().map(|token| token.user()) {
        Some(_) if out.is_for_developer => "an access token".to_owned(),
        Some(Some(user)) => format!("an access token of user {user}"),
        Some(None) => "an access token that belongs to no user".to_owned(),
        None => "no access token".to_owned(),
    };
    out.step("Records", format!("consumer {} ({}), {token}", record.key, record.title()));
}

pub(super) fn show_parameters(
    out: &mut Explanation,
    config: &Config,
    request: &Request,
    credentials: &Credentials,
    client_base_string: Option<&str>,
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
    if let Some(theirs) = client_base_string {
        out.detail(difference::describe(&base_string, theirs.trim()));
    }
}

pub(super) fn check_method_and_quirks(
    out: &mut Explanation,
    request: &Request,
    credentials: &Credentials,
    caller: &Caller,
) {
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

pub(super) fn show_mismatch(out: &mut Explanation, mismatch: gate::Mismatch, caller: &Caller) {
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

pub(super) fn check_timestamp(
    out: &mut Explanation,
    config: &Config,
    credentials: &Credentials,
    caller: &Caller,
    now: Time,
) {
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

pub(super) fn check_address(out: &mut Explanation, request: &Request, caller: &Caller) {
    // A developer cannot say where the request came from.
    if out.is_for_developer && !caller.consumer.record.networks.is_empty() {
        out.assume("it comes from an address that the operator has allowed");
    } else if out.check("Address", caller.check_address(request.client.address)).is_none() {
        out.tell_operator("If it came from elsewhere, give --peer ADDR. The consumer's field is networks.");
    }
}

pub(super) fn check_access(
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
