//! Adding one process's counts to the stored partitions, each exactly once.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use jiff::civil::Date;

use super::partition::{Counts, LastUse, Partition, Row, partition_of};
use crate::{
    clock::Time,
    registry::{Codec, PAGE, Registry, Result},
    secret,
    store::{Document, Key, Swap, Write},
};

/// How many partitions are read or written in one round trip. The thread serves others between two of these.
const PARTITIONS_AT_ONCE: usize = 32;
const DAY: Duration = Duration::from_secs(86_400);

pub struct HistoryWriter {
    registry: Registry,
    /// Tells this process's additions from those of others.
    id: String,
    counts: Unsaved<Counts>,
    last_use: Unsaved<LastUse>,
    unlisted_days: BTreeSet<Date>,
}

/// Rows on their way to their partitions.
#[derive(Default)]
struct Unsaved<R> {
    waiting: HashMap<Key, Addition<R>>,
    /// These have been given their numbers, and may have been sent. They do not change until they are known to be
    /// saved.
    numbered: HashMap<Key, (u64, Addition<R>)>,
    last_number: u64,
}

#[derive(Default)]
struct Addition<R> {
    rows: BTreeMap<String, R>,
    expires: Option<Time>,
}

impl HistoryWriter {
    pub fn new(registry: Registry) -> Self {
        Self {
            registry,
            id: secret::random_id()[..12].to_owned(),
            counts: Unsaved::default(),
            last_use: Unsaved::default(),
            unlisted_days: BTreeSet::new(),
        }
    }

    /// `day` is the time at which the day began. Its rows are deleted `keep` after it has ended.
    pub fn add_counts(&mut self, consumer: String, day: Time, counts: Counts, keep: Duration) {
        let date = day.date();
        self.unlisted_days.insert(date);
        let key = Key::history(date, partition_of(&consumer));
        self.counts.add(key, consumer, counts, Some(day.after(DAY).after(keep)));
    }

    pub fn add_last_use(&mut self, consumer: String, last_use: LastUse) {
        self.last_use.add(Key::last_use(partition_of(&consumer)), consumer, last_use, None);
    }

    pub fn unsaved_rows(&self) -> usize {
        self.counts.rows() + self.last_use.rows()
    }

    /// Saves all that it can. What it cannot save stays for the next call, and so does what it was saving when the
    /// future was dropped.
    pub async fn save(&mut self, keep: Duration) -> Result<()> {
        let listed = self.list_days(keep).await;
        let counts = self.counts.save(&self.registry, &self.id).await;
        let last_use = self.last_use.save(&self.registry, &self.id).await;
        listed.and(counts).and(last_use)
    }

    /// Readers look only at the days in this list.
    async fn list_days(&mut self, keep: Duration) -> Result<()> {
        if self.unlisted_days.is_empty() {
            return Ok(());
        }
        let Registry { store, .. } = &self.registry;
        let listed = store.list(&Key::history_days(), "", PAGE, self.registry.deadline()).await?;
        let new = self.unlisted_days.iter().map(Date::to_string).filter(|day| !listed.contains(day));
        let mut writes: Vec<_> = new.map(|day| Write::Link(Key::history_days(), day)).collect();
        if !writes.is_empty() {
            let gone = self.expired_days(&listed, keep).await;
            writes.extend(gone.into_iter().map(|day| Write::Unlink(Key::history_days(), day.to_string())));
            store.write(writes, self.registry.deadline()).await?;
        }
        self.unlisted_days.clear();
        Ok(())
    }

    /// The oldest days, as far as their partitions are gone. Another replica may keep its rows for longer than `keep`,
    /// and so may this one have done.
    async fn expired_days(&self, listed: &[String], keep: Duration) -> Vec<Date> {
        const MAX_DAYS: usize = 4;
        let oldest_kept = Time::from_seconds(Time::now().seconds().saturating_sub(keep.as_secs())).date();
        let mut expired = Vec::new();
        for day in listed.iter().filter_map(|day| day.parse().ok()).filter(|day| *day < oldest_kept).take(MAX_DAYS) {
            let partitions: Vec<_> = (0..=u8::MAX).map(|partition| Key::history(day, partition)).collect();
            // A shard that is down must not keep the new day from being listed.
            let found = self.registry.store.get(&partitions, self.registry.deadline()).await;
            if !found.is_ok_and(|found| found.iter().all(Option::is_none)) {
                break;
            }
            expired.push(day);
        }
        expired
    }
}

impl<R: Row> Unsaved<R> {
    fn add(&mut self, partition: Key, consumer: String, row: R, expires: Option<Time>) {
        let addition = self.waiting.entry(partition).or_default();
        addition.rows.entry(consumer).or_default().merge(row);
        addition.expires = expires;
    }

    fn rows(&self) -> usize {
        let numbered = self.numbered.values().map(|(_, addition)| addition);
        self.waiting.values().chain(numbered).map(|addition| addition.rows.len()).sum()
    }

    async fn save(&mut self, registry: &Registry, writer: &str) -> Result<()> {
        // Each further round means that another writer has finished, or that an earlier addition is settled.
        while !self.waiting.is_empty() || !self.numbered.is_empty() {
            self.last_number += 1;
            let ready: Vec<_> =
                self.waiting.extract_if(|partition, _| !self.numbered.contains_key(partition)).collect();
            self.numbered
                .extend(ready.into_iter().map(|(partition, addition)| (partition, (self.last_number, addition))));

            let mut by_shard: BTreeMap<usize, Vec<Key>> = BTreeMap::new();
            for partition in self.numbered.keys() {
                by_shard.entry(registry.store.shard(partition)).or_default().push(partition.clone());
            }
            // A shard that is down must not keep the other shards' partitions from being saved.
            let mut outcome = Ok(());
            for partitions in by_shard.values() {
                outcome = outcome.and(self.save_partitions(registry, writer, partitions).await);
            }
            outcome?;
        }
        Ok(())
    }

    /// Tries each partition once. One that cannot be read is an error, but holds up no other.
    async fn save_partitions(&mut self, registry: &Registry, writer: &str, partitions: &[Key]) -> Result<()> {
        let mut outcome = Ok(());
        for partitions in partitions.chunks(PARTITIONS_AT_ONCE) {
            let documents = registry.store.get(partitions, registry.deadline()).await?;
            let mut swaps = Vec::new();
            for (partition, document) in partitions.iter().zip(documents) {
                match self.swap_for(&registry.codec, writer, partition, document) {
                    Ok(Some(swap)) => swaps.push(swap),
                    Ok(None) => drop(self.numbered.remove(partition)),
                    Err(error) => outcome = Err(error),
                }
            }

            let tried: Vec<_> = swaps.iter().map(|swap| swap.key.clone()).collect();
            let swapped = registry.store.swap(swaps, registry.deadline()).await?;
            for (partition, _) in tried.iter().zip(swapped).filter(|(_, was_swapped)| *was_swapped) {
                self.numbered.remove(partition);
            }
        }
        outcome
    }

    /// Returns `None` if the stored partition has the addition already.
    fn swap_for(&self, codec: &Codec, writer: &str, key: &Key, stored: Option<Document>) -> Result<Option<Swap>> {
        let Some((number, addition)) = self.numbered.get(key) else { return Ok(None) };
        let mut partition = Partition::<R>::decode(codec, key, stored.as_ref())?;
        if R::ADDS_UP && partition.writers.insert(writer.to_owned(), *number).is_some_and(|last| last >= *number) {
            return Ok(None);
        }
        for (consumer, row) in &addition.rows {
            partition.rows.entry(consumer.clone()).or_default().merge(*row);
        }
        Ok(Some(Swap {
            key: key.clone(),
            expected: stored.map(|document| document.revision),
            body: Some(Codec::encode_unsealed(&partition)?),
            expires: addition.expires,
        }))
    }
}

impl Registry {
    /// Changes when a key was last used. A use that a gateway has yet to save is added afterwards.
    pub(in crate::registry) async fn edit_last_use(&self, consumer: &str, edit: fn(LastUse) -> LastUse) -> Result<()> {
        let key = Key::last_use(partition_of(consumer));
        loop {
            let Some((mut partition, revision)) = self.read::<Partition<LastUse>>(&key).await? else { return Ok(()) };
            let Some(old) = partition.rows.remove(consumer) else { return Ok(()) };
            let new = Some(edit(old)).filter(|new| *new != LastUse::default());
            partition.rows.extend(new.map(|new| (consumer.to_owned(), new)));

            let body = Some(Codec::encode_unsealed(&partition)?);
            let swap = Swap { key: key.clone(), expected: Some(revision), body, expires: None };
            if self.store.swap(vec![swap], self.deadline()).await? == [true] {
                return Ok(());
            }
        }
    }
}
