//! The stored form of the usage history.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    registry::Codec,
    store::{Document, Key, Result},
};

/// Which partition has the consumer's row. Stored partitions depend on this, so it must never change.
pub(super) fn partition_of(consumer: &str) -> u8 {
    crc16::State::<crc16::XMODEM>::calculate(consumer.as_bytes()) as u8
}

pub(super) trait Row: Copy + Default + Serialize + DeserializeOwned {
    /// Whether merging the same row twice gives another result than merging it once.
    const ADDS_UP: bool;

    fn merge(&mut self, other: Self);
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Partition<R> {
    /// For each gateway process, the number of the last addition that it made. After a lost reply this tells the
    /// process whether to make the addition again.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub writers: BTreeMap<String, u64>,
    /// By consumer key.
    pub rows: BTreeMap<String, R>,
}

impl<R: Row> Partition<R> {
    /// A partition that does not exist is empty.
    pub fn decode(codec: &Codec, key: &Key, document: Option<&Document>) -> Result<Self> {
        document.map_or_else(|| Ok(Self::default()), |document| codec.decode(key, &document.body))
    }
}

/// One consumer's requests on one day.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "[u64; 3]", into = "[u64; 3]")]
pub struct Counts {
    pub admitted: u64,
    pub units: u64,
    pub limited: u64,
}

impl Row for Counts {
    const ADDS_UP: bool = true;

    fn merge(&mut self, other: Self) {
        self.admitted = self.admitted.saturating_add(other.admitted);
        self.units = self.units.saturating_add(other.units);
        self.limited = self.limited.saturating_add(other.limited);
    }
}

impl From<[u64; 3]> for Counts {
    fn from([admitted, units, limited]: [u64; 3]) -> Self {
        Self { admitted, units, limited }
    }
}

impl From<Counts> for [u64; 3] {
    fn from(counts: Counts) -> Self {
        [counts.admitted, counts.units, counts.limited]
    }
}

/// In Unix time, where 0 is never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "[u64; 2]", into = "[u64; 2]")]
pub struct LastUse {
    pub key: u64,
    pub previous_secret: u64,
}

impl Row for LastUse {
    const ADDS_UP: bool = false;

    fn merge(&mut self, other: Self) {
        self.key = self.key.max(other.key);
        self.previous_secret = self.previous_secret.max(other.previous_secret);
    }
}

impl From<[u64; 2]> for LastUse {
    fn from([key, previous_secret]: [u64; 2]) -> Self {
        Self { key, previous_secret }
    }
}

impl From<LastUse> for [u64; 2] {
    fn from(last_use: LastUse) -> Self {
        [last_use.key, last_use.previous_secret]
    }
}
