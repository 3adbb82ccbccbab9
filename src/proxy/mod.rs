//! Forwarding: header hygiene, pools, retries and upgrades. It decides nothing about who may call.

mod backend;
mod failure;
mod headers;
mod http1;
mod inbound;
mod outbound;
mod pool;

pub use backend::Backend;
pub use failure::Failure;
pub use headers::Reserved;
pub use http1::Download;
#[cfg(any(test, feature = "internals"))]
pub use http1::transcribe_reply;
pub use inbound::rewrite_location;
pub use outbound::{Identity, Outbound, prepare};
