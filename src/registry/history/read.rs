//! Reading the usage history.

use std::collections::HashMap;

use jiff::civil::Date;
use serde::Serialize;
use utoipa::ToSchema;

use super::partition::{Counts, LastUse, Partition, partition_of};
use crate::{
    registry::{Invalid, PAGE, Page, Registry, Result},
    store::Key,
};

/// Both dates are included.
#[derive(Default)]
pub struct HistoryFilter {
    pub from: Option<Date>,
    pub to: Option<Date>,
    pub consumer: Option<String>,
}

/// One consumer's requests on one UTC day.
#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct UsageRow {
    #[schema(value_type = String, format = Date)]
    pub date: Date,
    pub consumer: String,
    /// The requests that were sent to a backend under its identity.
    pub admitted: u64,
    /// What those cost together.
    pub units: u64,
    /// The requests that were answered with 429.
    pub limited: u64,
}

/// A time of day is refused, since it would be ignored.
pub fn parse_date(text: &str) -> std::result::Result<Date, &'static str> {
    text.parse().ok().filter(|date: &Date| date.to_string() == text).ok_or("expected a date such as 2027-01-31")
}

impl Registry {
    /// In the order of date and consumer, from just after the cursor `after`.
    pub async fn history(&self, filter: &HistoryFilter, after: &str, limit: usize) -> Result<Page<UsageRow>> {
        if filter.from.zip(filter.to).is_some_and(|(from, to)| from > to) {
            return Err(Invalid::new("from", "this date is later than `to`").into());
        }
        let after = after.split_once('\t').and_then(|(date, consumer)| Some((parse_date(date).ok()?, consumer)));
        let first = filter.from.max(after.map(|(date, _)| date)).unwrap_or(Date::MIN);
        let days = self.history_days(first, filter.to.unwrap_or(Date::MAX)).await?;
        let partitions = match &filter.consumer {
            Some(consumer) => vec![partition_of(consumer)],
            None => (0..=u8::MAX).collect(),
        };

        let mut items = Vec::new();
        for days in days.chunks(256 / partitions.len()) {
            let mut rows = self.rows(days, &partitions).await?;
            rows.retain(|row| {
                Some((row.date, row.consumer.as_str())) > after
                    && filter.consumer.as_ref().is_none_or(|wanted| *wanted == row.consumer)
            });
            rows.sort_unstable_by(|a, b| (a.date, &a.consumer).cmp(&(b.date, &b.consumer)));
            items.extend(rows);
            if items.len() > limit {
                items.truncate(limit);
                let next = items.last().map(|last| format!("{}\t{}", last.date, last.consumer));
                return Ok(Page { items, next });
            }
        }
        Ok(Page { items, next: None })
    }

    async fn history_days(&self, first: Date, last: Date) -> Result<Vec<Date>> {
        let mut days = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(after) = cursor {
            let page = self.members(&Key::history_days(), &after, PAGE).await?;
            let dates = page.items.iter().filter_map(|day| parse_date(day).ok());
            days.extend(dates.filter(|day| (first..=last).contains(day)));
            cursor = page.next;
        }
        Ok(days)
    }

    /// All the rows in these partitions of these days.
    async fn rows(&self, days: &[Date], partitions: &[u8]) -> Result<Vec<UsageRow>> {
        let mut wanted = Vec::new();
        for day in days {
            wanted.extend(partitions.iter().map(|partition| (*day, *partition)));
        }
        let keys: Vec<_> = wanted.iter().map(|(day, partition)| Key::history(*day, *partition)).collect();
        let found = self.read_all::<Partition<Counts>>(&keys).await?;

        let mut rows = Vec::new();
        for ((date, _), found) in wanted.into_iter().zip(found) {
            for (consumer, Counts { admitted, units, limited }) in
                found.into_iter().flat_map(|(partition, _)| partition.rows)
            {
                rows.push(UsageRow { date, consumer, admitted, units, limited });
            }
        }
        Ok(rows)
    }

    /// The Unix time at which each key was last used, where one is recorded.
    pub async fn last_uses(&self) -> Result<HashMap<String, u64>> {
        let keys: Vec<_> = (0..=u8::MAX).map(Key::last_use).collect();
        let found = self.read_all::<Partition<LastUse>>(&keys).await?;
        let rows = found.into_iter().flatten().flat_map(|(partition, _)| partition.rows);
        Ok(rows.map(|(consumer, last_use)| (consumer, last_use.key)).collect())
    }

    pub(in crate::registry) async fn last_use(&self, consumer: &str) -> Result<LastUse> {
        let found = self.read::<Partition<LastUse>>(&Key::last_use(partition_of(consumer))).await?;
        Ok(found.and_then(|(partition, _)| partition.rows.get(consumer).copied()).unwrap_or_default())
    }
}
