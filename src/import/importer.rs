//! The steps of an import: check every row, write the records, and prune the others.

use std::{
    collections::{BTreeMap, HashSet},
    io,
};

use anyhow::{anyhow, bail};

use super::{
    Entry, Inputs, Record,
    inputs::{Place, PlacedRow},
    report::Report,
    seen::{Occurrence, Seen},
};
use crate::registry::{self, Fields, Kind, MergeMode, MergeRules, PAGE, Registry, TokenFilter};

#[derive(Clone, Copy)]
pub struct Options {
    pub dry_run: bool,
    /// Remove the records that the input does not have, of the kinds that it has.
    pub prune: bool,
    /// Add new tokens many at a time and sorted, which the embedded store takes far more quickly.
    pub sort_new_tokens: bool,
}

/// How many new tokens are sorted together. Each takes about 400 bytes meanwhile.
const SORTED_AT_ONCE: usize = 200_000;

/// Is told of an import's progress, of its bad rows and of its warnings.
pub trait Observer {
    fn stage(&mut self, name: &'static str, total: Option<u64>);
    fn advance(&mut self, rows: u64);
    fn bad_row(&mut self, place: &str, cause: &str);
    /// Is called before anything is written.
    fn warn(&mut self, warning: &str);
}

pub struct Import<'a> {
    inputs: &'a Inputs,
    registry: &'a Registry,
    rules: MergeRules<'a>,
    observer: &'a mut dyn Observer,
    seen: Seen,
    report: Report,
    bad_rows: u64,
}

/// A row that could be read, and that is the first for its record.
struct FirstRow {
    place: Place,
    record: Record,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BadRow {
    place: Place,
    cause: String,
}

/// The places of the token rows whose consumer has not appeared in the input so far, by consumer key.
type MissingConsumers = BTreeMap<String, Vec<Place>>;

impl<'a> Import<'a> {
    pub fn new(
        inputs: &'a Inputs,
        registry: &'a Registry,
        rules: MergeRules<'a>,
        observer: &'a mut dyn Observer,
    ) -> Self {
        Self { inputs, registry, rules, observer, seen: Seen::default(), report: Report::default(), bad_rows: 0 }
    }

    pub async fn run(mut self, options: Options) -> anyhow::Result<Report> {
        self.report.consumers.skipped = self.inputs.0.iter().map(|input| input.strays.len() as u64).sum();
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

        if options.prune {
            self.check_strays_are_not_pruned().await?;
        }

        for warning in &self.report.warnings {
            self.observer.warn(&warning.to_string());
        }
        let applied = self.apply(&present, options).await;
        if !options.dry_run {
            let detail = if applied.is_ok() { self.report.to_string() } else { "cut short".into() };
            self.registry.audit_bulk("import", &detail);
        }
        applied.map(|()| self.report)
    }

    async fn apply(&mut self, present: &[Kind], options: Options) -> anyhow::Result<()> {
        // Consumers are written first, so that no token is ever stored without its consumer.
        for &kind in present {
            let counts = self.report.of(kind);
            if !options.dry_run && (counts.added + counts.updated > 0 || self.registry.writes_again()) {
                self.write(kind, options).await?;
            }
        }
        if options.prune {
            self.observer.stage("pruning", None);
            self.prune(present, options.dry_run).await?;
        }
        Ok(())
    }

    fn bad_row(&mut self, place: Place, cause: &str) {
        self.bad_rows += 1;
        self.observer.bad_row(&self.inputs.describe(place), cause);
    }

    async fn check(&mut self, options: Options) -> anyhow::Result<()> {
        self.observer.stage("checking", None);
        let mut missing = MissingConsumers::new();
        let mut rows = self.inputs.rows();
        loop {
            let page = rows.by_ref().take(PAGE).collect::<io::Result<Vec<_>>>()?;
            if page.is_empty() {
                return self.check_consumers_exist(missing, options).await;
            }
            self.observer.advance(page.len() as u64);

            self.count_skipped(&page, options).await?;

            let mut bad = Vec::new();
            let first_rows = self.deduplicate(page, &mut bad);
            for kind in [Kind::Consumer, Kind::Token] {
                self.check_records(kind, &first_rows, &mut missing, &mut bad).await?;
            }

            bad.sort();
            for BadRow { place, cause } in bad {
                self.bad_row(place, &cause);
            }
        }
    }

    async fn count_skipped(&mut self, page: &[PlacedRow], options: Options) -> registry::Result<()> {
        let mut places = Vec::new();
        let mut tokens = Vec::new();
        for row in page {
            let Ok(Entry::Skipped(record, reason)) = &row.entry else { continue };
            self.report.of(record.kind).skipped += 1;
            self.report.skipped.entry(*reason).or_default().add(row.place);
            if record.kind == Kind::Token {
                places.push(row.place);
                tokens.push(Kind::Token.id(&record.fields));
            }
        }
        if tokens.is_empty() || options.prune {
            return Ok(());
        }

        // An earlier import may have loaded these rows, from a file that did not tell their state.
        for (place, is_live) in places.into_iter().zip(self.registry.are_live(&tokens).await?) {
            if is_live {
                self.report.skipped_but_live.add(place);
            }
        }
        Ok(())
    }

    /// A key file that was mistaken for a document must not cost its consumer all its tokens.
    async fn check_strays_are_not_pruned(&self) -> anyhow::Result<()> {
        let doubtful = self.inputs.0.iter().flat_map(|input| &input.strays).filter(|file| file.stray.is_doubtful());
        let names: Vec<_> = doubtful.map(|file| file.name.clone()).collect();
        for page in names.chunks(PAGE) {
            if let Some(consumer) = self.registry.consumers_by_key(page).await?.into_iter().flatten().next() {
                bail!(
                    "the file {:?} is skipped, so --prune would remove the consumer of that name and its tokens; correct \
                     the file, or take it out of the folder if that is what you want; nothing was written",
                    consumer.key
                );
            }
        }
        Ok(())
    }

    /// Keeps the first row for each record. An unreadable row is bad, and so is a repeat with other values.
    fn deduplicate(&mut self, page: Vec<PlacedRow>, bad: &mut Vec<BadRow>) -> Vec<FirstRow> {
        let mut first_rows = Vec::new();
        for PlacedRow { place, entry } in page {
            let record = match entry {
                Ok(Entry::Record(record)) => record,
                Ok(Entry::Skipped(..)) => continue,
                Err(cause) => {
                    bad.push(BadRow { place, cause });
                    continue;
                }
            };
            match self.seen.note(&record, place) {
                Occurrence::First => first_rows.push(FirstRow { place, record }),
                Occurrence::Repeat => {}
                Occurrence::Conflict { first_place } => {
                    let field = record.kind.id_field();
                    let first = self.inputs.describe(first_place);
                    bad.push(BadRow { place, cause: format!("{field}: a duplicate of {first}, with other values") });
                }
            }
        }
        first_rows
    }

    /// Validates the rows of one kind against the store, and counts what they would change.
    async fn check_records(
        &mut self,
        kind: Kind,
        rows: &[FirstRow],
        missing: &mut MissingConsumers,
        bad: &mut Vec<BadRow>,
    ) -> registry::Result<()> {
        let rows: Vec<_> = rows.iter().filter(|row| row.record.kind == kind).collect();
        let fields: Vec<&Fields> = rows.iter().map(|row| &row.record.fields).collect();
        let results = self.registry.merge(kind, &fields, self.rules, MergeMode::DryRun).await?;

        for (row, result) in rows.into_iter().zip(results) {
            match result {
                Ok(change) => self.report.foresee(&row.record, row.place, &change),
                Err(invalid) => {
                    bad.push(BadRow { place: row.place, cause: invalid.to_string() });
                    continue;
                }
            }
            if kind == Kind::Token
                && let Some(consumer) = Kind::consumer_of_token(&row.record.fields)
                && self.seen.first_place(Kind::Consumer, &consumer).is_none()
            {
                missing.entry(consumer).or_default().push(row.place);
            }
        }
        Ok(())
    }

    async fn check_consumers_exist(&mut self, mut missing: MissingConsumers, options: Options) -> anyhow::Result<()> {
        missing.retain(|key, _| self.seen.first_place(Kind::Consumer, key).is_none());

        let others_are_pruned = options.prune && self.report.consumers.rows() > 0;
        let mut stored = HashSet::new();
        if !others_are_pruned {
            let keys: Vec<_> = missing.keys().cloned().collect();
            for page in keys.chunks(PAGE) {
                let found = self.registry.consumers_by_key(page).await?;
                stored.extend(found.into_iter().flatten().map(|consumer| consumer.key));
            }
        }
        missing.retain(|key, _| !stored.contains(key));

        let elsewhere = if others_are_pruned { ", and --prune removes the store's others" } else { " or in the store" };
        for (key, places) in missing {
            let cause = format!("consumer: there is no consumer {key:?} in the input{elsewhere}");
            for place in places {
                self.bad_row(place, &cause);
            }
        }
        Ok(())
    }

    async fn write(&mut self, kind: Kind, options: Options) -> anyhow::Result<()> {
        let total = self.report.of(kind).rows();
        let mut added = 0;
        if kind == Kind::Token && options.sort_new_tokens && self.report.tokens.added > PAGE as u64 {
            self.observer.stage("adding tokens", Some(total));
            added = self.add_new_tokens().await?;
        }

        // The counts from the check are replaced by what is really written.
        self.report.of(kind).reset_changes();
        if added < total {
            self.merge_all(kind, total).await?;
        }
        // Merging has found those that were just added to be unchanged.
        let counts = self.report.of(kind);
        counts.added += added;
        counts.unchanged = counts.unchanged.saturating_sub(added);
        Ok(())
    }

    /// Returns how many were added.
    async fn add_new_tokens(&mut self) -> anyhow::Result<u64> {
        let mut rows = self.inputs.rows();
        let mut tokens = Vec::new();
        let mut added = 0;
        loop {
            let page = self.next_page(Kind::Token, &mut rows)?;
            // A row that is no whole token, or whose name is taken, is left to be merged.
            tokens.extend(page.iter().filter_map(|row| self.rules.merge_token(None, &row.record.fields).ok()));
            if page.is_empty() || tokens.len() >= SORTED_AT_ONCE {
                added += self.registry.add_tokens(std::mem::take(&mut tokens)).await.map_err(partly_written)?;
            }
            if page.is_empty() {
                return Ok(added);
            }
            self.observer.advance(page.len() as u64);
        }
    }

    async fn merge_all(&mut self, kind: Kind, total: u64) -> anyhow::Result<()> {
        let name = if kind == Kind::Consumer { "writing consumers" } else { "writing tokens" };
        self.observer.stage(name, Some(total));

        let mut rows = self.inputs.rows();
        loop {
            let page = self.next_page(kind, &mut rows)?;
            if page.is_empty() {
                return Ok(());
            }

            let fields: Vec<_> = page.iter().map(|row| &row.record.fields).collect();
            let results =
                self.registry.merge(kind, &fields, self.rules, MergeMode::Write).await.map_err(partly_written)?;
            for (row, result) in page.iter().zip(results) {
                let change = result.map_err(|invalid| changed(self.inputs, row.place, &invalid.to_string()))?;
                self.report.of(kind).count(&change);
            }
            self.observer.advance(page.len() as u64);
        }
    }

    /// Reads the next page of rows to write, passing over repeats, skipped rows and records of the other kind.
    fn next_page(
        &self,
        kind: Kind,
        rows: &mut impl Iterator<Item = io::Result<PlacedRow>>,
    ) -> anyhow::Result<Vec<FirstRow>> {
        let mut page = Vec::new();
        while page.len() < PAGE {
            let Some(PlacedRow { place, entry }) = rows.next().transpose()? else { break };
            let entry = entry.map_err(|cause| changed(self.inputs, place, &cause))?;
            let Entry::Record(record) = entry else { continue };
            if record.kind == kind && self.seen.first_place(kind, &kind.id(&record.fields)) == Some(place) {
                page.push(FirstRow { place, record });
            }
        }
        Ok(page)
    }

    /// Removes the records that the input does not have. Only the kinds that are `present` in the input are
    /// pruned, so importing a folder of keys keeps the tokens that users have granted to those keys.
    async fn prune(&mut self, present: &[Kind], dry_run: bool) -> registry::Result<()> {
        let is_gone = |kind, name: &str| present.contains(&kind) && self.seen.first_place(kind, name).is_none();

        let mut tokens = self.registry.all_tokens(TokenFilter::default());
        while let Some(mut page) = tokens.next().await? {
            self.observer.advance(page.len() as u64);
            page.retain(|token| {
                // A revoked token stays, because importing an older file could otherwise bring it back.
                let is_pruned = token.revoked_at.is_none() && is_gone(Kind::Token, &token.token);
                is_pruned || is_gone(Kind::Consumer, &token.consumer)
            });
            self.report.tokens.removed += page.len() as u64;
            if !dry_run {
                self.registry.delete_tokens(&page).await?;
            }
        }

        let mut consumers = self.registry.all_consumers();
        while let Some(page) = consumers.next().await? {
            for consumer in page.iter().filter(|consumer| is_gone(Kind::Consumer, &consumer.key)) {
                self.report.consumers.removed += 1;
                if !dry_run {
                    self.registry.remove_consumer(&consumer.key).await?;
                }
            }
        }
        Ok(())
    }
}

fn partly_written(error: registry::Error) -> anyhow::Error {
    anyhow!("{error}; a part is written, and it is safe to import again")
}

/// The error for a row that passed the check, but fails when it is written.
fn changed(inputs: &Inputs, place: Place, cause: &str) -> anyhow::Error {
    let place = inputs.describe(place);
    anyhow!("{place}: {cause}; the input or the store changed during the import, and a part is written")
}
