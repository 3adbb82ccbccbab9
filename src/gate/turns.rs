//! Large forms take turns, so that they cannot keep a worker to themselves.
//!
//! Parsing and verifying one takes tens of milliseconds, and anyone who knows a consumer key can send
//! it. Each such step is followed by a rest as long, in which the worker serves everything else.

use tokio::{
    sync::{Mutex, MutexGuard},
    time::{Instant, sleep_until},
};

use super::Request;

const LARGE_FORM_BYTES: usize = 16 << 10;

/// When the next turn may begin.
pub struct Turns(Mutex<Instant>);

pub struct Turn<'a> {
    next: MutexGuard<'a, Instant>,
    began: Instant,
}

impl Turns {
    pub fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    /// Waits only where the request has a large form. Hold the turn over work that awaits nothing.
    pub async fn take(&self, request: &Request) -> Option<Turn<'_>> {
        if !request.has_form() || request.body.bytes().len() < LARGE_FORM_BYTES {
            return None;
        }
        let turn = async {
            let next = self.0.lock().await;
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
