//! A worker: one thread, its connections, and its own ways to the store and the backends.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use http::HeaderValue;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{Instant, MissedTickBehavior},
};

use super::{activity::Connections, connection, live::Live};
use crate::{
    gate::{self, Gate},
    registry::{Codec, Registry},
    secret,
    store::{Fallback, Front, Store},
    telemetry::{AccessLog, Metrics},
};

/// How often timeouts are looked for. It also keeps a timer pending that is sooner than any
/// request's, so that setting one never has to wake the runtime with a system call.
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Serving,
    /// Still accepting, but every reply closes its connection.
    Leaving,
    Closing,
}

/// What all workers share.
pub(super) struct Common {
    pub live: ArcSwap<Live>,
    pub gate: Arc<gate::Shared>,
    pub codec: Arc<Codec>,
    pub fallback: Option<Arc<Fallback>>,
    pub access_log: AccessLog,
    pub phase: watch::Sender<Phase>,
}

pub(super) struct Worker {
    pub index: usize,
    pub common: Arc<Common>,
    pub gate: Gate,
    pub registry: Registry,
    pub connections: Connections,
    /// Its open connections, with those still on their way to it.
    load: AtomicUsize,
    shed: Notify,
    /// Request ids are a random half and a counter that starts anywhere.
    id_prefix: u64,
    requests: AtomicU64,
}

/// Counts a connection from its acceptance to its end.
pub(super) struct Open(pub Arc<Worker>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.load.fetch_sub(1, Ordering::Relaxed);
        self.0.metrics().connections.dec();
    }
}

/// The accepting thread's hold on a worker.
pub(super) struct Handle {
    worker: Arc<Worker>,
    streams: mpsc::UnboundedSender<(std::net::TcpStream, Open)>,
}

impl Handle {
    pub fn load(&self) -> usize {
        self.worker.load.load(Ordering::Relaxed)
    }

    pub fn serve(&self, stream: std::net::TcpStream) {
        self.worker.load.fetch_add(1, Ordering::Relaxed);
        self.worker.metrics().connections.inc();
        let _ = self.streams.send((stream, Open(Arc::clone(&self.worker))));
    }

    pub fn shed(&self) {
        self.worker.shed.notify_one();
    }
}

pub(super) fn start(index: usize, common: &Arc<Common>, store: &Arc<dyn Store>) -> anyhow::Result<Handle> {
    let (store, timeout) = (store.fork()?, common.live.load().config.store.timeout);
    let worker = Arc::new(Worker {
        index,
        common: Arc::clone(common),
        gate: Gate::new(Arc::clone(&common.gate), Front::new(Arc::clone(&store), timeout, common.fallback.clone())),
        registry: Registry::new(store, Arc::clone(&common.codec), timeout, "dance"),
        connections: Connections::new(),
        load: AtomicUsize::new(0),
        shed: Notify::new(),
        id_prefix: u64::from_le_bytes(secret::random_bytes()),
        requests: u64::from_le_bytes(secret::random_bytes()).into(),
    });
    let (streams, incoming) = mpsc::unbounded_channel();
    let handle = Handle { worker: Arc::clone(&worker), streams };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
    std::thread::Builder::new()
        .name(format!("worker-{index}"))
        .spawn(move || runtime.block_on(worker.run(incoming)))?;
    Ok(handle)
}

impl Worker {
    /// Runs until the process ends.
    async fn run(&self, mut incoming: mpsc::UnboundedReceiver<(std::net::TcpStream, Open)>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some((stream, open)) = incoming.recv() => drop(tokio::spawn(connection::serve(stream, open))),
                () = self.shed.notified() => self.metrics().connections_shed.inc_by(self.connections.shed()),
                _ = ticks.tick() => {
                    let live = self.common.live.load();
                    self.connections.sweep(&live.config.limits, *self.common.phase.borrow());
                    live.sweep(self.index, Instant::now());
                }
            }
        }
    }

    pub fn metrics(&self) -> &Metrics {
        &self.common.gate.metrics
    }

    pub fn new_request_id(&self) -> HeaderValue {
        let id = u128::from(self.id_prefix) << 64 | u128::from(self.requests.fetch_add(1, Ordering::Relaxed));
        let digits: [u8; 32] = std::array::from_fn(|at| b"0123456789abcdef"[(id >> (124 - 4 * at)) as usize & 15]);
        HeaderValue::from_bytes(&digits).expect("hex digits are a valid header value")
    }
}
