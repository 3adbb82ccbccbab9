//! Charging one request to several buckets: to all of them, or to none.

use super::{
    bucket::{Bucket, LimitStatus},
    calendar::Calendar,
    plan::Limits,
};
use crate::clock::Time;

/// Whose requests a limit counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LimitKind {
    /// Those from one address on one route.
    Address,
    /// Those of one of a consumer's users.
    User,
    /// A consumer's on one route.
    Route,
    Consumer,
}

/// A limit without room for a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ExceededLimit {
    pub kind: LimitKind,
    pub limit_status: LimitStatus,
    /// The request's.
    pub cost: u32,
    /// False if the request costs more than the limit holds, so that waiting is of no use.
    pub can_ever_fit: bool,
    /// By the store's clock.
    pub now: Time,
}

impl ExceededLimit {
    /// In whole seconds, and never too early.
    pub fn retry_after(&self) -> u64 {
        Time(self.limit_status.reset.0.saturating_sub(self.now.0)).seconds_rounded_up().max(1)
    }
}

/// A bucket that a request is charged to, and the limits on that bucket.
pub struct Level<'a> {
    pub kind: LimitKind,
    pub bucket: &'a mut Bucket,
    pub limits: &'a Limits,
}

/// All the levels of one request. `apply_limits` in `store/redis/admit.lua` takes the same steps.
pub struct Levels<'a, 'b>(pub &'a mut [Level<'b>]);

impl Levels<'_, '_> {
    pub fn advance(&mut self, epoch: u32, calendar: &Calendar) {
        for level in self.0.iter_mut() {
            level.bucket.advance(epoch, level.limits, calendar);
        }
    }

    /// Of the limits that have no room for `cost`, the one that frees up last. Of two that free up together it is the
    /// wider one.
    pub fn exceeded(&self, cost: u32, calendar: &Calendar) -> Option<ExceededLimit> {
        if cost == 0 || self.0.iter().all(|level| level.bucket.room(level.limits) >= f64::from(cost)) {
            return None;
        }
        let exceeded = self.0.iter().filter_map(|Level { kind, bucket, limits }| {
            let limit_status = bucket.exhausted(limits, cost, calendar)?;
            let can_ever_fit = u64::from(cost) <= limits.highest_cost();
            Some(ExceededLimit { kind: *kind, limit_status, cost, can_ever_fit, now: calendar.now })
        });
        exceeded.max_by_key(|exceeded| (!exceeded.can_ever_fit, exceeded.limit_status.reset, exceeded.kind))
    }

    pub fn charge(&mut self, cost: u32) {
        for level in self.0.iter_mut() {
            level.bucket.charge(level.limits, cost);
        }
    }

    /// The quota with the least remaining or, if there is no quota, the rate with the least remaining.
    pub fn tightest(&self, cost: u32, calendar: &Calendar) -> Option<LimitStatus> {
        let remaining = |status: &LimitStatus| status.remaining;
        let quotas = self.0.iter().filter_map(|level| level.bucket.tightest_quota(level.limits, calendar));
        let rates = self.0.iter().filter_map(|level| level.bucket.rate_status(level.limits, cost));
        quotas.min_by_key(remaining).or_else(|| rates.min_by_key(remaining))
    }
}
