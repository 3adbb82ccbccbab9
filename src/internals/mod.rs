//! What the fuzz targets and the micro-benchmarks call. None of it is an API.

pub mod fuzz;
#[cfg(feature = "internals")]
pub mod timed;
