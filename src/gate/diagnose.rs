//! Telling a client's developer why a signature failed.

use super::{
    caller::Caller,
    decision::Denial,
    refusal::{Mismatch, Refusal},
    request::Request,
    state::Gate,
};
use crate::{
    clock::Time,
    config::Config,
    oauth::{
        Credentials, Family, Quirk,
        diagnosis::{self, Diagnosis},
    },
};

/// How much of the base string a refusal carries.
const MAX_BASE_STRING_BYTES: usize = 4096;

impl Gate {
    /// Adds the base string to the denial of a failed signature, and the mistake if there is time to find it.
    pub async fn diagnose(
        &self,
        config: &Config,
        request: &mut Request,
        credentials: &Credentials,
        caller: &Caller,
        mut denial: Denial,
    ) -> Denial {
        if let Refusal::SignatureInvalid(mismatch @ None) = &mut denial.refusal {
            let turn = self.large_requests.wait_for_turn(request).await;
            let affordable = |cost| self.affords_diagnosis(config, cost);
            let mismatch =
                mismatch.insert(Box::new(explain_mismatch(config, request, credentials, caller, affordable)));
            drop(turn);
            if mismatch.diagnosed && mismatch.diagnosis.is_none() {
                mismatch.diagnosis = Box::pin(self.diagnose_body(config, request, caller)).await;
            }
        }
        denial
    }

    /// Counts a diagnosis against `oauth.diagnoses_per_second`, if it fits.
    pub fn affords_diagnosis(&self, config: &Config, cost: u32) -> bool {
        self.shared.diagnoses.allows(cost, config.oauth.diagnoses_per_second, Time::now())
    }

    /// Finds out whether the client has signed a body that is no form.
    pub async fn diagnose_body(&self, config: &Config, request: &mut Request, caller: &Caller) -> Option<Diagnosis> {
        let quirk = self.missing_body_quirk(config, request, caller).await?;
        let mistake = if quirk == Quirk::MultipartFields {
            "The fields of a multipart body were signed, but only those of a form belong in the signature."
        } else {
            "The body was signed as a form, but was sent without a Content-Type that says so."
        };
        Some(Diagnosis::with_quirk(mistake, quirk))
    }
}

/// `affordable` is asked whether a diagnosis of the given cost may be made.
pub fn explain_mismatch(
    config: &Config,
    request: &Request,
    credentials: &Credentials,
    caller: &Caller,
    affordable: impl FnOnce(u32) -> bool,
) -> Mismatch {
    let origins = request.client.signed_origins(config);
    let signed_request = request.as_signed(credentials, &origins);
    let family = credentials.method().family();

    let key = caller.current_key(family).filter(|_| diagnosis::cost(&signed_request).is_some_and(affordable));
    let quirks = &caller.consumer.record.quirks;
    let diagnosis =
        key.as_ref().and_then(|key| diagnosis::diagnose(&signed_request, &request.client.called, key.as_key(), quirks));

    let origin = origins.first().filter(|_| family != Family::Plaintext);
    let base_string = origin.map(|origin| signed_request.base_string(origin));
    let shown = |base: &[u8]| String::from_utf8_lossy(&base[..base.len().min(MAX_BASE_STRING_BYTES)]).into_owned();
    Mismatch {
        base_string: base_string.as_deref().map(shown),
        truncated: base_string.is_some_and(|base| base.len() > MAX_BASE_STRING_BYTES),
        diagnosed: key.is_some(),
        diagnosis,
    }
}
