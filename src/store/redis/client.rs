//! One runtime's connections to the primaries, and the rules for trying a command again.
//!
//! The redis crate's own Sentinel and Cluster clients are not used: a command here must know when
//! it is a repeat, must end by its deadline, and must not wait for another shard's failover.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, Pipeline, ServerError, Value};
use tokio::time::{Instant, timeout_at};

use super::{
    connection::Connection,
    errors::{self, connection_error, error_reply, timed_out, unexpected_reply},
    node::Node,
    topology::Topology,
};
use crate::store::{Result, StoreError};

const BACK_OFF: Duration = Duration::from_millis(20);

pub(super) struct Attempt<'a> {
    pub connection: &'a Connection,
    /// An earlier attempt may have run.
    pub retried: bool,
    pub send_source: bool,
}

/// Shared, so that callers wait for one attempt; spawned, so that it outlives their deadlines.
type Connecting = Shared<BoxFuture<'static, Result<Arc<Connection>>>>;

pub(super) struct Client {
    pub topology: Arc<Topology>,
    connections: Mutex<HashMap<Node, Connecting>>,
    /// The one address has refused a script for spanning several slots, so there are shards behind it.
    has_hidden_shards: AtomicBool,
}

pub(super) struct Replies {
    pub values: Vec<Value>,
    /// The connection that they came on.
    pub connection: Arc<Connection>,
}

impl Replies {
    pub fn only<T: FromRedisValue>(self) -> Result<T> {
        self.values.into_iter().next().and_then(|value| T::from_redis_value(value).ok()).ok_or_else(unexpected_reply)
    }
}

/// What a call's earlier attempts mean for its next one.
#[derive(Default)]
struct Retry {
    /// An earlier attempt may have run.
    may_have_run: bool,
    lost_connection_before: bool,
    send_source: bool,
    redirect: Option<Redirect>,
}

/// A Cluster node's `MOVED` or `ASK`.
struct Redirect {
    node: Node,
    is_ask: bool,
}

enum Failure {
    /// The deadline has passed, so nothing is tried again.
    TimedOut(StoreError),
    /// There is no primary to send to, as yet.
    NoPrimary(StoreError),
    /// The command may or may not have run.
    ConnectionLost(StoreError),
    ErrorReply {
        connection: Arc<Connection>,
        error: ServerError,
        /// Whether other commands of the same pipeline ran.
        others_ran: bool,
    },
}

impl Client {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology, connections: Mutex::default(), has_hidden_shards: false.into() }
    }

    /// Whether a script must stay within one hash slot.
    pub fn is_sharded(&self) -> bool {
        self.topology.is_cluster() || self.has_hidden_shards.load(Relaxed)
    }

    /// Sends one command, and reads its reply.
    pub async fn query<T: FromRedisValue>(&self, slot: u16, command: &Cmd, deadline: Instant) -> Result<T> {
        let add = |pipeline: &mut Pipeline, _: &Attempt<'_>| {
            pipeline.add_command(command.clone());
        };
        self.call(slot, deadline, add).await?.only()
    }

    /// Sends the commands that `build` adds to the primary of `slot`, and returns their replies.
    /// They must be safe to send again; in a Cluster there must be only one.
    pub async fn call(
        &self,
        slot: u16,
        deadline: Instant,
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> Result<Replies> {
        let started = Instant::now();
        let mut give_up = deadline;
        let mut retry = Retry::default();
        loop {
            let failure = match self.attempt(slot, deadline, &retry, &build).await {
                Ok(replies) => return Ok(replies),
                Err(failure) => failure,
            };
            let was_redirected = retry.redirect.take().is_some();

            let error = match failure {
                Failure::NoPrimary(error) if self.topology.can_fail_over() => error,
                Failure::NoPrimary(error) | Failure::TimedOut(error) => return Err(error),
                Failure::ConnectionLost(error) => {
                    retry.may_have_run = true;
                    // Most often Redis or a proxy has only closed an idle connection.
                    if !retry.lost_connection_before {
                        retry.lost_connection_before = true;
                        continue;
                    }
                    error
                }
                Failure::ErrorReply { connection, error: reply, others_ran } => {
                    let node = &connection.node;
                    retry.may_have_run |= others_ran;
                    let details = reply.details().unwrap_or_default();
                    match errors::code(&reply) {
                        "NOSCRIPT" if !retry.send_source => {
                            retry.send_source = true;
                            continue;
                        }
                        "CROSSSLOT" if !self.topology.is_cluster() => {
                            self.has_hidden_shards.store(true, Relaxed);
                            return Err(error_reply(node, &reply));
                        }
                        "MOVED" | "ASK" if !self.topology.is_cluster() => {
                            return Err(StoreError::new(format_args!(
                                "Redis at {node} is a Cluster; use `store.cluster`"
                            )));
                        }
                        code @ ("MOVED" | "ASK") => {
                            retry.redirect =
                                redirect_target(node, details).map(|node| Redirect { node, is_ask: code == "ASK" });
                            if !was_redirected {
                                self.topology.refresh_now.notify_one();
                                continue;
                            }
                        }
                        // The slot is being moved. The shard's other consumers queue behind this call,
                        // and must have time left when their turn comes.
                        "TRYAGAIN" => give_up = started + deadline.saturating_duration_since(started) / 2,
                        "CLUSTERDOWN" => {}
                        // This process is no primary, or not yet. Its name may lead to another one by now.
                        "READONLY" | "MASTERDOWN" | "LOADING" => self.disconnect(&connection),
                        _ => return Err(error_reply(node, &reply)),
                    }
                    error_reply(node, &reply)
                }
            };

            self.topology.refresh_now.notify_one();
            if Instant::now() + BACK_OFF * 2 > give_up {
                return Err(error);
            }
            tokio::time::sleep(BACK_OFF).await;
        }
    }

    /// Sends the commands that `build` adds to the primary of `slot`, and tries nothing again. Any of the replies may be
    /// an error. Without replies, the commands may or may not have run, and there is time left to try again.
    pub async fn call_once(
        &self,
        slot: u16,
        deadline: Instant,
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> Result<Option<Replies>> {
        match self.send(slot, deadline, &Retry::default(), build).await {
            Err(Failure::TimedOut(error)) => Err(error),
            sent => Ok(sent.ok()),
        }
    }

    async fn attempt(
        &self,
        slot: u16,
        deadline: Instant,
        retry: &Retry,
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> std::result::Result<Replies, Failure> {
        let Replies { values, connection } = self.send(slot, deadline, retry, build).await?;
        match values.iter().find(|value| is_error(value)) {
            Some(Value::ServerError(error)) => {
                Err(Failure::ErrorReply { connection, error: error.clone(), others_ran: !values.iter().all(is_error) })
            }
            _ => Ok(Replies { values, connection }),
        }
    }

    async fn send(
        &self,
        slot: u16,
        deadline: Instant,
        retry: &Retry,
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> std::result::Result<Replies, Failure> {
        let node = match &retry.redirect {
            Some(redirect) => redirect.node.clone(),
            None => self.topology.primary(slot).map_err(Failure::NoPrimary)?,
        };
        let too_late = || {
            self.topology.refresh_now.notify_one();
            Failure::TimedOut(timed_out(&node))
        };
        let connected = timeout_at(deadline, self.connection(&node)).await.map_err(|_| too_late())?;
        let connection = connected.map_err(Failure::NoPrimary)?;

        let mut pipeline = Pipeline::with_capacity(2);
        if retry.redirect.as_ref().is_some_and(|redirect| redirect.is_ask) {
            pipeline.cmd("ASKING");
        }
        let skipped = pipeline.len();
        build(
            &mut pipeline,
            &Attempt { connection: &connection, retried: retry.may_have_run, send_source: retry.send_source },
        );

        let mut commands = connection.commands();
        match timeout_at(deadline, commands.send_packed_commands(&pipeline, skipped, pipeline.len() - skipped)).await {
            Ok(Ok(values)) => Ok(Replies { values, connection }),
            Ok(Err(error)) => {
                self.disconnect(&connection);
                Err(Failure::ConnectionLost(connection_error(format_args!("Redis at {node}"), &error)))
            }
            // The peer may be gone without a word, and nothing more should pile up behind it.
            Err(_) => {
                self.disconnect(&connection);
                Err(too_late())
            }
        }
    }

    /// The node's connection, which is made if there is none that works.
    fn connection(&self, node: &Node) -> Connecting {
        let mut connections = self.connections.lock();
        let has_failed = |connecting: &Connecting| {
            connecting.clone().now_or_never().is_some_and(|made| made.map_or(true, |made| made.is_broken()))
        };
        if let Some(connecting) = connections.get(node).filter(|connecting| !has_failed(connecting)) {
            return connecting.clone();
        }

        let primaries = self.topology.map.load();
        connections.retain(|node, _| primaries.nodes.contains(node));
        // The address may lead to another Redis now.
        self.has_hidden_shards.store(false, Relaxed);
        let topology = Arc::clone(&self.topology);
        let own_node = node.clone();
        let task = tokio::spawn(async move { Connection::open(&topology, own_node).await });
        let connecting = task.map(|joined| joined.map_err(StoreError::new)?).boxed().shared();
        connections.insert(node.clone(), connecting.clone());
        connecting
    }

    /// Forgets the connection, which closes it once those who are using it have finished.
    pub fn disconnect(&self, broken: &Connection) {
        broken.mark_broken();
        let is_broken = |connecting: &Connecting| matches!(connecting.peek(), Some(Ok(made)) if made.is_broken());
        self.connections.lock().retain(|_, connecting| !is_broken(connecting));
    }
}

fn is_error(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(_))
}

/// Reads the `3999 127.0.0.1:6381` of a `MOVED` or an `ASK`.
fn redirect_target(from: &Node, details: &str) -> Option<Node> {
    let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
    Some(from.announced(host, port.trim().parse().ok()?))
}
