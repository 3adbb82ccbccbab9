//! Packs one request for `admit_one.lua`, and reads its reply.

use redis::Cmd;

use super::{
    call::{self, Call, Reply, StoredNonce, pack_limits},
    errors::unexpected_reply,
};
use crate::{
    limits::{Bucket, Calendar},
    store::{AdmitRequest, Nonce, Result, Verdict, admission::Buckets},
};

pub(super) struct Single<'a> {
    request: &'a AdmitRequest,
    nonce: &'a Nonce,
}

impl<'a> Single<'a> {
    /// The script keeps its receipt with the nonce, so it cannot decide a request that has none.
    pub fn new(request: &'a AdmitRequest) -> Option<Self> {
        Some(Self { request, nonce: request.nonce.as_ref()? })
    }

    fn bucket_count(&self) -> usize {
        1 + self.request.sub_limits().count()
    }

    /// Adds the keys and arguments to an `EVAL` or `EVALSHA`.
    pub fn add_to(&self, command: &mut Cmd, call: &Call<'_>) {
        let Self { request, nonce } = *self;
        let account = &request.account;
        let versions = || [&account.version].into_iter().chain(request.token.as_deref());

        command.arg(self.bucket_count() + versions().count() + 2);
        call.add_key(command, &account.bucket);
        for sub_limit in request.sub_limits() {
            call.add_key(command, &sub_limit.bucket);
        }
        for version in versions() {
            call.add_key(command, &version.key);
        }
        command.arg(call.windows_key()).arg(call.nonces_key(nonce.second));

        let numbers = [call.deadline.0, nonce.second, nonce.window, account.usage_epoch.into(), request.cost.into()];
        let mut terms = Vec::with_capacity(256);
        terms.extend(numbers.map(|number| (number as f64).to_le_bytes()).as_flattened());
        terms.extend([u8::from(request.enforce), self.bucket_count() as u8]);
        for version in versions() {
            terms.extend(version.revision.0);
        }
        pack_limits(&mut terms, &request.limits);
        for sub_limit in request.sub_limits() {
            pack_limits(&mut terms, &sub_limit.limits);
        }
        let StoredNonce { field, value } = StoredNonce::of(nonce);
        command.arg(&field[..]).arg([call.id.to_le_bytes(), value].as_flattened()).arg(&terms[..]);
    }

    pub fn verdict(&self, reply: &Reply<'_>) -> Result<Verdict> {
        let (letter, buckets) = reply.decisions.split_first().ok_or_else(unexpected_reply)?;
        if buckets.len() != self.bucket_count() * Bucket::BYTES {
            return Err(unexpected_reply());
        }
        let mut buckets = buckets.chunks(Bucket::BYTES).map(Bucket::from_bytes);
        let mut consumer = buckets.next().unwrap_or_default();
        let mut user = self.request.user.as_ref().and_then(|_| buckets.next());
        let mut route = buckets.next();
        let buckets = Buckets { consumer: &mut consumer, user: user.as_mut(), route: route.as_mut() };
        call::verdict(*letter, self.request, buckets, &Calendar::at(reply.now))
    }
}
