//! Sending a request to one of a route's servers: balancing, and the rules for retries.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use http::{Method, Response, header};
use tokio::time::Instant;

use super::{
    Download, Failure, Outbound,
    http1::{Broken, Connection, Exchange},
    pool::Pool,
};
use crate::{clock::Time, config::Upstream, oauth::Origin, telemetry::Metrics};

/// How long a server that could not be reached is tried only after all the others.
const PENALTY: Duration = Duration::from_secs(2);

struct Server {
    origin: Origin,
    host: String,
    /// One for each worker.
    pools: Box<[Arc<Pool>]>,
    /// A [`Time`]; 0 for a server in good standing.
    avoid_until: AtomicU64,
    /// How many connections have been opened to it.
    turns: AtomicUsize,
}

impl Server {
    /// Once the penalty is over, one request finds out for all the others.
    fn is_worth_trying(&self) -> bool {
        let until = self.avoid_until.load(Ordering::Relaxed);
        until == 0 || {
            let (now, relaxed) = (Time::now(), Ordering::Relaxed);
            now.0 >= until && self.avoid_until.compare_exchange(until, now.after(PENALTY).0, relaxed, relaxed).is_ok()
        }
    }
}

pub struct Backend {
    servers: Vec<Server>,
    turns: AtomicUsize,
    settings: Upstream,
    /// None for a server that a consumer chose, whose name must not become a label.
    metrics: Option<Arc<Metrics>>,
}

impl Backend {
    pub fn new(settings: Upstream, workers: usize, metrics: Option<Arc<Metrics>>) -> Self {
        let server = |origin: &Origin| Server {
            host: origin.authority(),
            origin: origin.clone(),
            pools: (0..workers).map(|_| Pool::new(settings.idle_timeout)).collect(),
            avoid_until: AtomicU64::new(0),
            turns: AtomicUsize::new(0),
        };
        Self { servers: settings.servers.iter().map(server).collect(), turns: AtomicUsize::new(0), settings, metrics }
    }

    pub fn sweep(&self, worker: usize, now: Instant) {
        self.servers.iter().for_each(|server| server.pools[worker].sweep(now));
    }

    /// Tries again only what was never written, or once what is idempotent and met a kept connection
    /// that the backend had closed.
    pub async fn send(&self, worker: usize, mut request: Outbound) -> Result<Response<Download>, Failure> {
        let repeatable = request.repeatable;
        let mut may_reuse = true;
        loop {
            let first = self.next_server();
            let kept = may_reuse.then(|| self.servers[first].pools[worker].take(repeatable)).flatten();
            let (server, connection, idle_for) = match kept {
                Some((connection, idle_for)) => (&self.servers[first], connection, Some(idle_for)),
                None => {
                    Box::pin(self.connect_from(first)).await.map(|(server, connection)| (server, connection, None))?
                }
            };
            let mut copy = idle_for.and_then(|_| request.body.try_clone());
            let place = (server.host.as_str(), server.origin.prefix.as_str());
            let mut exchange = Box::new(Exchange::new(connection, &mut request, place, self.settings.timeout));
            let answered = poll_fn(|cx| {
                let polled = exchange.poll_head(cx, request.method == Method::HEAD, &mut request.spare_headers);
                if exchange.has_written() && !repeatable {
                    copy = None;
                }
                polled
            });
            let pool = &server.pools[worker];
            request.body = match (answered.await, idle_for) {
                (Ok(mut head), _) => {
                    head.stays_open &= !request.is_last;
                    head.patience.into_iter().for_each(|patience| pool.learn(patience));
                    // Server-sent events may rightly be quiet for long.
                    let content_type = request.spare_headers.get(header::CONTENT_TYPE);
                    if content_type.is_some_and(|value| value.as_bytes().starts_with(b"text/event-stream")) {
                        exchange.timeout = None;
                    }
                    return Ok(Download::response(head, request.spare_headers, exchange, pool));
                }
                (Err(Broken::Dropped(error)), Some(idle_for)) => {
                    pool.learn(idle_for);
                    copy.or_else(|| exchange.into_unsent_body()).ok_or(error)?
                }
                (Err(broken), _) => return Err(broken.into()),
            };
            self.metrics.iter().for_each(|metrics| metrics.upstream_retries.inc());
            may_reuse = false;
        }
    }

    fn next_server(&self) -> usize {
        let count = self.servers.len();
        let mut turns = std::iter::repeat_with(|| self.turns.fetch_add(1, Ordering::Relaxed) % count).take(count);
        if count == 1 { 0 } else { turns.find(|at| self.servers[*at].is_worth_trying()).unwrap_or(0) }
    }

    /// Connects to the server at `first`, or else to any other, those in good standing first.
    async fn connect_from(&self, first: usize) -> Result<(&Server, Box<Connection>), Failure> {
        let mut order: Vec<_> = self.servers.iter().cycle().skip(first).take(self.servers.len()).collect();
        order[1..].sort_by_key(|server| server.avoid_until.load(Ordering::Relaxed));
        let mut causes = Vec::new();
        for server in order {
            match Connection::open(&server.origin, &self.settings, server.turns.fetch_add(1, Ordering::Relaxed)).await {
                Ok(connection) => {
                    server.avoid_until.store(0, Ordering::Relaxed);
                    return Ok((server, connection));
                }
                Err(error) => {
                    server.avoid_until.store(Time::now().after(PENALTY).0, Ordering::Relaxed);
                    causes.push(format!("cannot connect to {}: {error}", server.origin));
                    if let Some(metrics) = &self.metrics {
                        metrics.upstream_connect_failures.with_label_values(&[&server.host]).inc();
                    }
                }
            }
        }
        Err(Failure::Unreachable(causes.join("; ")))
    }
}
