//! Sending a request to one of a route's servers: balancing, timeouts, and the rules for retries.

use std::{
    error::Error,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, Version, header, uri::PathAndQuery};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::{
    Download, Reserved,
    connect::connect,
    headers::{has_token, tokens},
    pool::{Connection, Lease, Pool},
    upload::{Progress, Upload},
};
use crate::{
    body::{BodyError, RequestBody, Silence},
    clock::Time,
    config::Upstream,
    gate::Refusal,
    oauth::Origin,
    telemetry::Metrics,
};

/// How long a server that could not be reached is tried only after all the others.
const PENALTY: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Unreachable(String),
    #[error("no answer in time")]
    Timeout,
    /// The client's fault, not the backend's.
    #[error(transparent)]
    Client(BodyError),
}

impl Failure {
    pub(super) fn broken(error: hyper::Error) -> Self {
        Self::Unreachable(error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}")))
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unreachable(cause) => Self::UpstreamUnreachable(cause),
            Failure::Timeout => Self::UpstreamTimeout,
            Failure::Client(error) => Self::Body(error),
        }
    }
}

/// A request that is not yet bound to a server.
pub struct Outbound {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    /// None: the server's own.
    pub host: Option<HeaderValue>,
    pub body: RequestBody,
    /// What to keep out of the trailers.
    pub reserved: Option<Arc<Reserved>>,
}

impl Outbound {
    /// A request of the gateway's own.
    pub fn new(method: Method, target: PathAndQuery, headers: HeaderMap, body: bytes::Bytes) -> Self {
        Self { method, target, headers, host: None, body: body.into(), reserved: None }
    }

    fn try_clone(&self) -> Option<Self> {
        Some(Self {
            body: self.body.try_clone()?,
            method: self.method.clone(),
            target: self.target.clone(),
            headers: self.headers.clone(),
            host: self.host.clone(),
            reserved: self.reserved.clone(),
        })
    }
}

struct Server {
    origin: Origin,
    host: Option<HeaderValue>,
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

    fn target(&self, target: &PathAndQuery) -> Uri {
        let prefixed = (!self.origin.prefix.is_empty()).then(|| format!("{}{target}", self.origin.prefix).parse().ok());
        prefixed.flatten().unwrap_or_else(|| target.clone().into())
    }
}

pub struct Backend {
    servers: Vec<Server>,
    turns: AtomicUsize,
    settings: Upstream,
    /// None for a server that a consumer chose, whose name must not become a label.
    metrics: Option<Arc<Metrics>>,
}

enum Attempt {
    Answered(Response<Incoming>),
    /// Not a byte of it was written, so it can go to another connection whatever its method.
    Unsent(Box<Outbound>, Failure),
    /// The connection ended with no reply.
    Dropped(Failure),
}

impl Backend {
    pub fn new(settings: Upstream, workers: usize, metrics: Option<Arc<Metrics>>) -> Self {
        let server = |origin: &Origin| Server {
            host: HeaderValue::try_from(origin.authority()).ok(),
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
    pub async fn send(&self, worker: usize, mut outbound: Outbound) -> Result<Response<Download>, Failure> {
        let repeatable = outbound.method.is_idempotent() && outbound.body.is_buffered();
        let mut may_reuse = true;
        loop {
            let now = Instant::now();
            let first = self.next_server();
            let kept = may_reuse.then(|| self.servers[first].pools[worker].take(repeatable, now)).flatten();
            let (server, mut connection, idle_for) = match kept {
                Some((connection, idle_for)) => (&self.servers[first], connection, Some(idle_for)),
                None => {
                    Box::pin(self.connect_from(first)).await.map(|(server, connection)| (server, connection, None))?
                }
            };
            let copy = (repeatable && idle_for.is_some()).then(|| outbound.try_clone()).flatten();
            let pool = &server.pools[worker];
            let attempt = self
                .attempt(server, &mut connection, outbound, if idle_for.is_some() { now } else { Instant::now() })
                .await?;
            if let (Attempt::Dropped(_) | Attempt::Unsent(..), Some(idle_for)) = (&attempt, idle_for) {
                pool.learn(idle_for);
            }
            outbound = match (attempt, copy) {
                (Attempt::Answered(response), _) => {
                    return Ok(self.download(response, Lease { connection, pool: Arc::clone(pool) }));
                }
                (Attempt::Unsent(unsent, _), _) if may_reuse => *unsent,
                (Attempt::Dropped(_), Some(copy)) => copy,
                (Attempt::Unsent(_, failure) | Attempt::Dropped(failure), _) => return Err(failure),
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
    async fn connect_from(&self, first: usize) -> Result<(&Server, Connection), Failure> {
        let mut order: Vec<_> = self.servers.iter().cycle().skip(first).take(self.servers.len()).collect();
        order[1..].sort_by_key(|server| server.avoid_until.load(Ordering::Relaxed));
        let mut causes = Vec::new();
        for server in order {
            match connect(&server.origin, &self.settings, server.turns.fetch_add(1, Ordering::Relaxed)).await {
                Ok(connection) => {
                    server.avoid_until.store(0, Ordering::Relaxed);
                    return Ok((server, connection));
                }
                Err(error) => {
                    server.avoid_until.store(Time::now().after(PENALTY).0, Ordering::Relaxed);
                    causes.push(format!("cannot connect to {}: {error}", server.origin));
                    if let Some(metrics) = &self.metrics {
                        metrics.upstream_connect_failures.with_label_values(&[server.origin.authority()]).inc();
                    }
                }
            }
        }
        Err(Failure::Unreachable(causes.join("; ")))
    }

    async fn attempt(
        &self,
        server: &Server,
        connection: &mut Connection,
        outbound: Outbound,
        now: Instant,
    ) -> Result<Attempt, Failure> {
        let Outbound { method, target, mut headers, host, body, reserved } = outbound;
        if let Some(host) = host.as_ref().or(server.host.as_ref()) {
            headers.insert(header::HOST, host.clone());
        }
        let progress = (!body.is_buffered()).then(|| Arc::new(Mutex::new(Progress::SentAt(now))));
        let mut request = Request::new(Upload { body, progress: progress.clone(), reserved });
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, server.target(&target), headers);

        // The backend's time runs from the last bytes that it was given: a long upload is no timeout.
        let progress = || progress.as_ref().map_or(Progress::SentAt(now), |progress| *progress.lock());
        let mut reply = pin!(connection.sender.try_send_request(request));
        let mut deadline = now + self.settings.timeout;
        let mut error = loop {
            match (timeout_at(deadline, &mut reply).await, progress()) {
                (Ok(Ok(response)), _) => return Ok(Attempt::Answered(response)),
                (_, Progress::Failed(error)) => return Err(Failure::Client(error)),
                (Ok(Err(error)), _) => break error,
                (Err(_), Progress::WaitingForClient) => deadline = Instant::now() + self.settings.timeout,
                (Err(_), Progress::SentAt(sent)) if sent + self.settings.timeout > deadline => {
                    deadline = sent + self.settings.timeout
                }
                (Err(_), Progress::SentAt(_)) => return Err(Failure::Timeout),
            }
        };
        let (unsent, error) = (error.take_message(), error.into_error());
        Ok(match unsent.map(Request::into_parts) {
            Some((head, Upload { body, reserved, .. })) => {
                let outbound = Outbound { method: head.method, target, headers: head.headers, host, body, reserved };
                Attempt::Unsent(Box::new(outbound), Failure::broken(error))
            }
            // The backend had the request and answered it, if only with nonsense.
            None if error.is_parse() => return Err(Failure::broken(error)),
            None => Attempt::Dropped(Failure::broken(error)),
        })
    }

    fn download(&self, response: Response<Incoming>, lease: Lease) -> Response<Download> {
        let headers = response.headers();
        let stays_open = match response.version() {
            _ if response.status() == StatusCode::SWITCHING_PROTOCOLS => false,
            Version::HTTP_10 => has_token(headers, header::CONNECTION, "keep-alive"),
            _ => !has_token(headers, header::CONNECTION, "close"),
        };
        const KEEP_ALIVE: header::HeaderName = header::HeaderName::from_static("keep-alive");
        let announced = tokens(headers, KEEP_ALIVE)
            .find_map(|word| str::from_utf8(word.strip_prefix(b"timeout=")?).ok()?.parse().ok());
        if let Some(seconds) = announced {
            lease.pool.learn(Duration::from_secs(seconds));
        }
        let is_events =
            headers.get(header::CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"text/event-stream"));
        let silence = (!is_events).then(|| Silence::new(self.settings.timeout));
        response.map(|incoming| Download::new(incoming, silence, stays_open.then_some(lease)))
    }
}
