//! Which Redis process is the primary for which keys. One for the whole gateway.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{discovery, node::Node};
use crate::{
    config::{Location, RedisLogin, RedisUrl, StoreConfig},
    store::{Key, Result, StoreError},
};

pub(super) const SLOTS: u16 = 16_384;

/// A run of hash slots, and the primary that serves them. Without Cluster there is one, of all.
#[derive(Clone, PartialEq)]
pub(super) struct Shard {
    pub first: u16,
    pub last: u16,
    pub node: Node,
}

#[derive(Default, PartialEq)]
pub(super) struct Map {
    pub nodes: Vec<Node>,
    /// Each run's first and last slot and its place in `nodes`, in order.
    runs: Vec<(u16, u16, usize)>,
}

impl Map {
    fn new(mut shards: Vec<Shard>) -> Self {
        shards.sort_by_key(|shard| shard.first);
        let mut nodes: Vec<Node> = Vec::new();
        let runs = shards.into_iter().map(|shard| {
            let place = nodes.iter().position(|node| *node == shard.node).unwrap_or_else(|| {
                nodes.push(shard.node);
                nodes.len() - 1
            });
            (shard.first, shard.last, place)
        });
        let runs = runs.collect();
        Self { nodes, runs }
    }

    pub fn place(&self, slot: u16) -> Option<usize> {
        let (first, _, place) = self.runs.get(self.runs.partition_point(|(_, last, _)| *last < slot))?;
        (*first <= slot).then_some(*place)
    }
}

pub(super) struct Topology {
    pub location: Location,
    pub login: ArcSwap<RedisLogin>,
    pub map: ArcSwap<Map>,
    /// Why the last look for the primaries failed.
    failure: Mutex<Option<StoreError>>,
    /// Makes the watcher look now, rather than at its next round.
    pub look_again: Arc<Notify>,
}

impl Topology {
    pub fn start(config: &StoreConfig) -> Arc<Self> {
        let topology = Arc::new(Self {
            location: config.location.clone(),
            login: ArcSwap::from_pointee(config.login.clone()),
            map: ArcSwap::default(),
            failure: Mutex::default(),
            look_again: Arc::default(),
        });
        match &config.location {
            Location::Server(url) => {
                topology.update(Ok(vec![Shard { first: 0, last: SLOTS - 1, node: Node::of(url) }]))
            }
            _ => drop(tokio::spawn(discovery::watch(Arc::downgrade(&topology)))),
        }
        topology
    }

    pub fn update(&self, found: Result<Vec<Shard>>) {
        *self.failure.lock() = found.as_ref().err().cloned();
        let Ok(map) = found.map(Map::new) else { return };
        let old = self.map.swap(Arc::new(map));
        let new = self.map.load();
        if !old.nodes.is_empty() && old.nodes.iter().any(|node| !new.nodes.contains(node)) {
            let primaries: Vec<_> = new.nodes.iter().map(Node::to_string).collect();
            tracing::warn!(primaries = primaries.join(" "), "a Redis primary has changed");
        }
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.location, Location::Cluster(_))
    }

    /// Whether a failed primary can be replaced by another.
    pub fn can_fail_over(&self) -> bool {
        !matches!(self.location, Location::Server(_))
    }

    pub fn slot(&self, key: &Key) -> u16 {
        if self.is_cluster() { slot_of(key.tag().unwrap_or(key.as_str())) } else { 0 }
    }

    pub fn primary(&self, slot: u16) -> Result<Node> {
        let map = self.map.load();
        map.place(slot).map(|place| map.nodes[place].clone()).ok_or_else(|| self.no_primary())
    }

    pub fn no_primary(&self) -> StoreError {
        self.failure
            .lock()
            .clone()
            .unwrap_or_else(|| StoreError::new(format_args!("{}: no primary is known", self.location)))
    }

    /// The scheme, credentials and database for the processes that hold the data.
    pub fn data_url(&self) -> Option<RedisUrl> {
        let url = match &self.location {
            Location::Server(url) => url,
            Location::Cluster(nodes) | Location::Sentinel { nodes, .. } => nodes.first()?,
            Location::Embedded(_) => return None,
        };
        let login = self.login.load();
        Some(RedisUrl {
            username: login.username.clone().or(url.username.clone()),
            password: login.password.clone().or(url.password.clone()),
            ..url.clone()
        })
    }
}

/// The hash slot of a hash tag, or of a key that has none.
pub(super) fn slot_of(text: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(text.as_bytes()) % SLOTS
}
