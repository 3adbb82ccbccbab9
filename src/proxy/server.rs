//! One of a backend's servers: its connection pools, and what is known about it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::{
    back_off::BackOff,
    http1::Connection,
    learned::{LearnedFacts, SharedFlag},
    pool::Pool,
};
use crate::config::{ServerAddress, Upstream};

pub(super) struct Server {
    pub address: ServerAddress,
    /// The value of `Host` for this server.
    pub host: String,
    /// Equal for two servers whose connections could stand in for each other.
    pub identity: Arc<str>,
    /// One for each worker.
    pub pools: Box<[Arc<Pool>]>,
    /// It has answered in HTTP/1.0, so it cannot read chunks.
    pub speaks_http_1_0: SharedFlag,
    /// It has asked for a login that is bound to a connection.
    pub asks_for_login: SharedFlag,
    /// It is failing its route's health check.
    pub unhealthy: SharedFlag,
    pub back_off: BackOff,
    connections_opened: AtomicUsize,
}

impl Server {
    pub fn new(address: &ServerAddress, settings: &Upstream, workers: usize, facts: &LearnedFacts) -> Self {
        let label = address.label();
        // Other TLS settings may present another certificate.
        let tls = settings.tls.as_ref().filter(|_| address.origin.https).map(|tls| Arc::as_ptr(&tls.config));
        Self {
            host: address.origin.authority(),
            address: address.clone(),
            identity: format!("{label} {tls:?}").into(),
            pools: (0..workers).map(|_| Pool::new(settings.idle_timeout)).collect(),
            speaks_http_1_0: facts.named(format!("{label} speaks HTTP/1.0")),
            asks_for_login: facts.named(format!("{label} asks for a login")),
            unhealthy: SharedFlag::default(),
            back_off: BackOff::default(),
            connections_opened: AtomicUsize::new(0),
        }
    }

    pub fn note_http_1_0(&self) {
        if self.speaks_http_1_0.set(true) {
            tracing::info!(upstream = %self.address, "a server answers in HTTP/1.0, so bodies without a length are buffered for it");
        }
    }

    pub async fn connect(&self, settings: &Upstream) -> io::Result<Box<Connection>> {
        let connected = Connection::open(&self.address, settings, self.connections_opened.fetch_add(1, Relaxed)).await;
        match connected {
            Ok(_) => self.back_off.end(),
            Err(_) => self.back_off.begin(),
        }
        connected
    }
}
