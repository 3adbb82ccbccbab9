//! Adding very many tokens, in the order of the store's keys.
//!
//! A token has an entry in four sorted places. In the order of an import's rows, nearly every entry falls on a page of
//! the embedded store's file that no other entry of its transaction does, and the file is written many times over.

use super::{
    PAGE, Registry, Result, Token,
    tokens::{LISTS, ListEntry, name_reservation},
};
use crate::store::Write;

/// In one transaction. A gateway that serves from the store must wait for it before it can write.
const WRITES_AT_ONCE: usize = 10 * PAGE;

impl Registry {
    /// Adds those of the tokens whose names are free, and returns how many that is. It does not check that their
    /// consumers exist.
    pub async fn add_tokens(&self, mut tokens: Vec<Token>) -> Result<u64> {
        self.write_format_marker().await?;
        self.reserve_names(&mut tokens).await?;
        for entry_of in LISTS {
            self.write_list(&tokens, entry_of).await?;
        }

        tokens.sort_unstable_by(|one, other| (&one.consumer, &one.token).cmp(&(&other.consumer, &other.token)));
        let mut added = 0;
        for tokens in tokens.chunks(WRITES_AT_ONCE) {
            let swaps = tokens.iter().map(|token| self.swap_of(token.key(), None, token, None));
            let swapped = self.store.swap(swaps.collect::<Result<_>>()?, self.deadline()).await?;
            added += swapped.into_iter().filter(|was_swapped| *was_swapped).count() as u64;
        }
        Ok(added)
    }

    /// Keeps only the tokens whose names had no owner.
    async fn reserve_names(&self, tokens: &mut Vec<Token>) -> Result<()> {
        tokens.sort_unstable_by(|one, other| one.token.cmp(&other.token));
        let mut were_free = Vec::with_capacity(tokens.len());
        for tokens in tokens.chunks(WRITES_AT_ONCE) {
            were_free.extend(self.store.swap(tokens.iter().map(name_reservation).collect(), self.deadline()).await?);
        }
        let mut were_free = were_free.into_iter();
        tokens.retain(|_| were_free.next() == Some(true));
        Ok(())
    }

    async fn write_list(&self, tokens: &[Token], entry_of: ListEntry) -> Result<()> {
        let mut entries: Vec<Write> = tokens.iter().filter_map(entry_of).collect();
        entries.sort_unstable();
        let mut entries = entries.into_iter();
        while entries.len() > 0 {
            self.store.write(entries.by_ref().take(WRITES_AT_ONCE).collect(), self.deadline()).await?;
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_name_that_another_consumer_has_taken_meanwhile_stays_its_own() -> Result<()> {
    let fixture = crate::store::contract::fixture::Fixture::embedded().await;
    let timeout = std::time::Duration::from_secs(20);
    let registry = Registry::new(fixture.store.clone(), super::Codec::new(&[]), timeout, "test");
    let token =
        |name: &str, consumer: &str| Token { token: name.into(), consumer: consumer.into(), ..Token::default() };

    assert_eq!(registry.add_tokens(vec![token("b", "first")]).await?, 1);
    assert_eq!(registry.add_tokens(["c", "b", "a"].map(|name| token(name, "second")).into()).await?, 2);
    assert_eq!(registry.token("b").await?.consumer, "first");
    assert!(registry.read::<Token>(&token("b", "second").key()).await?.is_none());
    Ok(())
}
