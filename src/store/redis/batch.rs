//! Packs a batch of requests for `admit.lua`, and reads its reply.

use std::{hash::Hash, sync::Arc};

use foldhash::HashMap;
use redis::Cmd;

use super::{
    call::{self, Call, Reply, StoredNonce, pack_limits},
    errors::unexpected_reply,
};
use crate::{
    limits::{Bucket, Calendar, Limits},
    store::{
        Account, AdmitRequest, Key, RecordVersion, Result, SubLimit, Verdict, admission::Buckets, batcher::MAX_BATCH,
    },
};

// An index into a list is a byte, which is what Lua reads fastest.
const _: () = assert!(MAX_BATCH <= u8::MAX as usize);

/// A list without repeats. Its indexes count from 1, as Lua's do, and 0 stands for none.
struct Interner<Id, T> {
    items: Vec<T>,
    indexes: HashMap<Id, u8>,
}

impl<Id: Eq + Hash, T> Interner<Id, T> {
    fn with_capacity(capacity: usize) -> Self {
        Self {
            items: Vec::with_capacity(capacity),
            indexes: HashMap::with_capacity_and_hasher(capacity, <_>::default()),
        }
    }

    /// The index of the item with this id, which `new` makes if there is none yet.
    fn index_of(&mut self, id: Id, new: impl FnOnce() -> T) -> u8 {
        *self.indexes.entry(id).or_insert_with(|| {
            self.items.push(new());
            self.items.len() as u8
        })
    }
}

/// The nonces with one timestamp, which are the fields of one hash in Redis.
struct NonceSet {
    second: u64,
    window: u64,
    fields: Interner<[u8; 2], [u8; 2]>,
}

/// One request, as indexes into the batch's lists.
struct Row {
    token: u8,
    set: u8,
    field: u8,
    charge: Charge,
}

/// What a request is charged to. The requests in a row that share a charge are a run.
#[derive(Clone, Copy, PartialEq)]
struct Charge {
    consumer: u8,
    terms: u8,
    bucket: u8,
    user: u8,
    route: u8,
}

/// How a request is charged.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Terms<'a> {
    enforce: bool,
    cost: u32,
    consumer: &'a Limits,
    user: Option<&'a Limits>,
    route: Option<&'a Limits>,
}

impl<'a> Terms<'a> {
    fn of(request: &'a AdmitRequest) -> Self {
        Self {
            enforce: request.enforce,
            cost: request.cost,
            consumer: &request.limits,
            user: request.user.as_ref().map(|user| &user.limits),
            route: request.route.as_ref().map(|route| &route.limits),
        }
    }

    fn pack(&self, out: &mut Vec<u8>) {
        out.extend([self.enforce, self.user.is_some(), self.route.is_some()].map(u8::from));
        out.extend(self.cost.to_le_bytes());
        for limits in [Some(self.consumer), self.user, self.route].into_iter().flatten() {
            pack_limits(out, limits);
        }
    }
}

pub(super) struct Batch<'a> {
    requests: &'a [&'a AdmitRequest],
    rows: Vec<Row>,
    nonces: Vec<[u8; 8]>,
    buckets: Vec<&'a Key>,
    users: Vec<&'a Key>,
    routes: Vec<&'a Key>,
    consumers: Vec<&'a Account>,
    tokens: Vec<&'a RecordVersion>,
    sets: Vec<NonceSet>,
    terms: Vec<Terms<'a>>,
}

impl<'a> Batch<'a> {
    /// Takes up to [`MAX_BATCH`] requests.
    pub fn new(requests: &'a [&'a AdmitRequest]) -> Self {
        let count = requests.len();
        let mut buckets = Interner::with_capacity(count);
        let mut users = Interner::with_capacity(0);
        let mut routes = Interner::with_capacity(0);
        // Two versions of one record may be in a batch, so these two lists go by address and not by key.
        let mut consumers = Interner::with_capacity(count);
        let mut tokens = Interner::with_capacity(count);
        let mut sets = Interner::with_capacity(0);
        let mut terms = Interner::with_capacity(0);
        let mut rows = Vec::with_capacity(count);
        let mut nonces = Vec::with_capacity(count);

        for request in requests {
            let AdmitRequest { account, token, user, route, nonce, .. } = request;
            let own_terms = Terms::of(request);
            let charge = Charge {
                consumer: consumers.index_of(Arc::as_ptr(account), || &**account),
                terms: terms.index_of(own_terms, || own_terms),
                bucket: buckets.index_of(&account.bucket, || &account.bucket),
                user: user.as_deref().map_or(0, |SubLimit { bucket, .. }| users.index_of(bucket, || bucket)),
                route: route.as_deref().map_or(0, |SubLimit { bucket, .. }| routes.index_of(bucket, || bucket)),
            };
            let token = token.as_ref().map_or(0, |token| tokens.index_of(Arc::as_ptr(token), || &**token));
            let mut row = Row { token, set: 0, field: 0, charge };

            let mut value = [0; 8];
            if let Some(nonce) = nonce {
                // A reload can put two windows in one batch. The script notes which one it was given.
                let new_set =
                    || NonceSet { second: nonce.second, window: nonce.window, fields: Interner::with_capacity(count) };
                let stored = StoredNonce::of(nonce);
                row.set = sets.index_of(nonce.second, new_set);
                row.field = sets.items[usize::from(row.set) - 1].fields.index_of(stored.field, || stored.field);
                value = stored.value;
            }
            nonces.push(value);
            rows.push(row);
        }

        Self {
            requests,
            rows,
            nonces,
            buckets: buckets.items,
            users: users.items,
            routes: routes.items,
            consumers: consumers.items,
            tokens: tokens.items,
            sets: sets.items,
            terms: terms.items,
        }
    }

    fn versions(&self) -> impl Iterator<Item = &RecordVersion> {
        self.consumers.iter().map(|account| &account.version).chain(self.tokens.iter().copied())
    }

    /// Adds the keys and arguments to an `EVAL` or `EVALSHA`.
    pub fn add_to(&self, command: &mut Cmd, call: &Call<'_>) {
        let mut header =
            [&call.id.to_le_bytes()[..], &[u8::from(call.retried)], &(call.deadline.0 as f64).to_le_bytes()].concat();
        let mut last = 0;
        for length in [self.buckets.len(), self.users.len(), self.routes.len(), self.consumers.len(), self.tokens.len()]
        {
            last += length;
            header.extend((last as u16).to_le_bytes());
        }

        command.arg(last + 2 + self.sets.len());
        let buckets = self.buckets.iter().chain(&self.users).chain(&self.routes).copied();
        for key in buckets.chain(self.versions().map(|version| &version.key)) {
            call.add_key(command, key);
        }
        command.arg(call.windows_key()).arg(call.receipt_key());
        let mut sets = Vec::new();
        for NonceSet { second, window, fields } in &self.sets {
            command.arg(call.nonces_key(*second));
            sets.extend([*second as f64, *window as f64].map(f64::to_le_bytes).as_flattened());
            sets.push(fields.items.len() as u8);
            sets.extend(fields.items.as_flattened());
        }

        let revisions: Vec<_> = self.versions().map(|version| version.revision.0).collect();
        let epochs: Vec<_> = self.consumers.iter().map(|account| account.usage_epoch.to_le_bytes()).collect();
        let mut terms = Vec::new();
        for one in &self.terms {
            one.pack(&mut terms);
        }
        let requests: Vec<_> = self.rows.iter().map(|row| [row.token, row.set, row.field]).collect();
        let mut runs = Vec::with_capacity(requests.len());
        let mut last_request = 0;
        for run in self.rows.chunk_by(|one, next| one.charge == next.charge) {
            let Charge { consumer, terms, bucket, user, route } = run[0].charge;
            last_request += run.len() as u8;
            runs.push([last_request, consumer, terms, bucket, user, route]);
        }
        command.arg(&header[..]).arg(revisions.as_flattened()).arg(epochs.as_flattened()).arg(&terms[..]);
        command.arg(&sets[..]).arg(self.nonces.as_flattened()).arg(requests.as_flattened()).arg(runs.as_flattened());
    }

    pub fn verdicts(&self, reply: &Reply<'_>) -> Result<Vec<Result<Verdict>>> {
        let (letters, rest) = reply.decisions.split_at_checked(self.requests.len()).ok_or_else(unexpected_reply)?;
        let (buckets, _id) = rest.split_last_chunk::<8>().ok_or_else(unexpected_reply)?;
        let mut buckets: Vec<_> = buckets.chunks(Bucket::BYTES).map(Bucket::from_bytes).collect();
        if buckets.len() != self.buckets.len() + self.users.len() + self.routes.len() {
            return Err(unexpected_reply());
        }
        let (buckets, sub_limits) = buckets.split_at_mut(self.buckets.len());
        let (users, routes) = sub_limits.split_at_mut(self.users.len());
        let calendar = Calendar::at(reply.now);
        let decided = self.requests.iter().zip(self.rows.iter().map(|row| row.charge)).zip(letters);
        let verdicts = decided.map(|((request, charge), letter)| {
            let charged = Buckets {
                consumer: &mut buckets[usize::from(charge.bucket) - 1],
                user: usize::from(charge.user).checked_sub(1).map(|index| &mut users[index]),
                route: usize::from(charge.route).checked_sub(1).map(|index| &mut routes[index]),
            };
            call::verdict(*letter, request, charged, &calendar)
        });
        Ok(verdicts.collect())
    }
}
