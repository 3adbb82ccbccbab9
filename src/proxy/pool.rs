//! One worker's idle connections to one server.
//!
//! A backend that closes an idle connection just as a POST is written leaves no way to tell whether
//! the POST arrived, so it cannot be sent again. The pool avoids that moment: it keeps connections
//! for less time than backends usually do, and learns from those that close sooner.

use std::{
    collections::VecDeque,
    sync::{Arc, OnceLock},
    time::Duration,
};

use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::upload::Upload;

/// How long it is remembered that the backend closes idle connections early.
const MEMORY: Duration = Duration::from_secs(600);

/// A connection that stays open for twice the backend's patience, and this, shows that it has more.
const DOUBT: Duration = Duration::from_millis(100);
const MAX_IDLE: usize = 1024;

pub(super) struct Connection {
    pub sender: SendRequest<Upload>,
    pub closed_at: Arc<OnceLock<Instant>>,
    pub retire_at: Option<Instant>,
}

pub(super) struct Pool {
    idle_timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With when each became idle; the newest is last.
    idle: VecDeque<(Connection, Instant)>,
    /// The shortest idle time after which the backend closed a connection, and when that was seen.
    patience: Option<(Duration, Instant)>,
}

impl State {
    fn learn(&mut self, idle_for: Duration, now: Instant) {
        if self.patience.is_none_or(|(known, _)| idle_for <= known) {
            self.patience = Some((idle_for, now));
        }
    }
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { idle_timeout, state: Mutex::default() })
    }

    /// The most recently used connection that is ready, and how long it was idle. A request that
    /// cannot be repeated gets one only if the backend is in no danger of closing it.
    pub fn take(&self, repeatable: bool, now: Instant) -> Option<(Connection, Duration)> {
        let mut state = self.state.lock();
        for at in (0..state.idle.len()).rev() {
            let (connection, since) = &state.idle[at];
            let idle_for = now.saturating_duration_since(*since);
            if let Some(closed_at) = connection.closed_at.get() {
                let closed_after = closed_at.saturating_duration_since(*since);
                state.learn(closed_after, now);
                state.idle.remove(at);
            } else if idle_for >= self.idle_timeout
                || !repeatable && state.patience.is_some_and(|(patience, _)| !is_safe(idle_for, patience))
            {
                return None;
            } else if connection.sender.is_ready() {
                return state.idle.remove(at).map(|(connection, _)| (connection, idle_for));
            }
        }
        None
    }

    /// Notes that the backend closed a connection after this long.
    pub fn learn(&self, idle_for: Duration) {
        self.state.lock().learn(idle_for, Instant::now());
    }

    /// Closes the connections that have been idle for too long.
    pub fn sweep(&self, now: Instant) {
        let mut state = self.state.lock();
        // A restart closes connections too, and must not keep POSTs off the pool for long.
        let oldest_open = state.idle.iter().find(|(connection, _)| connection.closed_at.get().is_none());
        let survived = oldest_open.map_or(Duration::ZERO, |(_, since)| now.saturating_duration_since(*since));
        state.patience = state.patience.filter(|(patience, seen)| {
            now < *seen + MEMORY && survived < patience.saturating_mul(2).saturating_add(DOUBT)
        });
        while let Some((connection, since)) = state.idle.pop_front_if(|(connection, since)| {
            connection.closed_at.get().is_some() || now >= *since + self.idle_timeout
        }) {
            if let Some(closed_at) = connection.closed_at.get() {
                state.learn(closed_at.saturating_duration_since(since), now);
            }
        }
    }
}

/// A backend that closes within moments is closing after every reply, and is never safe.
fn is_safe(idle_for: Duration, patience: Duration) -> bool {
    idle_for + Duration::from_millis(10) < patience / 2
}

/// A connection that is in use.
pub(super) struct Lease {
    pub connection: Connection,
    pub pool: Arc<Pool>,
}

impl Lease {
    pub fn release(self) {
        let now = Instant::now();
        let idle = &mut self.pool.state.lock().idle;
        let is_wanted = !self.pool.idle_timeout.is_zero() && idle.len() < MAX_IDLE;
        if is_wanted && self.connection.retire_at.is_none_or(|retire_at| now < retire_at) {
            idle.push_back((self.connection, now));
        }
    }
}
