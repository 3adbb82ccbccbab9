//! Running a batch of admissions: as one call of the script, or as one call for each consumer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use redis::{Cmd, Value};
use tokio::time::Instant;

use super::{
    call::{Call, Reply},
    client::{Attempt, Client, Replies},
    connection::Connection,
    errors::{calls_for_retry, error_reply, unexpected_reply},
    group::Group,
    replication::Loan,
};
use crate::{
    secret,
    store::{AdmitRequest, Answers, Result, StoreError, Verdict},
};

/// The script gives up this long before the gateway does, which leaves its reply time to arrive.
const REPLY_ALLOWANCE: Duration = Duration::from_millis(40);

/// Names one handle's receipts, and numbers its calls. The numbers start at random, so that no two handles share one.
pub(super) struct Receipts {
    handle: String,
    calls: AtomicU64,
}

impl Receipts {
    pub fn new() -> Self {
        Self { handle: secret::random_id(), calls: u64::from_le_bytes(secret::random_bytes()).into() }
    }
}

pub(super) struct Admission<'a> {
    client: &'a Client,
    receipts: &'a Receipts,
    /// See [`Call::sender`].
    sender: String,
    deadline: Instant,
    script_deadline: Instant,
}

/// One call of a script, over all of its attempts.
struct Planned<'a> {
    requests: &'a [&'a AdmitRequest],
    group: Group<'a>,
    tag: Option<&'a str>,
    id: u64,
}

/// A call that was sent before may have run, so the script looks for its receipt first.
#[derive(Clone, Copy, PartialEq)]
enum Sent {
    Never,
    Before,
}

#[derive(Default)]
pub(super) struct Decided {
    pub verdicts: Vec<Result<Verdict>>,
    /// The connections on which some request was admitted.
    written: Vec<Arc<Connection>>,
}

impl Decided {
    pub fn failed(error: StoreError, requests: usize) -> Self {
        Self { verdicts: vec![Err(error); requests], written: Vec::new() }
    }

    /// The requests that were admitted get an error unless the replicas confirm them.
    pub fn once_replicated(self, loan: Loan, deadline: Instant) -> Answers<Verdict> {
        let Self { mut verdicts, written } = self;
        Answers::Replicating(Box::pin(async move {
            if let Err(error) = loan.await_replicas(written, deadline).await {
                for verdict in verdicts.iter_mut().filter(|verdict| is_admitted(verdict)) {
                    *verdict = Err(error.clone());
                }
            }
            verdicts
        }))
    }
}

fn is_admitted(verdict: &Result<Verdict>) -> bool {
    matches!(verdict, Ok(Verdict::Admitted { .. }))
}

fn tag(request: &AdmitRequest) -> &str {
    request.account.bucket.tag().unwrap_or_default()
}

impl<'a> Admission<'a> {
    pub fn new(client: &'a Client, receipts: &'a Receipts, shard: usize, deadline: Instant) -> Self {
        let allowance = (deadline.saturating_duration_since(Instant::now()) / 4).min(REPLY_ALLOWANCE);
        let sender = [&receipts.handle, ":", itoa::Buffer::new().format(shard)].concat();
        Self { client, receipts, sender, deadline, script_deadline: deadline - allowance }
    }

    /// Each consumer's requests are brought together, since those are charged together. They keep their order.
    pub async fn decide(&self, batch: &[AdmitRequest]) -> Decided {
        let mut order: Vec<_> = batch.iter().map(tag).zip(0..).collect();
        order.sort_unstable();
        let requests: Vec<&AdmitRequest> = order.iter().map(|&(_, index): &(_, usize)| &batch[index]).collect();

        let Decided { verdicts: in_order, written } = self.decide_in_order(&requests).await;
        // Each of these is overwritten.
        let mut verdicts = vec![Ok(Verdict::Stale); batch.len()];
        for ((_, index), verdict) in order.into_iter().zip(in_order) {
            verdicts[index] = verdict;
        }
        Decided { verdicts, written }
    }

    /// A Redis with shards behind one address refuses the first way. Each replica finds that out for itself, on each
    /// connection, and so all of them use the same keys.
    async fn decide_in_order(&self, requests: &[&AdmitRequest]) -> Decided {
        if !self.client.is_sharded() {
            match self.call(&self.plan(requests, None), Sent::Never).await {
                Ok(decided) => return decided,
                Err(_) if self.client.is_sharded() => {}
                Err(error) => return Decided::failed(error, requests.len()),
            }
        }
        self.decide_by_consumer(requests).await
    }

    /// With shards, a script stays within one slot. So each consumer has its own call and its own nonce sets.
    ///
    /// The calls go out together, once. Each that is not decided then, as when its slot has moved, goes on by itself.
    async fn decide_by_consumer(&self, requests: &[&AdmitRequest]) -> Decided {
        let by_consumer = requests.chunk_by(|one, next| tag(one) == tag(next));
        let calls: Vec<_> = by_consumer.map(|requests| self.plan(requests, Some(tag(requests[0])))).collect();
        let Some(first) = calls.first() else { return Decided::default() };

        let sent = self.client.call_once(self.slot(first), self.deadline, |pipeline, attempt| {
            for planned in &calls {
                pipeline.add_command(self.command(planned, attempt, Sent::Never));
            }
        });
        // `None` stands for a call that has to be repeated.
        let mut outcomes: Vec<Option<Decided>> = calls.iter().map(|_| None).collect();
        match sent.await {
            Ok(Some(Replies { values, connection })) => {
                for ((outcome, planned), value) in outcomes.iter_mut().zip(&calls).zip(&values) {
                    *outcome = outcome_of_first_attempt(planned, value, &connection);
                }
            }
            // The connection was lost, or there was none.
            Ok(None) => {}
            Err(error) => return Decided::failed(error, requests.len()),
        }

        let undecided = outcomes.iter_mut().zip(&calls).filter(|(outcome, _)| outcome.is_none());
        let repeats = undecided.map(|(outcome, planned)| async move {
            let called = self.call(planned, Sent::Before).await;
            *outcome = Some(called.unwrap_or_else(|error| Decided::failed(error, planned.requests.len())));
        });
        join_all(repeats.collect::<Vec<_>>()).await;

        let mut all = Decided { verdicts: Vec::with_capacity(requests.len()), written: Vec::new() };
        for Decided { verdicts, written } in outcomes.into_iter().flatten() {
            all.verdicts.extend(verdicts);
            all.written.extend(written);
        }
        all
    }

    fn plan<'b>(&self, requests: &'b [&'b AdmitRequest], tag: Option<&'b str>) -> Planned<'b> {
        Planned { requests, group: Group::new(requests), tag, id: self.receipts.calls.fetch_add(1, Ordering::Relaxed) }
    }

    fn slot(&self, planned: &Planned<'_>) -> u16 {
        planned.requests.first().map_or(0, |first| self.client.topology.slot(&first.account.bucket))
    }

    fn command(&self, planned: &Planned<'_>, attempt: &Attempt<'_>, sent: Sent) -> Cmd {
        let call = Call {
            prefix: &self.client.topology.prefix,
            tag: planned.tag,
            sender: &self.sender,
            id: planned.id,
            retried: attempt.retried || sent == Sent::Before,
            deadline: attempt.connection.time_at(self.script_deadline),
        };
        let mut command = planned.group.script().command(attempt.send_source, planned.requests.len() * 3);
        planned.group.add_to(&mut command, &call);
        command
    }

    /// Makes one call, through failovers and redirections.
    async fn call(&self, planned: &Planned<'_>, sent: Sent) -> Result<Decided> {
        // A call that comes too late with time to spare means that Redis's clock has jumped. It is sent once more.
        for sent in [sent, Sent::Before] {
            if Instant::now() >= self.script_deadline {
                break;
            }
            let replies = self.client.call(self.slot(planned), self.deadline, |pipeline, attempt| {
                pipeline.add_command(self.command(planned, attempt, sent));
            });
            let Replies { values, connection } = replies.await?;
            if let Some(decided) = read(planned, values.first().ok_or_else(unexpected_reply)?, &connection)? {
                return Ok(decided);
            }
        }
        Err(StoreError::outage("Redis did not answer in time"))
    }
}

/// Returns `None` if the call has to be repeated.
fn outcome_of_first_attempt(planned: &Planned<'_>, value: &Value, connection: &Arc<Connection>) -> Option<Decided> {
    let failed = |error| Some(Decided::failed(error, planned.requests.len()));
    match value {
        Value::ServerError(error) if calls_for_retry(error) => None,
        Value::ServerError(error) => failed(error_reply(&connection.node, error)),
        value => read(planned, value, connection).unwrap_or_else(failed),
    }
}

/// Returns `None` if the call came too late to be run.
fn read(planned: &Planned<'_>, value: &Value, connection: &Arc<Connection>) -> Result<Option<Decided>> {
    let Value::BulkString(bytes) = value else { return Err(unexpected_reply()) };
    let reply = Reply::read(bytes)?;
    connection.set_time(reply.now);
    if reply.decisions.is_empty() {
        return Ok(None);
    }
    let verdicts = planned.group.verdicts(&reply)?;
    let written = Vec::from_iter(verdicts.iter().any(is_admitted).then(|| Arc::clone(connection)));
    Ok(Some(Decided { verdicts, written }))
}
