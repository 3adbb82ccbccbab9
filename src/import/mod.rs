//! Loading consumers and tokens from JSON Lines, CSV or a folder of key files.
//!
//! The input is read twice, a page at a time: once to check all of it, and once to write. Only a
//! few bytes per record stay in memory in between.

mod charset;
mod columns;
mod csv;
mod folder;
mod input;
mod json;
mod prune;
mod seen;
mod table;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashSet};

use anyhow::bail;
pub use input::{Format, Input};
pub use json::exported;
use seen::Seen;
use serde::Serialize;

use crate::{
    config::Plans,
    registry::{Change, Fields, Kind, PAGE, Registry},
};

/// One record of the input, or why there is none.
pub struct Row {
    /// The line that it begins on; in a folder or a JSON array, its position.
    pub place: u32,
    pub record: Result<(Kind, Fields), String>,
}

#[derive(Clone, Copy)]
pub struct Options {
    pub dry_run: bool,
    /// Remove the records that the input does not have, of the kinds that it has.
    pub prune: bool,
}

#[derive(Default, Serialize)]
pub struct Counts {
    pub added: u64,
    pub updated: u64,
    pub unchanged: u64,
    pub removed: u64,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub consumers: Counts,
    pub tokens: Counts,
}

impl Report {
    fn of(&mut self, kind: Kind) -> &mut Counts {
        match kind {
            Kind::Consumer => &mut self.consumers,
            Kind::Token => &mut self.tokens,
        }
    }
}

/// Hears how an import is going.
pub trait Observer {
    fn stage(&mut self, name: &'static str, total: Option<u64>);
    fn advance(&mut self, rows: u64);
    fn bad_row(&mut self, place: &str, cause: &str);
}

pub struct Import<'a> {
    input: &'a Input,
    registry: &'a Registry,
    plans: &'a Plans,
    observer: &'a mut dyn Observer,
    seen: Seen,
    report: Report,
    bad_rows: u64,
}

impl<'a> Import<'a> {
    pub fn new(input: &'a Input, registry: &'a Registry, plans: &'a Plans, observer: &'a mut dyn Observer) -> Self {
        Self { input, registry, plans, observer, seen: Seen::default(), report: Report::default(), bad_rows: 0 }
    }

    pub async fn run(mut self, options: Options) -> anyhow::Result<Report> {
        self.check(options).await?;
        match self.bad_rows {
            0 => {}
            1 => bail!("1 row is bad; nothing was written"),
            count => bail!("{count} rows are bad; nothing was written"),
        }
        let present: Vec<_> =
            [Kind::Consumer, Kind::Token].into_iter().filter(|kind| self.report.of(*kind).rows() > 0).collect();
        if options.prune && present.is_empty() {
            bail!("the input has no records, and --prune will not empty a store");
        }
        let applied = self.apply(&present, options).await;
        if !options.dry_run {
            let detail = if applied.is_ok() { self.report.to_string() } else { "cut short".into() };
            self.registry.audit_bulk("import", &detail);
        }
        applied.map(|()| self.report)
    }

    async fn apply(&mut self, present: &[Kind], options: Options) -> anyhow::Result<()> {
        // Consumers first, so that no token is ever without its own.
        for &kind in present {
            let counts = self.report.of(kind);
            if !options.dry_run && counts.added + counts.updated > 0 {
                self.write(kind).await?;
            }
        }
        if options.prune {
            self.observer.stage("pruning", None);
            self.prune(present, options.dry_run).await?;
        }
        Ok(())
    }

    fn bad_row(&mut self, place: u32, cause: &str) {
        self.bad_rows += 1;
        self.observer.bad_row(&self.input.describe(place), cause);
    }

    async fn check(&mut self, options: Options) -> anyhow::Result<()> {
        self.observer.stage("checking", None);
        // The token rows whose consumer the input has not had so far.
        let mut awaiting: BTreeMap<String, Vec<u32>> = BTreeMap::new();
        let mut rows = self.input.rows()?;
        loop {
            let page = rows.by_ref().take(PAGE).collect::<std::io::Result<Vec<_>>>()?;
            if page.is_empty() {
                return self.check_consumers_exist(awaiting, options).await;
            }
            self.observer.advance(page.len() as u64);
            let (mut good, mut bad) = (Vec::new(), Vec::new());
            for Row { place, record } in page {
                match record.map(|(kind, fields)| (self.seen.note(kind, &fields, place), kind, fields)) {
                    Ok((Ok(true), kind, fields)) => good.push((place, kind, fields)),
                    Ok((Ok(false), ..)) => {}
                    Ok((Err(first), kind, _)) => {
                        let (field, first) = (kind.id_field(), self.input.describe(first));
                        bad.push((place, format!("{field}: a duplicate of {first}, with other values")));
                    }
                    Err(cause) => bad.push((place, cause)),
                }
            }
            for kind in [Kind::Consumer, Kind::Token] {
                let (places, fields): (Vec<_>, Vec<_>) =
                    good.iter().filter(|row| row.1 == kind).map(|row| (row.0, &row.2)).unzip();
                let results = self.registry.merge(kind, &fields, self.plans, false).await?;
                for ((place, fields), result) in places.into_iter().zip(fields).zip(results) {
                    match result {
                        Ok(change) => self.report.of(kind).count(change),
                        Err(invalid) => {
                            bad.push((place, invalid.to_string()));
                            continue;
                        }
                    }
                    let consumer = Kind::consumer_of_token(fields).filter(|_| kind == Kind::Token);
                    if let Some(consumer) = consumer.filter(|key| self.seen.first_place(Kind::Consumer, key).is_none())
                    {
                        awaiting.entry(consumer).or_default().push(place);
                    }
                }
            }
            bad.sort();
            bad.iter().for_each(|(place, cause)| self.bad_row(*place, cause));
        }
    }

    async fn check_consumers_exist(
        &mut self,
        mut awaiting: BTreeMap<String, Vec<u32>>,
        options: Options,
    ) -> anyhow::Result<()> {
        awaiting.retain(|key, _| self.seen.first_place(Kind::Consumer, key).is_none());
        let others_are_pruned = options.prune && self.report.consumers.rows() > 0;
        let keys: Vec<_> = awaiting.keys().cloned().collect();
        let mut stored = HashSet::new();
        for page in keys.chunks(PAGE).filter(|_| !others_are_pruned) {
            stored
                .extend(self.registry.consumers_by_key(page).await?.into_iter().flatten().map(|consumer| consumer.key));
        }
        let elsewhere = if others_are_pruned { ", and --prune removes the store's others" } else { " or in the store" };
        for (key, places) in awaiting.into_iter().filter(|(key, _)| !stored.contains(key)) {
            let cause = format!("consumer: there is no consumer {key:?} in the input{elsewhere}");
            places.into_iter().for_each(|place| self.bad_row(place, &cause));
        }
        Ok(())
    }

    async fn write(&mut self, kind: Kind) -> anyhow::Result<()> {
        let total = std::mem::take(self.report.of(kind)).rows();
        let name = if kind == Kind::Consumer { "writing consumers" } else { "writing tokens" };
        self.observer.stage(name, Some(total));
        let (input, seen) = (self.input, &self.seen);
        let mut rows = input.rows()?.filter_map(|row| match row {
            Ok(Row { place, record: Ok((own, fields)) }) => {
                (own == kind && seen.first_place(kind, &kind.id(&fields)) == Some(place)).then_some(Ok((place, fields)))
            }
            Ok(Row { place, record: Err(cause) }) => Some(Err(changed(input, place, &cause))),
            Err(error) => Some(Err(error.into())),
        });
        loop {
            let page = rows.by_ref().take(PAGE).collect::<anyhow::Result<Vec<_>>>()?;
            if page.is_empty() {
                return Ok(());
            }
            let fields: Vec<_> = page.iter().map(|(_, fields)| fields).collect();
            let results = self.registry.merge(kind, &fields, self.plans, true).await;
            let results = results
                .map_err(|error| anyhow::anyhow!("{error}; a part is written, and it is safe to import again"))?;
            for ((place, _), result) in page.iter().zip(results) {
                self.report.of(kind).count(result.map_err(|invalid| changed(input, *place, &invalid.to_string()))?);
            }
            self.observer.advance(page.len() as u64);
        }
    }
}

fn changed(input: &Input, place: u32, cause: &str) -> anyhow::Error {
    let place = input.describe(place);
    anyhow::anyhow!("{place}: {cause}; the input or the store changed during the import, and a part is written")
}

impl Counts {
    /// How many records the input has.
    pub fn rows(&self) -> u64 {
        self.added + self.updated + self.unchanged
    }

    fn count(&mut self, change: Change) {
        *match change {
            Change::Added => &mut self.added,
            Change::Updated => &mut self.updated,
            Change::Unchanged => &mut self.unchanged,
        } += 1;
    }
}

impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let words = |Counts { added, updated, unchanged, removed }: &Counts| {
            format!("{added} added, {updated} updated, {unchanged} unchanged, {removed} removed")
        };
        write!(f, "consumers: {}; tokens: {}", words(&self.consumers), words(&self.tokens))
    }
}
