//! The `plans` section.

use std::collections::BTreeMap;

use super::{reader::Section, values};
use crate::limits::{Allowance, Limits, Period, Plan, Rate};

/// Always holds the default plan.
#[derive(Clone)]
pub struct Plans {
    named: BTreeMap<String, Plan>,
    default: Plan,
}

impl Plans {
    pub(super) fn read(root: &Section<'_>) -> Self {
        let entries = root.get("plans").map(|plans| plans.entries()).unwrap_or_default();
        let read = |(name, node): (String, super::reader::Node<'_>)| {
            let section = node.section(&["rate", "burst", "quota", "per_user", "enforce"]);
            let per_user = limits(&section.section("per_user", &["rate", "burst", "quota"]));
            let plan = Plan {
                consumer: limits(&section),
                per_user: Some(per_user).filter(|limits| *limits != Limits::default()),
                enforce: section.flag("enforce").unwrap_or(true),
            };
            (name, plan)
        };
        let mut named: BTreeMap<_, _> = entries.into_iter().map(read).collect();
        let default = *named.entry(Plan::DEFAULT_NAME.to_owned()).or_default();
        Self { named, default }
    }

    pub fn named(&self, name: &str) -> Option<&Plan> {
        self.named.get(name)
    }

    /// A plan that has left the configuration falls back to the default one.
    pub fn get(&self, name: &str) -> &Plan {
        self.named(name).unwrap_or(&self.default)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.named.keys().map(String::as_str)
    }
}

pub(super) fn limits(section: &Section<'_>) -> Limits {
    let burst = section.read("burst", values::positive).map(|burst| (burst as u64).min(Allowance::MAX));
    if let (Some(burst), None) = (section.get("burst"), section.get("rate")) {
        burst.reject("a burst needs a `rate`");
    }
    let rate = section.read("rate", |text| {
        let periods = "a rate is per second, minute or hour; use `quota` for a day or a month";
        match Allowance::parse(text, periods)? {
            Allowance { per: Period::Day | Period::Month, .. } => Err(periods),
            Allowance { count, per } => Ok(Rate { count, per, burst: burst.unwrap_or(count) }),
        }
    });
    let mut quotas = [None; 4];
    for node in section.get("quota").map(|quota| quota.items()).unwrap_or_default() {
        let periods = "a quota is per minute, hour, day or month; use `rate` for a second";
        let Some(quota) = node.read(|text| Allowance::parse(text, periods)) else { continue };
        match Period::OF_QUOTAS.iter().position(|period| *period == quota.per) {
            None => node.reject(periods),
            Some(at) if quotas[at].is_some() => node.reject("there is already a quota for this period"),
            Some(at) => quotas[at] = Some(quota.count),
        }
    }
    Limits { rate, quotas }
}
