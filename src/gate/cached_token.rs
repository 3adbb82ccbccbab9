//! What the gate keeps of a token. There is one for each token in use, so it is kept small.

use std::{num::NonZeroU64, sync::Arc};

use super::refusal::Refusal;
use crate::{clock::Time, registry::Token, store::RecordVersion};

/// Neither a user nor a scope can hold it. A secret can, and so it comes last.
const SEPARATOR: char = '\n';

pub struct CachedToken {
    pub version: Arc<RecordVersion>,
    /// The user, the scopes and the secret, joined. Apart they would take twice the memory.
    text: Box<str>,
    /// In microseconds since 1970. None means revoked, and a token that never expires has the largest.
    active_until: Option<NonZeroU64>,
}

impl CachedToken {
    /// The user and the scopes must be fit for a header.
    pub(super) fn new(version: RecordVersion, record: &Token) -> Self {
        let parts = [record.user.as_deref().unwrap_or_default(), &record.scopes.join(" "), record.secret.expose()];
        let expires = record.expires_at.map_or(u64::MAX, |expires| Time::from(expires).0);
        Self {
            version: Arc::new(version),
            text: parts.join(&SEPARATOR.to_string()).into(),
            active_until: NonZeroU64::new(expires.max(1)).filter(|_| record.revoked_at.is_none()),
        }
    }

    fn part(&self, index: usize) -> &str {
        self.text.splitn(3, SEPARATOR).nth(index).unwrap_or_default()
    }

    pub fn user(&self) -> Option<&str> {
        Some(self.part(0)).filter(|user| !user.is_empty())
    }

    /// Space-separated.
    pub(super) fn scopes(&self) -> &str {
        self.part(1)
    }

    pub(super) fn secret(&self) -> &str {
        self.part(2)
    }

    pub(super) fn check_active(&self, now: Time) -> Result<(), Refusal> {
        match self.active_until {
            None => Err(Refusal::TokenRevoked),
            Some(expires) if expires.get() <= now.0 => Err(Refusal::TokenExpired),
            Some(_) => Ok(()),
        }
    }
}
