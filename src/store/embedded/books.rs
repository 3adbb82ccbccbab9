//! What only the serving process has: the ledger, its journal, and the thread that saves both.

use std::{
    path::Path,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;

use super::{database::Database, journal::Journal};
use crate::{
    clock::Time,
    store::{Result, StoreError, ledger::Ledger},
};

/// With the time that saving takes, counters lose less than a second in a crash.
const SAVE_INTERVAL: Duration = Duration::from_millis(750);
const SAVES_PER_SEGMENT: u64 = 20;

pub(super) struct Books {
    pub ledger: Ledger,
    pub journal: Journal,
    database: Mutex<Database>,
}

pub(super) fn journal_error(error: std::io::Error) -> StoreError {
    StoreError::new(format_args!("cannot write the nonce journal: {error}"))
}

impl Books {
    pub fn open(path: &Path, window: u64) -> Result<Arc<Self>> {
        let (ledger, now) = (Ledger::default(), Time::now());
        let mut folder = path.as_os_str().to_owned();
        folder.push("-nonces");
        let journal = Journal::open(folder.into(), |second, fingerprint| {
            if second.saturating_add(window) < now.seconds() {
                ledger.forget_through(second);
            } else {
                ledger.restore_nonce(second, fingerprint, window);
            }
        });
        let cannot_serve = |error| StoreError::new(format_args!("cannot serve from {}: {error}", path.display()));
        let journal = journal.map_err(cannot_serve)?;
        let database = Database::open(path)?;
        ledger.forget_through(database.forgotten()?);
        database.for_each_bucket(|key, bucket, keep_until| ledger.restore_bucket(key, bucket, keep_until))?;

        let books = Arc::new(Self { ledger, journal, database: Mutex::new(database) });
        let weak = Arc::downgrade(&books);
        std::thread::Builder::new().name("bookkeeper".into()).spawn(move || keep(&weak)).map_err(cannot_serve)?;
        Ok(books)
    }

    /// Writes out the counters. With `tidy`, also deletes what is no longer needed.
    pub fn save(&self, tidy: bool) -> Result<()> {
        let mut database = self.database.lock();
        let now = Time::now();
        self.ledger.sweep(now);
        let unsaved = self.ledger.take_unsaved();
        let saved = if unsaved.is_empty() { Ok(()) } else { database.save_buckets(&unsaved) };
        if saved.is_err() {
            self.ledger.mark_unsaved(unsaved.into_iter().map(|(key, _)| key));
        }
        let synced = self.journal.sync(tidy).map_err(journal_error);
        if tidy {
            // The mark goes to disk first: a wider window after a restart must not reopen these
            // nonces. On a full disk the segments go regardless, since that is what frees it.
            let forgotten = self.ledger.forgotten();
            let marked = database.tidy(now, forgotten);
            self.journal.delete_through(forgotten).map_err(journal_error)?;
            marked?;
        }
        saved.and(synced)
    }
}

fn keep(books: &Weak<Books>) {
    let mut failing = false;
    for round in 1_u64.. {
        std::thread::sleep(SAVE_INTERVAL);
        let Some(books) = books.upgrade() else { return };
        let result = books.save(round % SAVES_PER_SEGMENT == 0);
        if let (Err(error), false) = (&result, failing) {
            tracing::error!(%error, "cannot save the usage counters; they stay in memory");
        }
        failing = result.is_err();
    }
}
