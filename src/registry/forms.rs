//! What the pages' forms need from the store.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::{Registry, Result, records::Edit};
use crate::{clock::Time, secret::Secret, store::Key};

/// How long after a page was shown its form can be posted.
pub const FORM_LIFETIME: Duration = Duration::from_secs(86_400);

impl Registry {
    /// The key for CSRF tokens. All replicas share it, and the first one that needs it creates it.
    pub async fn form_key(&self) -> Result<Secret> {
        let get_or_create = |stored: Option<Secret>| match stored {
            Some(key) => Ok((Edit::Keep, key)),
            None => {
                let key = Secret::generate();
                Ok((Edit::Put(key.clone()), key))
            }
        };
        self.modify(&Key::form_key(), get_or_create).await
    }

    /// Whether the form with this id is posted for the first time. A double click or a reload posts it again.
    pub async fn is_first_post(&self, form_id: &str) -> Result<bool> {
        if form_id.is_empty() {
            return Ok(true);
        }
        let key = Key::posted_form(&Sha256::digest(form_id)[..16]);
        self.swap(&key, None, &true, Some(Time::now().after(FORM_LIFETIME))).await
    }
}
