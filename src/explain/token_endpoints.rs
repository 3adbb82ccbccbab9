//! The checks that only the two token endpoints make.

use super::explanation::Explanation;
use crate::{
    clock::Time,
    config::DanceConfig,
    dance,
    gate::Refusal,
    oauth::Credentials,
    registry::{Consumer, RequestToken, RequestTokenState},
};

pub(super) fn check_asking(out: &mut Explanation, dance: &DanceConfig, credentials: &Credentials, consumer: &Consumer) {
    if out.check("Asks for", dance::new_request_token(dance, credentials, consumer)).is_some() {
        out.step("Asks for", "a callback, scopes and a lifetime that are allowed");
    }
}

/// The verifier is not compared, or a PIN could be guessed here without any limit.
pub(super) fn check_exchange(out: &mut Explanation, token: Option<&RequestToken>, consumer: &Consumer, now: Time) {
    let refusal = match token {
        None => Refusal::Absent("oauth_token".into()),
        Some(token) if !token.is_allowed_for(consumer) => Refusal::RequestTokenUnknown,
        Some(token) => match token.state(now) {
            RequestTokenState::Approved => {
                out.step("Exchange", "the user has allowed it");
                return out.assume("its verifier is right");
            }
            state => Refusal::RequestToken(state),
        },
    };
    out.fail("Exchange", &refusal);
}
