//! Text that comes from people or goes to them: files, misspelled words, and the terminal.

mod decode;
mod spelling;
mod terminal;

pub use decode::decode;
pub use spelling::suggestion;
pub use terminal::{printable, printable_json};
