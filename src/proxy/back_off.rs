//! The time for which a server that could not be reached is tried only after all the others.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::clock::Time;

const LENGTH: Duration = Duration::from_secs(2);
const NONE: u64 = 0;

#[derive(Default)]
pub(super) struct BackOff {
    /// A [`Time`], or [`NONE`] if the last attempt to connect succeeded.
    until: AtomicU64,
}

impl BackOff {
    pub fn begin(&self) {
        self.until.store(Time::now().after(LENGTH).0, Relaxed);
    }

    pub fn end(&self) {
        self.until.store(NONE, Relaxed);
    }

    pub fn until(&self) -> Time {
        Time(self.until.load(Relaxed))
    }

    /// Once the time is over this returns true to one request, which finds out for all the others.
    pub fn allows_attempt(&self) -> bool {
        let until = self.until.load(Relaxed);
        if until == NONE {
            return true;
        }
        let now = Time::now();
        now.0 >= until && self.until.compare_exchange(until, now.after(LENGTH).0, Relaxed, Relaxed).is_ok()
    }
}
