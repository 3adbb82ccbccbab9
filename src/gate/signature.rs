//! The checks of RFC 5849 §3.2 that need the caller's records.

use super::{Caller, Mismatch, Refusal, Request, Witness};
use crate::{
    clock::Time,
    config::Config,
    oauth::{Claim, Family, Origin, Quirk, Signed, diagnosis},
    store::Nonce,
};

/// How much of the base string a refusal carries.
const MAX_BASE_STRING_BYTES: usize = 4096;

pub fn check_method(request: &Request, signed: &Signed, caller: &Caller) -> Result<(), Refusal> {
    let allowed = &caller.consumer.record.methods;
    if !allowed.contains(&signed.method()) {
        Err(Refusal::MethodNotAllowed(allowed.clone()))
    } else if signed.method().family() == Family::Plaintext && !request.arrival.called.https {
        Err(Refusal::PlaintextInTheClear)
    } else {
        Ok(())
    }
}

fn claim<'a>(request: &'a Request, signed: &'a Signed, origins: &'a [Origin]) -> Claim<'a> {
    Claim { signed, method: request.head.method.as_str(), path: request.head.uri.path(), origins }
}

/// The refusal has no details yet: most failures against a cached record are looked at again first.
pub fn check_signature(
    config: &Config,
    request: &Request,
    signed: &Signed,
    caller: &Caller,
    now: Time,
) -> Result<(), Refusal> {
    let origins = request.arrival.signed_origins(config);
    let (claim, family, quirks) =
        (claim(request, signed, &origins), signed.method().family(), &caller.consumer.record.quirks);
    let verified = match (caller.current_key(family), caller.previous_key(family, now)) {
        (Some(current), Some(previous)) => claim.verify(&[current, previous], quirks),
        (Some(current), None) => claim.verify(&[current], quirks),
        (None, _) => false,
    };
    if verified { Ok(()) } else { Err(Refusal::SignatureInvalid(None)) }
}

/// `affordable` is asked whether a diagnosis of the given cost may be made.
pub fn explain_mismatch(
    config: &Config,
    request: &Request,
    signed: &Signed,
    caller: &Caller,
    affordable: impl FnOnce(u32) -> bool,
) -> Mismatch {
    let origins = request.arrival.signed_origins(config);
    let (claim, family) = (claim(request, signed, &origins), signed.method().family());
    let key = caller.current_key(family).filter(|_| diagnosis::cost(&claim).is_some_and(affordable));
    let diagnosis =
        key.and_then(|key| diagnosis::diagnose(&claim, &request.arrival.called, key, &caller.consumer.record.quirks));
    let mut base = origins.first().filter(|_| family != Family::Plaintext).map(|origin| claim.base_string(origin));
    let truncated = base.as_ref().is_some_and(|base| base.len() > MAX_BASE_STRING_BYTES);
    base.iter_mut().for_each(|base| base.truncate(MAX_BASE_STRING_BYTES));
    Mismatch {
        base_string: base.map(|base| String::from_utf8_lossy(&base).into_owned()),
        truncated,
        diagnosed: key.is_some(),
        diagnosis,
    }
}

/// §3.3. Returns the nonce to record.
pub fn check_timestamp(config: &Config, signed: &Signed, caller: &Caller, now: Time) -> Result<Option<Nonce>, Refusal> {
    let (window, now, quirks) = (config.oauth.timestamp_window, now.seconds(), &caller.consumer.record.quirks);
    if let Some(timestamp) = signed.timestamp() {
        let sub_second = timestamp.sub_second && !quirks.contains(&Quirk::MillisecondTimestamps);
        if sub_second || timestamp.seconds.abs_diff(now) > window {
            return Err(Refusal::Timestamp { sent: timestamp.seconds, sub_second, now, window });
        }
    }
    if signed.nonce().is_some_and(<[u8]>::is_empty) && !quirks.contains(&Quirk::EmptyNonce) {
        return Err(Refusal::EmptyNonce);
    }
    // A PLAINTEXT nonce with no timestamp is filed under the start of the current window.
    let second = signed.timestamp().map_or(now - now % window, |timestamp| timestamp.seconds);
    Ok(signed.fingerprint().map(|fingerprint| Nonce { second, fingerprint, window }))
}

/// Whether the request is the caller's own, fresh, and from a caller in good standing. Returns the
/// nonce to record.
pub fn authenticate(
    config: &Config,
    request: &Request,
    signed: &Signed,
    caller: &Caller,
    witness: &mut Witness,
) -> Result<Option<Nonce>, Refusal> {
    let now = Time::now();
    check_method(request, signed, caller)?;
    check_signature(config, request, signed, caller, now)?;
    witness.verified = true;
    let nonce = check_timestamp(config, signed, caller, now)?;
    // A record's state is told only to someone who has just proved to hold its secret.
    caller.check_standing(now)?;
    Ok(nonce)
}
