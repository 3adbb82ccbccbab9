//! Sealing every record anew, after the encryption key has changed.

use serde_json::value::RawValue;

use super::{Registry, Result, Token, TokenFilter};
use crate::store::Key;

impl Registry {
    /// Seals every record with the first encryption key, and says how many needed it. Gateways go on
    /// serving meanwhile. Request tokens are left to expire.
    pub async fn rekey(&self, mut progress: impl FnMut(usize)) -> Result<usize> {
        let mut resealed = 0;
        let mut consumers = self.all_consumers();
        while let Some(page) = consumers.next().await? {
            resealed += self.reseal(page.iter().map(|consumer| Key::consumer(&consumer.key)).collect()).await?;
            progress(page.len());
        }

        let mut tokens = self.all_tokens(TokenFilter::default());
        while let Some(page) = tokens.next().await? {
            resealed += self.reseal(page.iter().map(Token::key).collect()).await?;
            progress(page.len());
        }

        self.reseal_webhooks().await?;
        self.reseal(vec![Key::form_key()]).await?;

        // The marker is resealed last, so that a gateway without the old key refuses to start while any
        // record still needs that key.
        self.write_format_marker().await?;
        self.reseal(vec![Key::format()]).await?;
        self.audit_bulk("store.rekey", &format!("{resealed} records"));
        Ok(resealed)
    }

    async fn reseal(&self, mut keys: Vec<Key>) -> Result<usize> {
        let mut resealed = 0;
        while !keys.is_empty() {
            let documents = self.store.get(&keys, self.deadline()).await?;
            let mut swaps = Vec::new();
            for (key, document) in keys.into_iter().zip(documents) {
                if let Some(document) = document.filter(|document| !self.codec.is_current(&document.body)) {
                    let record: Box<RawValue> = self.codec.decode(&key, &document.body)?;
                    swaps.push(self.swap_of(key, Some(document.revision), &record, None)?);
                }
            }

            let tried: Vec<_> = swaps.iter().map(|swap| swap.key.clone()).collect();
            let swapped = self.store.swap(swaps, self.deadline()).await?;
            keys = Vec::new();
            for (key, was_swapped) in tried.into_iter().zip(swapped) {
                if was_swapped {
                    resealed += 1;
                } else {
                    keys.push(key);
                }
            }
        }
        Ok(resealed)
    }
}
