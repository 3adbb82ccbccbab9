//! Telling an outage from an error of set-up.

use std::{error::Error, io, sync::Arc};

use redis::{RedisError, ServerError};

use super::node::Node;
use crate::store::StoreError;

/// These pass by themselves, or with a failover. Any other error that Redis answers needs an operator.
const OUTAGES: [&str; 9] =
    ["BUSY", "CLUSTERDOWN", "LOADING", "MASTERDOWN", "MISCONF", "OOM", "READONLY", "TRYAGAIN", "ASK"];

/// The error's code. Redis 6 wraps the errors of a script's commands in one of its own.
pub(super) fn code(error: &ServerError) -> &str {
    let details = error.details().unwrap_or_default();
    let mut wrapped = details.split(" -").skip(1).filter_map(|rest| rest.split(' ').next());
    match error.code() {
        "ERR" if details.starts_with("CROSSSLOT") => "CROSSSLOT",
        "ERR" => wrapped.find(|word| OUTAGES.contains(word)).unwrap_or("ERR"),
        code => code,
    }
}

/// Whether the command did nothing, and may succeed if `Client::call` sends it again.
pub(super) fn calls_for_retry(error: &ServerError) -> bool {
    matches!(
        code(error),
        "NOSCRIPT" | "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" | "READONLY" | "MASTERDOWN" | "LOADING"
    )
}

pub(super) fn error_reply(node: &Node, error: &ServerError) -> StoreError {
    let details = error.details().unwrap_or_default();
    let cause = format!("Redis at {node} answered {} {details}", error.code());
    let is_outage =
        OUTAGES.contains(&code(error)) || code(error) == "MOVED" || details.contains("max number of clients");
    if is_outage { StoreError::outage(cause) } else { StoreError::new(cause) }
}

/// A connection could not be made, or has broken.
pub(super) fn connection_error(context: impl std::fmt::Display, error: &RedisError) -> StoreError {
    let cause = format!("{context}: {error}");
    // This is how rustls reports a certificate that either side refuses.
    let source = error.source().and_then(|source| source.downcast_ref::<Arc<dyn Error + Send + Sync>>());
    let io_error = source.and_then(|source| source.downcast_ref::<io::Error>());
    let is_tls = io_error.is_some_and(|io_error| io_error.kind() == io::ErrorKind::InvalidData);
    let is_passing =
        error.code().is_some_and(|code| OUTAGES.contains(&code)) || cause.contains("max number of clients");
    if error.is_io_error() && !is_tls || is_passing { StoreError::outage(cause) } else { StoreError::new(cause) }
}

pub(super) fn timed_out(node: &Node) -> StoreError {
    StoreError::outage(format_args!("Redis at {node} did not answer in time"))
}

pub(super) fn unexpected_reply() -> StoreError {
    StoreError::new("Redis gave an unexpected reply")
}
