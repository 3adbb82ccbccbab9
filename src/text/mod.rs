//! Text that comes from people or goes to them: files, misspelled words, and the terminal.

mod decode;
mod spelling;
mod terminal;

pub use decode::decode;
pub use spelling::suggestion;
pub use terminal::{printable, printable_json};

/// Whether `word` is among the words of `list`, which spaces separate.
pub fn has_word(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
}
