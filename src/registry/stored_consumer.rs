//! A consumer as the store holds it.

use serde::{Deserialize, Serialize, Serializer, ser::Error};

use super::Consumer;
use crate::secret;

/// A consumer with what only the store needs to know.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "Layout", into = "Layout")]
pub struct StoredConsumer {
    pub consumer: Consumer,
    /// Counters from another epoch count as empty. A new epoch therefore resets all of the consumer's counters at
    /// once, and a key that is registered again inherits no usage.
    pub usage_epoch: u32,
}

impl StoredConsumer {
    pub(super) fn new(consumer: Consumer) -> Self {
        Self { consumer, usage_epoch: u32::from_le_bytes(secret::random_bytes()) }
    }
}

#[derive(Serialize, Deserialize)]
struct Layout {
    #[serde(flatten)]
    record: Record,
    usage_epoch: u32,
}

/// A release ignores the fields that it does not know. So a consumer with `limits` or `networks` is stored under
/// another name, which a release without them cannot read: it neither serves that consumer nor rewrites it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Record {
    Consumer(#[serde(serialize_with = "without_defaults")] Consumer),
    RestrictedConsumer(#[serde(serialize_with = "without_defaults")] Consumer),
}

/// Redis's Lua reads every byte of the record in each admission, and every release fills in the fields that are left out.
fn without_defaults<S: Serializer>(consumer: &Consumer, serializer: S) -> Result<S::Ok, S::Error> {
    let defaults = serde_json::to_value(Consumer::default()).map_err(S::Error::custom)?;
    let mut record = serde_json::to_value(consumer).map_err(S::Error::custom)?;
    if let Some(fields) = record.as_object_mut() {
        fields.retain(|name, value| defaults.get(name) != Some(value));
    }
    record.serialize(serializer)
}

impl From<Layout> for StoredConsumer {
    fn from(Layout { record, usage_epoch }: Layout) -> Self {
        let (Record::Consumer(consumer) | Record::RestrictedConsumer(consumer)) = record;
        Self { consumer, usage_epoch }
    }
}

impl From<StoredConsumer> for Layout {
    fn from(StoredConsumer { consumer, usage_epoch }: StoredConsumer) -> Self {
        let is_restricted = consumer.limits.is_some() || !consumer.networks.is_empty();
        let record = if is_restricted { Record::RestrictedConsumer(consumer) } else { Record::Consumer(consumer) };
        Self { record, usage_epoch }
    }
}
