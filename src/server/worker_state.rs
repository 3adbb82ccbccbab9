//! What the requests on one worker share: its gate, its ways to the store, and its count of connections.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use super::{header_case::HeaderCase, request_id::RequestIds, shared::Shared};
use crate::{
    gate::Gate,
    registry::Registry,
    store::{Store, StoreClient},
};

pub(super) struct WorkerState {
    pub index: usize,
    pub shared: Arc<Shared>,
    pub gate: Gate,
    pub registry: Registry,
    pub request_ids: RequestIds,
    pub header_case: HeaderCase,
    /// Counts its connections, with those that are still on their way to it.
    connections: AtomicUsize,
}

impl WorkerState {
    pub fn new(index: usize, shared: &Arc<Shared>, store: Arc<dyn Store>) -> Arc<Self> {
        let timeout = shared.snapshot.load().config.store.timeout;
        let client = StoreClient::new(Arc::clone(&store), timeout, shared.fallback.clone());
        Arc::new(Self {
            index,
            shared: Arc::clone(shared),
            gate: Gate::new(Arc::clone(&shared.gate), client),
            registry: Registry::new(store, Arc::clone(&shared.codec), timeout, "dance"),
            request_ids: RequestIds::new(),
            header_case: HeaderCase::new(),
            connections: AtomicUsize::new(0),
        })
    }

    pub fn connection_count(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

/// Counts as one of a worker's connections, from the moment of accepting until it is dropped.
pub(super) struct ConnectionSlot(Arc<WorkerState>);

impl ConnectionSlot {
    pub fn new(worker: &Arc<WorkerState>) -> Self {
        worker.connections.fetch_add(1, Ordering::Relaxed);
        worker.shared.metrics().connections.inc();
        Self(Arc::clone(worker))
    }

    pub fn worker(&self) -> &WorkerState {
        &self.0
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Ordering::Relaxed);
        self.0.shared.metrics().connections.dec();
    }
}
