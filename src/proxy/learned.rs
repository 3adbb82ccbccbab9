//! What the gateway has learned about servers from their replies. It outlasts a reload.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

/// A yes or no that all workers share. It starts as no.
#[derive(Clone, Default)]
pub(super) struct SharedFlag(Arc<AtomicBool>);

impl SharedFlag {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Returns whether that changed it.
    pub fn set(&self, value: bool) -> bool {
        self.get() != value && self.0.swap(value, Relaxed) != value
    }
}

/// Gives the same [`SharedFlag`] to all who ask by the same name, for as long as any of them keeps it.
#[derive(Default)]
pub struct LearnedFacts(Mutex<HashMap<String, Weak<AtomicBool>>>);

impl LearnedFacts {
    pub(super) fn named(&self, name: String) -> SharedFlag {
        let mut facts = self.0.lock();
        if let Some(known) = facts.get(&name).and_then(Weak::upgrade) {
            return SharedFlag(known);
        }
        facts.retain(|_, fact| fact.strong_count() > 0);

        let fact = SharedFlag::default();
        facts.insert(name, Arc::downgrade(&fact.0));
        fact
    }
}
