//! Packs admissions for `admit.lua`, and reads its reply.

use std::hash::Hash;

use foldhash::HashMap;
use redis::Cmd;

use crate::{
    clock::Time,
    limits::{Bucket, Calendar, Limits, Plan},
    store::{Admission, Key, Result, StoreError, Verdict},
};

/// The receipt and the windows come before the buckets, and Lua counts from 1.
const FIRST_BUCKET: usize = 3;

/// Gives each distinct item a number, from 0.
struct Distinct<T> {
    items: Vec<T>,
    numbers: HashMap<T, usize>,
}

impl<T: Copy + Eq + Hash> Distinct<T> {
    fn with_capacity(capacity: usize) -> Self {
        Self {
            items: Vec::with_capacity(capacity),
            numbers: HashMap::with_capacity_and_hasher(capacity, <_>::default()),
        }
    }

    fn number(&mut self, item: T) -> usize {
        *self.numbers.entry(item).or_insert_with(|| {
            self.items.push(item);
            self.items.len() - 1
        })
    }
}

pub(super) struct Batch<'a> {
    admissions: &'a [&'a Admission],
    /// Each admission's own bucket and its user's, as positions in `buckets`.
    charged: Vec<(usize, Option<usize>)>,
    buckets: Vec<&'a Key>,
    records: Vec<&'a Key>,
    /// Each nonce set's timestamp and window.
    sets: Vec<(u64, u64)>,
    plans: Vec<u8>,
    requests: Vec<u8>,
}

/// What tells one call of the script from another.
pub(super) struct Call<'a> {
    /// What the nonce sets' names begin with.
    pub space: &'a str,
    pub receipt: &'a str,
    pub id: u64,
    pub retried: bool,
    /// By Redis's clock.
    pub deadline: Time,
}

impl<'a> Batch<'a> {
    pub fn new(admissions: &'a [&'a Admission]) -> Self {
        let mut buckets = Distinct::with_capacity(admissions.len());
        let charged: Vec<_> = admissions
            .iter()
            .map(|one| (buckets.number(&one.payer.bucket), one.user_bucket.as_ref().map(|key| buckets.number(key))))
            .collect();
        let first_record = FIRST_BUCKET + buckets.items.len();
        let mut records = Distinct::with_capacity(admissions.len() * 2);
        let (mut seconds, mut sets) = (Distinct::with_capacity(2), Vec::new());
        let mut plans: Vec<&Plan> = Vec::new();
        let mut requests = Vec::with_capacity(admissions.len() * 64);
        // A batch is far too small for a position to overflow. 0 stands for none.
        let position =
            |number: Option<usize>, first: usize| (number.map_or(0, |number| first + number) as u16).to_le_bytes();
        for (admission, (bucket, user_bucket)) in admissions.iter().zip(&charged) {
            let plan = plans.iter().position(|plan| **plan == admission.plan).unwrap_or_else(|| {
                plans.push(&admission.plan);
                plans.len() - 1
            });
            let [low, high, _, _, rest @ ..] = admission.nonce.map_or([0; 12], |nonce| nonce.fingerprint);
            // A reload can put two windows in one batch. The script notes which one it was given.
            let set = admission.nonce.map(|nonce| {
                let number = seconds.number(nonce.second);
                sets.extend((number == sets.len()).then_some((nonce.second, nonce.window)));
                number
            });
            requests.extend([low, high & 0b11]);
            requests.extend(position(set, 1));
            requests.extend(rest);
            requests.extend(position(Some(plan), 1));
            requests.extend(position(Some(*bucket), FIRST_BUCKET));
            requests.extend(position(*user_bucket, FIRST_BUCKET));
            requests.extend(admission.payer.usage_epoch.to_le_bytes());
            for stamp in [Some(&admission.payer.stamp), admission.token.as_deref()] {
                requests.extend(position(stamp.map(|stamp| records.number(&stamp.key)), first_record));
                requests.extend(stamp.map_or([0; 16], |stamp| stamp.revision.0));
            }
        }
        let plans = plans.into_iter().flat_map(pack_plan).collect();
        Self { admissions, charged, buckets: buckets.items, records: records.items, sets, plans, requests }
    }

    /// Adds the keys and arguments to an `EVAL` or `EVALSHA`.
    pub fn add_to(&self, command: &mut Cmd, call: &Call<'_>) {
        let last_bucket = FIRST_BUCKET - 1 + self.buckets.len();
        let last_record = last_bucket + self.records.len();
        command.arg(last_record + self.sets.len()).arg(call.receipt).arg([call.space, "windows"].concat());
        for key in self.buckets.iter().chain(&self.records) {
            command.arg(key.as_str());
        }
        for (second, _) in &self.sets {
            command.arg([call.space, "nonces:", itoa::Buffer::new().format(*second)].concat());
        }
        let header: [&[u8]; 5] = [
            &call.id.to_le_bytes(),
            &[u8::from(call.retried)],
            &(call.deadline.0 as f64).to_le_bytes(),
            &(last_bucket as u16).to_le_bytes(),
            &(last_record as u16).to_le_bytes(),
        ];
        let sets = self.sets.iter().flat_map(|(second, window)| [*second as f64, *window as f64]);
        let sets: Vec<u8> = sets.flat_map(f64::to_le_bytes).collect();
        command.arg(&header.concat()[..]).arg(&self.plans[..]).arg(&sets[..]).arg(&self.requests[..]);
    }

    /// Splits a reply into Redis's time and the rest, which is empty if the batch came too late.
    pub fn time(reply: &[u8]) -> Result<(Time, &[u8])> {
        let (time, rest) = reply.split_first_chunk().ok_or_else(unexpected)?;
        Ok((Time(f64::from_le_bytes(*time) as u64), rest))
    }

    /// Repeats the script's arithmetic on the buckets that it began with, which gives each request
    /// its standing for less than it would cost Redis to report it.
    pub fn verdicts(&self, now: Time, reply: &[u8]) -> Result<Vec<Result<Verdict>>> {
        let (letters, buckets) = reply.split_at_checked(self.admissions.len()).ok_or_else(unexpected)?;
        let mut buckets: Vec<_> = buckets.chunks(Bucket::BYTES).map(Bucket::from_bytes).collect();
        if buckets.len() != self.buckets.len() {
            return Err(unexpected());
        }
        let calendar = Calendar::at(now);
        let decided = self.admissions.iter().zip(&self.charged).zip(letters);
        let verdicts = decided.map(|((admission, &(bucket, user_bucket)), letter)| match letter {
            b's' => Ok(Verdict::Stale),
            b'o' => Ok(Verdict::TooOld),
            b'r' => Ok(Verdict::Replay),
            _ => {
                let mut consumer = buckets[bucket];
                let verdict = admission.settle(&mut consumer, user_bucket.map(|at| &mut buckets[at]), &calendar);
                buckets[bucket] = consumer;
                match (letter, verdict) {
                    (b'a', Verdict::Admitted { .. }) | (b'l', Verdict::Limited(_)) => Ok(verdict),
                    _ => Err(unexpected()),
                }
            }
        });
        Ok(verdicts.collect())
    }
}

fn pack_plan(plan: &Plan) -> impl Iterator<Item = u8> {
    let numbers = |limits: Limits| {
        let rate = limits.rate.map_or([0.0; 2], |rate| [rate.per_hour(), Bucket::capacity(rate)]);
        rate.into_iter().chain(limits.quotas.map(|quota| quota.unwrap_or(0) as f64))
    };
    let limits = numbers(plan.consumer).chain(numbers(plan.per_user.unwrap_or_default()));
    [u8::from(plan.enforce)].into_iter().chain(limits.flat_map(f64::to_le_bytes))
}

pub(super) fn unexpected() -> StoreError {
    StoreError::new("Redis gave an unexpected reply")
}
