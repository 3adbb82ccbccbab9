//! Going through all records, a page at a time.

use super::{Consumer, PAGE, Registry, Result, Token, TokenFilter};

pub struct Page<T> {
    pub items: Vec<T>,
    /// Where the next page begins. A page may be short, or even empty, without being the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    fn advance(self, cursor: &mut Option<String>) -> Option<Vec<T>> {
        *cursor = self.next;
        Some(self.items)
    }
}

pub struct ConsumerPages<'a> {
    registry: &'a Registry,
    cursor: Option<String>,
}

pub struct TokenPages<'a> {
    registry: &'a Registry,
    filter: TokenFilter,
    cursor: Option<String>,
}

impl Registry {
    pub fn all_consumers(&self) -> ConsumerPages<'_> {
        ConsumerPages { registry: self, cursor: Some(String::new()) }
    }

    pub fn all_tokens(&self, filter: TokenFilter) -> TokenPages<'_> {
        TokenPages { registry: self, filter, cursor: Some(String::new()) }
    }
}

impl ConsumerPages<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<Consumer>>> {
        let Some(after) = &self.cursor else { return Ok(None) };
        Ok(self.registry.consumers(after, PAGE).await?.advance(&mut self.cursor))
    }
}

impl TokenPages<'_> {
    pub async fn next(&mut self) -> Result<Option<Vec<Token>>> {
        let Some(after) = &self.cursor else { return Ok(None) };
        Ok(self.registry.tokens(&self.filter, after, PAGE).await?.advance(&mut self.cursor))
    }
}
