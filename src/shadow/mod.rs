//! `valetgate shadow-report`: reading an access log to see who would be refused if shadow mode ended.
//!
//! `log` turns lines into entries, `tally` counts them in bounded memory, and `report` prints each cause with its
//! `remedy`.

mod log;
mod peak;
mod remedy;
mod report;
mod tally;

pub use log::read_entries;
pub use report::Report;
pub use tally::Tally;
