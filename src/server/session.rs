//! What a request has to work with: its connection, and its worker.

use std::sync::Arc;

use super::{
    connection::Connection,
    worker_state::{ConnectionSlot, WorkerState},
};
use crate::{config::Ingress, proxy::PrivatePools};

/// A client's connection on its worker. The connection counts as open for as long as any request holds its session,
/// which a WebSocket does after HTTP is done with it.
pub(super) struct Session {
    pub connection: Connection,
    pub private_pools: Arc<PrivatePools>,
    /// Given where the connection carries an ingress's checks.
    pub ingress: Option<Ingress>,
    slot: ConnectionSlot,
}

impl Session {
    pub fn new(connection: Connection, ingress: Option<Ingress>, slot: ConnectionSlot) -> Arc<Self> {
        Arc::new(Self { connection, private_pools: Arc::default(), ingress, slot })
    }

    pub fn worker(&self) -> &WorkerState {
        self.slot.worker()
    }
}
