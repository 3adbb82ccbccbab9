//! Asking each primary whether it could admit requests.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use redis::{Cmd, Value};
use tokio::time::Instant;

use super::{
    client::Client,
    replication::Replication,
    script::PROBE,
    topology::{SLOTS, slot_of},
};
use crate::store::{Health, Result, StoreError};

/// What admitting a request needs beyond what the probe's own script does.
pub(super) const ADMISSION_COMMANDS: [&str; 7] =
    ["EVAL 1 0", "GET KEY", "MGET KEY", "MSET KEY 1", "HMGET KEY 1", "HSET KEY 1 1", "EXPIREAT KEY 1"];

pub(super) struct HashTag {
    pub slot: u16,
    pub tag: String,
}

/// One hash tag for each primary.
pub(super) async fn primaries(client: &Client, deadline: Instant) -> Result<Vec<HashTag>> {
    if client.topology.map.load().nodes.is_empty() {
        // Waits for the first look at the topology.
        client.query::<Value>(0, &redis::cmd("PING"), deadline).await?;
    }
    let map = client.topology.map.load();
    let hash_tags =
        || (0..u32::from(SLOTS) * 8).map(|number| number.to_string()).map(|tag| HashTag { slot: slot_of(&tag), tag });
    Ok((0..map.nodes.len())
        .filter_map(|index| hash_tags().find(|hash_tag| map.node_index(hash_tag.slot) == Some(index)))
        .collect())
}

/// Runs `probe.lua` with keys under these `tags`, and fails unless the user may run all the `commands`.
pub(super) async fn run_probe(
    client: &Client,
    slot: u16,
    tags: &[&str],
    commands: &[&str],
    deadline: Instant,
) -> Result<()> {
    let keys: Vec<_> = tags.iter().map(|tag| format!("{}vg:probe:{{{tag}}}", client.topology.prefix)).collect();
    let sent = client.call(slot, deadline, |pipeline, attempt| {
        let mut command = PROBE.command(attempt.send_source, commands.len());
        command.arg(keys.len()).arg(&keys).arg(commands);
        pipeline.add_command(command);
    });
    let missing: BTreeSet<String> = sent.await?.only()?;
    if missing.is_empty() {
        return Ok(());
    }
    let rights: Vec<_> = missing.iter().map(|command| format!("+{command}")).collect();
    Err(StoreError::new(format_args!("the Redis user lacks these rights in its ACL: {}", rights.join(" "))))
}

/// Finds out whether one address has shards behind it. Fails if it is only one node of a larger Cluster.
pub(super) async fn has_hidden_shards(client: &Client, deadline: Instant) -> Result<bool> {
    // These have a slot in each quarter of the range, so one node of a larger Cluster redirects some of them.
    const SPREAD: [&str; 4] = ["3", "2", "1", "0"];
    if client.topology.is_cluster() {
        return Ok(false);
    }
    if !client.is_sharded() {
        let spanning = run_probe(client, 0, &SPREAD[..2], &[], deadline).await;
        if !client.is_sharded() {
            return spanning.map(|()| false);
        }
    }
    for tag in SPREAD {
        run_probe(client, 0, &[tag], &[], deadline).await?;
    }
    Ok(true)
}

/// A write that changes nothing is not replicated, so there would be nothing to wait for. This one always is.
pub(super) fn replication_marker(client: &Client, tag: &str) -> Cmd {
    let mut command = redis::cmd("SET");
    command.arg(format!("{}vg:replicated:{{{tag}}}", client.topology.prefix)).arg("").arg("EX").arg(1);
    command
}

pub(super) async fn health(client: &Client, replication: Option<&Replication>, deadline: Instant) -> Health {
    let hash_tags = match primaries(client, deadline).await {
        Ok(hash_tags) => hash_tags,
        Err(error) => return Health::Down(error),
    };
    let probes = hash_tags.iter().map(|HashTag { slot, tag }| async move {
        run_probe(client, *slot, &[tag], &ADMISSION_COMMANDS, deadline).await?;
        has_hidden_shards(client, deadline).await?;
        let Some(replication) = replication else { return Ok(()) };

        let loan = replication.lend(None, deadline).await?;
        let marked = loan.client.call(*slot, deadline, |pipeline, _| {
            pipeline.add_command(replication_marker(client, tag));
        });
        let written = vec![marked.await?.connection];
        loan.await_replicas(written, deadline).await
    });

    let mut errors: Vec<_> = join_all(probes).await.into_iter().filter_map(Result::err).collect();
    match errors.pop() {
        None => Health::Up,
        Some(error) if errors.len() + 1 < hash_tags.len() => Health::Partial(error),
        Some(error) => Health::Down(error),
    }
}
