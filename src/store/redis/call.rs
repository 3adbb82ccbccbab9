//! What the two admission scripts are both sent, and what both answer.

use redis::Cmd;

use super::errors::unexpected_reply;
use crate::{
    clock::Time,
    limits::{Calendar, Limits},
    store::{AdmitRequest, Key, Nonce, Result, Verdict, admission::Buckets},
};

/// What tells one call of a script from another.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    /// `store.prefix`
    pub prefix: &'a str,
    /// The hash tag of the requests' keys, where the script must stay within one slot.
    pub tag: Option<&'a str>,
    /// Who keeps the receipt: a handle, and one of its shards.
    pub sender: &'a str,
    pub id: u64,
    /// An earlier attempt may have run.
    pub retried: bool,
    /// By Redis's clock.
    pub deadline: Time,
}

impl Call<'_> {
    pub fn add_key(&self, command: &mut Cmd, key: &Key) {
        if self.prefix.is_empty() {
            command.arg(key.as_str());
        } else {
            command.arg([self.prefix, key.as_str()].concat());
        }
    }

    pub fn windows_key(&self) -> String {
        self.own_key("windows", "")
    }

    pub fn receipt_key(&self) -> String {
        self.own_key("receipt:", self.sender)
    }

    pub fn nonces_key(&self, second: u64) -> String {
        self.own_key("nonces:", itoa::Buffer::new().format(second))
    }

    fn own_key(&self, kind: &str, name: &str) -> String {
        match self.tag {
            Some(tag) => [self.prefix, "vg:{", tag, "}:", kind, name].concat(),
            None => [self.prefix, "vg:", kind, name].concat(),
        }
    }
}

/// A nonce as it is kept in its second's hash.
pub(super) struct StoredNonce {
    /// Ten bits of the fingerprint.
    pub field: [u8; 2],
    pub value: [u8; 8],
}

impl StoredNonce {
    pub fn of(nonce: &Nonce) -> Self {
        let [low, high, _, _, value @ ..] = nonce.fingerprint;
        Self { field: [low, high & 0b11], value }
    }
}

/// The six numbers that `bucket.lua` describes.
pub(super) fn pack_limits(out: &mut Vec<u8>, limits: &Limits) {
    let quotas = limits.quotas.map(|quota| quota.map_or(f64::INFINITY, |quota| quota as f64));
    out.extend([limits.per_hour(), limits.capacity()].map(f64::to_le_bytes).as_flattened());
    out.extend(quotas.map(f64::to_le_bytes).as_flattened());
}

/// A script's answer.
pub(super) struct Reply<'a> {
    /// By Redis's clock.
    pub now: Time,
    /// The letters and then the buckets. It is empty if the call came too late to be run.
    pub decisions: &'a [u8],
}

impl<'a> Reply<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self> {
        let (time, decisions) = bytes.split_first_chunk().ok_or_else(unexpected_reply)?;
        Ok(Self { now: Time(f64::from_le_bytes(*time) as u64), decisions })
    }
}

/// Repeats the script's arithmetic on the buckets that it began with, which gives the request its limit status for less
/// than it would cost Redis to report it.
pub(super) fn verdict(
    letter: u8,
    request: &AdmitRequest,
    buckets: Buckets<'_>,
    calendar: &Calendar,
) -> Result<Verdict> {
    match letter {
        b's' => Ok(Verdict::Stale),
        b'o' => Ok(Verdict::TooOld),
        b'r' => Ok(Verdict::Replay),
        b'b' => Ok(admitted_before(request, buckets, calendar)),
        b'a' => match request.apply_limits(buckets, calendar) {
            verdict @ Verdict::Admitted { .. } => Ok(verdict),
            _ => Err(unexpected_reply()),
        },
        b'l' => {
            // A refusal leaves the buckets as they were for the batch's later requests, so it gets copies.
            let mut consumer = *buckets.consumer;
            let mut user = buckets.user.copied();
            let mut route = buckets.route.copied();
            let copies = Buckets { consumer: &mut consumer, user: user.as_mut(), route: route.as_mut() };
            match request.apply_limits(copies, calendar) {
                verdict @ Verdict::Limited(_) => Ok(verdict),
                _ => Err(unexpected_reply()),
            }
        }
        _ => Err(unexpected_reply()),
    }
}

/// The buckets hold the request's charge already, and perhaps those of later requests.
fn admitted_before(request: &AdmitRequest, mut buckets: Buckets<'_>, calendar: &Calendar) -> Verdict {
    for bucket in [Some(&mut buckets.consumer), buckets.user.as_mut(), buckets.route.as_mut()].into_iter().flatten() {
        bucket.refund(request.cost);
    }
    let unenforced = AdmitRequest { enforce: false, ..request.clone() };
    match unenforced.apply_limits(buckets, calendar) {
        Verdict::Admitted { limit_status, .. } if request.enforce => Verdict::Admitted { limit_status, exceeded: None },
        verdict => verdict,
    }
}
