//! The changes to a record that an old backup could make, and that undo a step that was taken for safety.

use super::{Consumer, Status, Token};
use crate::clock::Time;

#[derive(Clone, Copy)]
pub struct Risk {
    pub field: &'static str,
    pub words: &'static str,
}

impl Risk {
    pub(super) fn of_consumer(old: &Consumer, new: &Consumer) -> Vec<Self> {
        let has_grace = new.previous_secret_expires_at.is_some_and(|end| Time::now() < end.into());
        let grace_grows = new.previous_secret != old.previous_secret
            || new.previous_secret_expires_at > old.previous_secret_expires_at;
        let is_within_old = |network| old.networks.iter().any(|known| known.contains(network));
        let networks_grow =
            !old.networks.is_empty() && (new.networks.is_empty() || !new.networks.iter().all(is_within_old));
        those_that_apply([
            (new.secret != old.secret, "secret", "its secret is changed"),
            (has_grace && grace_grows, "previous_secret", "a previous secret becomes valid"),
            (new.rsa_public_key != old.rsa_public_key, "rsa_public_key", "its RSA key is changed"),
            (new.status == Status::Active && old.status == Status::Suspended, "status", "its suspension is lifted"),
            (new.status == Status::Active && old.status == Status::Pending, "status", "it is approved"),
            (new.owner.is_some() && new.owner != old.owner, "owner", "another user may manage it"),
            (networks_grow, "networks", "it may call from more networks"),
            (new.impersonate && !old.impersonate, "impersonate", "it may impersonate users"),
        ])
    }

    pub(super) fn of_token(old: &Token, new: &Token) -> Vec<Self> {
        let now = Time::now();
        those_that_apply([
            (new.is_live(now) && new.secret != old.secret, "secret", "its secret is changed"),
            (new.is_live(now) && !old.is_live(now), "expires_at", "it had expired, and becomes valid again"),
        ])
    }
}

fn those_that_apply<const N: usize>(risks: [(bool, &'static str, &'static str); N]) -> Vec<Risk> {
    risks.into_iter().filter(|(applies, ..)| *applies).map(|(_, field, words)| Risk { field, words }).collect()
}
