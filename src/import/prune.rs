//! `--prune`: removing what the input does not have.

use super::Import;
use crate::registry::{Kind, Result, TokenFilter};

impl Import<'_> {
    /// Only the kinds that are `present` in the input are pruned, so a folder of keys leaves the tokens
    /// that users have granted to those keys alone.
    pub(super) async fn prune(&mut self, present: &[Kind], dry_run: bool) -> Result<()> {
        let is_gone = |kind, name: &str| present.contains(&kind) && self.seen.first_place(kind, name).is_none();
        let mut tokens = self.registry.all_tokens(TokenFilter::default());
        while let Some(mut page) = tokens.next().await? {
            self.observer.advance(page.len() as u64);
            // A revoked token stays, or an older file could bring it back.
            page.retain(|token| {
                token.revoked_at.is_none() && is_gone(Kind::Token, &token.token)
                    || is_gone(Kind::Consumer, &token.consumer)
            });
            self.report.tokens.removed += page.len() as u64;
            if !dry_run {
                self.registry.delete_tokens(&page).await?;
            }
        }
        let mut consumers = self.registry.all_consumers();
        while let Some(page) = consumers.next().await? {
            for consumer in page.iter().filter(|consumer| is_gone(Kind::Consumer, &consumer.key)) {
                self.report.consumers.removed += 1;
                if !dry_run {
                    self.registry.remove_consumer(&consumer.key).await?;
                }
            }
        }
        Ok(())
    }
}
