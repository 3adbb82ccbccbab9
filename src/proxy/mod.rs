//! Forwarding: header hygiene, pools, retries and upgrades. It decides nothing about who may call.

mod backend;
mod connect;
mod download;
mod headers;
mod outbound;
mod pool;
mod upload;

pub use backend::{Backend, Failure, Outbound};
pub use download::Download;
pub use headers::Reserved;
pub use outbound::{Identity, clean_response, prepare, tunnel};
