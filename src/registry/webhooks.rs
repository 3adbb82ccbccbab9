//! The queue of revocations that consumers have yet to be told of.
//!
//! The list is ordered by when each is due. Whichever replica moves a webhook's due time on has
//! claimed it; if that replica dies, the webhook simply comes due again.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Registry, Result, Token};
use crate::{
    clock::Time,
    secret,
    store::{Key, Revision, Write},
};

/// After this the store forgets a webhook that never got through.
const LIFETIME: Duration = Duration::from_secs(3 * 86_400);
/// A replica that loses a claim leaves an entry behind, which must not hide those after it.
const ROOM_FOR_STRAYS: usize = 100;

#[derive(Clone, Serialize, Deserialize)]
pub struct Webhook {
    pub id: String,
    pub consumer: String,
    pub user: String,
    pub tokens: Vec<String>,
    pub revoked_at: Timestamp,
    pub attempts: u32,
    /// In microseconds.
    due: u64,
}

impl Webhook {
    fn entry(&self) -> String {
        format!("{:020}:{}", self.due, self.id)
    }

    pub fn expires(&self) -> Time {
        Time::from(self.revoked_at).after(LIFETIME)
    }
}

impl Registry {
    /// `revoked` are tokens of one consumer and user.
    pub(super) async fn queue_webhook(&self, revoked: &[Token]) -> Result<()> {
        let Some(first) = revoked.first() else { return Ok(()) };
        let consumer = self.consumers_by_key(std::slice::from_ref(&first.consumer)).await?.pop().flatten();
        if consumer.is_none_or(|consumer| consumer.webhook_url.is_none()) {
            return Ok(());
        }
        let now = Time::now();
        let webhook = Webhook {
            id: secret::random_id(),
            consumer: first.consumer.clone(),
            user: first.user.clone(),
            tokens: revoked.iter().map(|token| token.token.clone()).collect(),
            revoked_at: now.timestamp(),
            attempts: 0,
            due: now.0,
        };
        // Here the record comes first: the entry is due at once, and one that leads nowhere is dropped.
        self.swap(&Key::webhook(&webhook.id), None, &webhook, Some(webhook.expires())).await?;
        Ok(self.store.write(vec![Write::Link(Key::webhooks(), webhook.entry())], self.deadline()).await?)
    }

    /// Takes up to `limit` webhooks that are due, and keeps other replicas off them for `lease`.
    pub async fn claim_webhooks(&self, limit: usize, lease: Duration) -> Result<Vec<Webhook>> {
        let (mut claimed, now) = (Vec::new(), Time::now());
        for entry in self.store.list(&Key::webhooks(), "", limit + ROOM_FOR_STRAYS, self.deadline()).await? {
            let (due, id) = entry.split_once(':').unwrap_or_default();
            let due = Time(due.parse().unwrap_or_default());
            if due > now || claimed.len() == limit {
                break;
            }
            match self.read::<Webhook>(&Key::webhook(id)).await? {
                Some((webhook, revision)) if webhook.entry() == entry => {
                    let attempted = Webhook { attempts: webhook.attempts + 1, ..webhook };
                    claimed.extend(self.move_webhook(attempted, revision, now.after(lease)).await?);
                }
                // An entry is written before its record is moved, and that move may still be under way.
                Some(_) if now < due.after(lease) => {}
                _ => self.store.write(vec![Write::Unlink(Key::webhooks(), entry)], self.deadline()).await?,
            }
        }
        Ok(claimed)
    }

    pub async fn retry_webhook(&self, claimed: &Webhook, due: Time) -> Result<()> {
        let current = self.read::<Webhook>(&Key::webhook(&claimed.id)).await?;
        if let Some((webhook, revision)) = current.filter(|(webhook, _)| webhook.due == claimed.due) {
            self.move_webhook(webhook, revision, due).await?;
        }
        Ok(())
    }

    pub async fn finish_webhook(&self, webhook: &Webhook) -> Result<()> {
        let writes = vec![Write::Delete(Key::webhook(&webhook.id)), Write::Unlink(Key::webhooks(), webhook.entry())];
        Ok(self.store.write(writes, self.deadline()).await?)
    }

    /// None if another replica was quicker.
    async fn move_webhook(&self, webhook: Webhook, revision: Revision, due: Time) -> Result<Option<Webhook>> {
        let (old_entry, moved) = (webhook.entry(), Webhook { due: due.0, ..webhook });
        self.store.write(vec![Write::Link(Key::webhooks(), moved.entry())], self.deadline()).await?;
        if !self.swap(&Key::webhook(&moved.id), Some(revision), &moved, Some(moved.expires())).await? {
            return Ok(None);
        }
        self.store.write(vec![Write::Unlink(Key::webhooks(), old_entry)], self.deadline()).await?;
        Ok(Some(moved))
    }

    /// Seals every waiting webhook with the current key.
    pub(super) async fn reseal_webhooks(&self) -> Result<()> {
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = self.members(&Key::webhooks(), &after, super::PAGE).await?;
            for (_, id) in page.items.iter().filter_map(|entry| entry.split_once(':')) {
                let reseal = |webhook: Option<Webhook>| {
                    Ok((
                        webhook.map_or(super::Edit::Keep, |webhook| {
                            super::Edit::PutUntil(webhook.clone(), webhook.expires())
                        }),
                        (),
                    ))
                };
                self.modify(&Key::webhook(id), reseal).await?;
            }
            cursor = page.next;
        }
        Ok(())
    }
}
