//! Replacing a consumer's secret.

use std::time::Duration;

use parking_lot::Mutex;

use super::{Consumer, Error, Invalid, LastUse, Registry, Result, StoredConsumer, records::Edit};
use crate::{clock::Time, secret::Secret, store::Key};

/// What becomes of the secret that a rotation replaces.
#[derive(Clone, Copy)]
pub enum OldSecret {
    /// It becomes the previous secret, for this grace period.
    LastsFor(Duration),
    /// It ends at once, and the previous secret keeps its grace period.
    WasNeverSeen,
}

impl Registry {
    pub async fn rotate_secret(&self, key: &str, old_secret: OldSecret) -> Result<Consumer> {
        let secret = Secret::generate();
        let before = Mutex::new(None);
        let rotated = self.edit_consumer(key, |StoredConsumer { consumer, .. }| {
            *before.lock() = Some(consumer.clone());
            let Some(old) = consumer.secret.replace(secret.clone()) else {
                let cause = "this consumer signs with RSA alone, and has none to rotate";
                return Err(Invalid::new("secret", cause).into());
            };
            if let OldSecret::LastsFor(grace) = old_secret {
                let until = (!grace.is_zero()).then(|| Time::now().after(grace).timestamp_rounded_up());
                consumer.previous_secret = until.is_some().then_some(old);
                consumer.previous_secret_expires_at = until;
            }
            Ok(())
        });
        let rotated = rotated.await;
        if let (Err(Error::Store(_)), Some(before)) = (&rotated, before.into_inner()) {
            // If this fails too, the first error says it all.
            let _ = self.take_back_rotation(&before, &secret).await;
        }
        let consumer = rotated?;

        let OldSecret::LastsFor(grace) = old_secret else {
            self.audit("consumer.rotate", key, None, Some("the previous secret is kept"));
            return Ok(consumer);
        };
        self.audit("consumer.rotate", key, None, Some(&format!("grace {}s", grace.as_secs())));

        // That time was of the secret before this one. If it stays, it only makes the rotation seem unfinished, which is
        // no reason to withhold the new secret.
        let _ = self.edit_last_use(key, |last_use| LastUse { previous_secret: 0, ..last_use }).await;
        Ok(consumer)
    }

    /// A rotation that has failed may yet be in force, with a secret that nobody has seen. Repeating it would then give
    /// the grace period to that secret, and end the one that the consumer uses.
    async fn take_back_rotation(&self, before: &Consumer, unseen: &Secret) -> Result<()> {
        let registry = self.with_short_timeout();
        let restore = |stored: Option<StoredConsumer>| match stored {
            Some(mut stored) if stored.consumer.signing_secret() == Some(unseen.expose()) => {
                stored.consumer.secret = before.secret.clone();
                stored.consumer.previous_secret = before.previous_secret.clone();
                stored.consumer.previous_secret_expires_at = before.previous_secret_expires_at;
                Ok((Edit::Put(stored), ()))
            }
            _ => Ok((Edit::Keep, ())),
        };
        registry.modify(&Key::consumer(&before.key), restore).await
    }
}
