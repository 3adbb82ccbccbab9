//! Adding very many tokens, in the order of the store's keys.
//!
//! A token has an entry in four sorted places. In the order of an import's rows, nearly every entry falls on a page of
//! the embedded store's file that no other entry of its transaction does, and the file is written many times over.

use super::{
    Fields, Kind, MergeRules, PAGE, Registry, Result, Token,
    tokens::{INDEXES, IndexEntry},
};
use crate::store::Write;

/// In one transaction. A gateway that serves from the store must wait for it before it can write.
const WRITES_AT_ONCE: usize = 10 * PAGE;

impl Registry {
    /// The tokens that the rows would add. A row that is bad, or whose token exists, gives none.
    pub async fn new_tokens(&self, rows: &[&Fields], rules: MergeRules<'_>) -> Result<Vec<Token>> {
        let names: Vec<_> = rows.iter().map(|row| Kind::Token.id(row)).collect();
        let stored = self.tokens_by_name(&names.iter().map(String::as_str).collect::<Vec<_>>()).await?;
        let new_rows = rows.iter().zip(stored).filter(|(_, stored)| stored.is_none());
        Ok(new_rows.filter_map(|(row, _)| rules.merge_token(None, row).ok()).collect())
    }

    /// Returns how many it added. One that another writer has added meanwhile stays as that one wrote it.
    pub async fn add_tokens(&self, tokens: &mut [Token]) -> Result<u64> {
        self.write_format_marker().await?;
        for entry_of in INDEXES {
            self.write_index(tokens, entry_of).await?;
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

    async fn write_index(&self, tokens: &[Token], entry_of: IndexEntry) -> Result<()> {
        let mut entries: Vec<Write> = tokens.iter().filter_map(entry_of).collect();
        entries.sort_unstable();
        let mut entries = entries.into_iter();
        while entries.len() > 0 {
            self.store.write(entries.by_ref().take(WRITES_AT_ONCE).collect(), self.deadline()).await?;
        }
        Ok(())
    }
}
