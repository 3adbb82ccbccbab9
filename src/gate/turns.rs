//! Large requests take turns, so that they cannot keep a worker to themselves.
//!
//! Routing, parsing and verifying a large form takes tens of milliseconds, and anyone can send one.
//! Each such step is followed by a rest as long, in which the worker serves everything else.

use tokio::{
    sync::{Mutex, MutexGuard},
    time::{Instant, sleep_until},
};

use super::Request;

/// Where each class of size begins. They queue apart, so that a form of a few KiB does not wait behind
/// the largest.
const CLASSES: [usize; 3] = [2 << 10, 16 << 10, 128 << 10];

/// When each class's next turn may begin.
pub struct Turns([Mutex<Instant>; 3]);

pub struct Turn<'a> {
    next: MutexGuard<'a, Instant>,
    began: Instant,
}

impl Turns {
    pub fn new() -> Self {
        Self(CLASSES.map(|_| Mutex::new(Instant::now())))
    }

    /// Waits only where the request is large. Hold the turn over work that awaits nothing.
    pub async fn take(&self, request: &Request) -> Option<Turn<'_>> {
        let weight = request.weight();
        let class = CLASSES.iter().rposition(|smallest| weight >= *smallest)?;
        let turn = async {
            let next = self.0[class].lock().await;
            // A timer cannot wait for less than a millisecond, so shorter rests add up first.
            if next.saturating_duration_since(Instant::now()).as_millis() > 0 {
                sleep_until(*next).await;
            }
            Turn { next, began: Instant::now() }
        };
        Some(Box::pin(turn).await)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.next = self.began.max(*self.next) + self.began.elapsed() * 2;
    }
}
