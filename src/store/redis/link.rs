//! One runtime's connections to the primaries, and the rules for trying a command again.
//!
//! The redis crate's own Sentinel and Cluster clients are not used: a command here must know when
//! it is a repeat, must end by its deadline, and must not wait for another shard's failover.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use foldhash::HashMap;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use redis::{Cmd, Pipeline, ServerError, Value, aio::MultiplexedConnection};
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    node::{CONNECT_TIMEOUT, Node},
    topology::Topology,
};
use crate::{
    clock::Time,
    store::{Result, StoreError},
};

const BACK_OFF: Duration = Duration::from_millis(20);

pub(super) struct Script {
    source: &'static str,
    hash: String,
}

pub(super) static ADMIT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("admit.lua")));
pub(super) static SWAP: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("swap.lua")));

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }

    /// The start of a command that runs this script; keys and arguments follow.
    pub fn command(&self, attempt: &Attempt<'_>, arguments: usize) -> Cmd {
        let mut command = Cmd::with_capacity(arguments + 8, arguments * 128 + 256);
        if attempt.send_source {
            command.arg("EVAL").arg(self.source)
        } else {
            command.arg("EVALSHA").arg(&self.hash)
        };
        command
    }
}

pub(super) struct Connection {
    commands: MultiplexedConnection,
    /// Redis's time, and ours when we learned it.
    clock: Mutex<(Time, Instant)>,
}

impl Connection {
    /// What Redis's clock will show, at the least, at our `instant`.
    pub fn time_at(&self, instant: Instant) -> Time {
        let (time, learned) = *self.clock.lock();
        time.after(instant.saturating_duration_since(learned))
    }

    pub fn set_time(&self, time: Time) {
        *self.clock.lock() = (time, Instant::now());
    }
}

pub(super) struct Attempt<'a> {
    pub connection: &'a Connection,
    /// An earlier attempt may have run.
    pub retried: bool,
    send_source: bool,
}

/// Shared, so that callers wait for one attempt; spawned, so that it outlives their deadlines.
type Connecting = Shared<BoxFuture<'static, Result<Arc<Connection>>>>;

pub(super) struct Link {
    pub topology: Arc<Topology>,
    connections: Mutex<HashMap<Node, Connecting>>,
}

enum Failure {
    /// There is no primary to send to, as yet.
    NoPrimary(StoreError),
    /// The command may or may not have run.
    Lost(StoreError),
    /// With whether other commands of the same pipeline ran.
    Refused(Node, ServerError, bool),
}

impl Link {
    pub fn new(topology: Arc<Topology>) -> Self {
        Self { topology, connections: Mutex::default() }
    }

    /// Sends the commands that `build` adds to the primary of `slot`, and returns their replies.
    /// They must be safe to send again; in a Cluster there must be only one.
    pub async fn call(
        &self,
        slot: u16,
        deadline: Instant,
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> Result<(Vec<Value>, Arc<Connection>)> {
        let (mut lost_before, mut retried, mut send_source, mut redirect) = (false, false, false, None);
        let (started, mut give_up) = (Instant::now(), deadline);
        loop {
            let redirected = redirect.is_some();
            let failure = match self.attempt(slot, redirect.take(), deadline, (retried, send_source), &build).await? {
                Ok(done) => return Ok(done),
                Err(failure) => failure,
            };
            let error = match failure {
                Failure::NoPrimary(error) if self.topology.can_fail_over() => error,
                Failure::NoPrimary(error) => return Err(error),
                Failure::Lost(error) => {
                    retried = true;
                    // Most often Redis or a proxy has only closed an idle connection.
                    if !std::mem::replace(&mut lost_before, true) {
                        continue;
                    }
                    error
                }
                Failure::Refused(node, refusal, others_ran) => {
                    retried |= others_ran;
                    let details = refusal.details().unwrap_or_default();
                    let error = StoreError::new(format_args!("Redis at {node} answered {} {details}", refusal.code()));
                    match refusal.code() {
                        "NOSCRIPT" if !send_source => {
                            send_source = true;
                            continue;
                        }
                        "MOVED" | "ASK" | "CROSSSLOT" if !self.topology.is_cluster() => {
                            return Err(StoreError::new(format_args!(
                                "Redis at {node} is a Cluster; use `store.cluster`"
                            )));
                        }
                        code @ ("MOVED" | "ASK") => {
                            redirect = redirect_target(&node, details).map(|target| (target, code == "ASK"));
                            if !redirected {
                                self.topology.look_again.notify_one();
                                continue;
                            }
                        }
                        // The slot is being moved. The shard's other consumers queue behind this call,
                        // and must have time left when their turn comes.
                        "TRYAGAIN" => give_up = started + deadline.saturating_duration_since(started) / 2,
                        "CLUSTERDOWN" => {}
                        // Redis 6 wraps the errors of a script's commands.
                        code if code == "READONLY" || details.contains("-READONLY") => self.disconnect(&node),
                        _ => return Err(error),
                    }
                    error
                }
            };
            self.topology.look_again.notify_one();
            if Instant::now() + BACK_OFF * 2 > give_up {
                return Err(error);
            }
            tokio::time::sleep(BACK_OFF).await;
        }
    }

    /// The outer error is the deadline, after which nothing is tried again.
    async fn attempt(
        &self,
        slot: u16,
        redirect: Option<(Node, bool)>,
        deadline: Instant,
        (retried, send_source): (bool, bool),
        build: impl Fn(&mut Pipeline, &Attempt<'_>),
    ) -> Result<std::result::Result<(Vec<Value>, Arc<Connection>), Failure>> {
        let (node, asking) = match redirect.map_or_else(|| self.topology.primary(slot).map(|node| (node, false)), Ok) {
            Ok(target) => target,
            Err(error) => return Ok(Err(Failure::NoPrimary(error))),
        };
        let too_slow = || {
            self.topology.look_again.notify_one();
            StoreError::new(format_args!("Redis at {node} did not answer in time"))
        };
        let connection = match timeout_at(deadline, self.connection(&node)).await.map_err(|_| too_slow())? {
            Ok(connection) => connection,
            Err(error) => return Ok(Err(Failure::NoPrimary(error))),
        };
        let mut pipeline = Pipeline::with_capacity(2);
        if asking {
            pipeline.cmd("ASKING");
        }
        build(&mut pipeline, &Attempt { connection: &connection, retried, send_source });
        let skip = usize::from(asking);
        let mut commands = connection.commands.clone();
        match timeout_at(deadline, commands.send_packed_commands(&pipeline, skip, pipeline.len() - skip)).await {
            Ok(Ok(replies)) => Ok(match replies.iter().find(|reply| is_refusal(reply)) {
                Some(Value::ServerError(refusal)) => {
                    Err(Failure::Refused(node, refusal.clone(), !replies.iter().all(is_refusal)))
                }
                _ => Ok((replies, connection)),
            }),
            Ok(Err(error)) => {
                self.disconnect(&node);
                Ok(Err(Failure::Lost(StoreError::new(format_args!("Redis at {node}: {error}")))))
            }
            // The peer may be gone without a word, and nothing more should pile up behind it.
            Err(_) => {
                self.disconnect(&node);
                Err(too_slow())
            }
        }
    }

    fn disconnect(&self, node: &Node) {
        let mut connections = self.connections.lock();
        // One that is still being made is already the replacement.
        if connections.get(node).is_some_and(|connecting| connecting.peek().is_some()) {
            connections.remove(node);
        }
    }

    fn connection(&self, node: &Node) -> Connecting {
        let mut connections = self.connections.lock();
        let has_failed = |connecting: &Connecting| matches!(connecting.clone().now_or_never(), Some(Err(_)));
        if let Some(connecting) = connections.get(node).filter(|connecting| !has_failed(connecting)) {
            return connecting.clone();
        }
        let primaries = self.topology.map.load();
        connections.retain(|node, _| primaries.nodes.contains(node));
        let task = tokio::spawn(connect(Arc::clone(&self.topology), node.clone()));
        let connecting = task.map(|joined| joined.map_err(StoreError::new)?).boxed().shared();
        connections.insert(node.clone(), connecting.clone());
        connecting
    }
}

async fn connect(topology: Arc<Topology>, node: Node) -> Result<Arc<Connection>> {
    let like = topology.data_url().ok_or_else(|| topology.no_primary())?;
    let handshake = async {
        let mut commands = node.connect(&like, &topology.login.load_full().tls).await?;
        let (seconds, micros): (u64, u64) = redis::cmd("TIME").query_async(&mut commands).await?;
        let time = Time::from_seconds(seconds).after(Duration::from_micros(micros));
        redis::RedisResult::Ok(Arc::new(Connection { commands, clock: Mutex::new((time, Instant::now())) }))
    };
    match timeout(CONNECT_TIMEOUT, handshake).await {
        Ok(result) => {
            result.map_err(|error| StoreError::new(format_args!("cannot connect to Redis at {node}: {error}")))
        }
        Err(_) => Err(StoreError::new(format_args!("Redis at {node} did not answer in time"))),
    }
}

fn is_refusal(reply: &Value) -> bool {
    matches!(reply, Value::ServerError(_))
}

/// Reads the `3999 127.0.0.1:6381` of a `MOVED` or an `ASK`.
fn redirect_target(from: &Node, details: &str) -> Option<Node> {
    let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
    Some(from.neighbour(host, port.trim().parse().ok()?))
}
