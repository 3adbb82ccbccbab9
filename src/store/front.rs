//! The request path's way to the store: one for each worker.
//!
//! Look-ups and admissions queue apart, each with one batch under way at a time, so a flood of
//! unknown keys cannot starve `admit`.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use tokio::time::Instant;

use super::{
    Admission, Document, Fallback, Key, Result, Store, Verdict,
    gather::{Gather, Work},
};

pub struct Front {
    store: Arc<dyn Store>,
    admissions: Arc<Gather<Admissions>>,
    lookups: Arc<Gather<Lookups>>,
    fallback: Option<Arc<Fallback>>,
}

impl Front {
    pub fn new(store: Arc<dyn Store>, timeout: Duration, fallback: Option<Arc<Fallback>>) -> Self {
        Self {
            admissions: Gather::new(Admissions { store: Arc::clone(&store), fallback: fallback.clone() }, timeout),
            lookups: Gather::new(Lookups(Arc::clone(&store)), timeout),
            store,
            fallback,
        }
    }

    pub fn admit(&self, admission: Admission, now: Instant) -> impl Future<Output = Result<Verdict>> + use<> {
        self.admissions.ask(self.store.lane(&admission.payer.bucket), admission, now)
    }

    /// Reads a document as it is now. The question is queued at once, not when first awaited.
    pub fn fetch(&self, key: Key) -> impl Future<Output = Result<Option<Document>>> + use<> {
        let lane = self.store.lane(&key);
        let outage = self.fallback.as_ref().and_then(|fallback| fallback.outage(lane));
        let answer = outage.map_or_else(|| Ok(self.lookups.ask(lane, key, Instant::now())), Err);
        async { answer?.await }
    }
}

struct Admissions {
    store: Arc<dyn Store>,
    fallback: Option<Arc<Fallback>>,
}

impl Work for Admissions {
    type Question = Admission;
    type Answer = Verdict;

    async fn run(&self, lane: usize, batch: &[Admission], deadline: Instant) -> Vec<Result<Verdict>> {
        match &self.fallback {
            Some(fallback) => fallback.admit(&self.store, lane, batch, deadline).await,
            None => self.store.admit(lane, batch, deadline).await,
        }
    }
}

struct Lookups(Arc<dyn Store>);

impl Work for Lookups {
    type Question = Key;
    type Answer = Option<Document>;

    async fn run(&self, _: usize, keys: &[Key], deadline: Instant) -> Vec<Result<Option<Document>>> {
        let mut distinct = Vec::new();
        let mut positions = HashMap::default();
        for key in keys {
            positions.entry(key).or_insert_with(|| {
                distinct.push(key.clone());
                distinct.len() - 1
            });
        }
        match self.0.get(&distinct, deadline).await {
            Ok(documents) => keys.iter().map(|key| Ok(documents[positions[key]].clone())).collect(),
            Err(error) => vec![Err(error); keys.len()],
        }
    }
}
