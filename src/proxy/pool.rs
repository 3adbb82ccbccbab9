//! One worker's idle connections to one server.
//!
//! A backend that closes an idle connection just as a POST is written leaves no way to tell whether
//! the POST arrived, so it cannot be sent again. The pool avoids that moment: it keeps connections
//! for less time than backends usually do, and learns from those that close sooner.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::http1::Connection;

/// How long it is remembered that the backend closes idle connections early.
const MEMORY: Duration = Duration::from_secs(600);
/// A connection that stays open for twice the backend's patience, and this, shows that it has more.
const DOUBT: Duration = Duration::from_millis(100);
const MAX_IDLE: usize = 1024;

pub(super) struct Pool {
    idle_timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The newest is last.
    idle: VecDeque<Idle>,
    /// The shortest idle time after which the backend may have closed a connection, and when that was seen.
    patience: Option<(Duration, Instant)>,
}

struct Idle {
    connection: Box<Connection>,
    since: Instant,
    /// How long it had been idle when it was last seen open.
    survived: Duration,
}

impl State {
    fn learn(&mut self, idle_for: Duration, now: Instant) {
        if self.patience.is_none_or(|(known, _)| idle_for <= known) {
            self.patience = Some((idle_for, now));
        }
    }

    /// A backend that closes within moments is closing after every reply, and is never safe.
    fn is_safe(&self, idle_for: Duration) -> bool {
        self.patience.is_none_or(|(patience, _)| idle_for + Duration::from_millis(10) < patience / 2)
    }
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { idle_timeout, state: Mutex::default() })
    }

    /// The most recently used connection, and how long it was idle. A request that cannot be repeated
    /// gets one only if the backend is in no danger of closing it.
    pub fn take(&self, repeatable: bool) -> Option<(Box<Connection>, Duration)> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        loop {
            let idle_for = now.saturating_duration_since(state.idle.back()?.since);
            if idle_for >= self.idle_timeout || !repeatable && !state.is_safe(idle_for) {
                return None;
            }
            let Idle { mut connection, survived, .. } = state.idle.pop_back()?;
            if connection.is_quiet(!repeatable) {
                return Some((connection, idle_for));
            }
            state.learn(survived, now);
        }
    }

    pub fn put(&self, connection: Box<Connection>) {
        let (idle, now) = (&mut self.state.lock().idle, Instant::now());
        let is_wanted = !self.idle_timeout.is_zero() && idle.len() < MAX_IDLE;
        if is_wanted && connection.retire_at.is_none_or(|retire_at| now < retire_at) {
            idle.push_back(Idle { connection, since: now, survived: Duration::ZERO });
        }
    }

    /// Notes that the backend closes connections after this long.
    pub fn learn(&self, idle_for: Duration) {
        self.state.lock().learn(idle_for, Instant::now());
    }

    /// Drops the connections that are closed, or have been idle for too long.
    pub fn sweep(&self, now: Instant) {
        let mut state = self.state.lock();
        let mut closed_after = None;
        state.idle.retain_mut(|idle| {
            if !idle.connection.is_quiet(false) {
                closed_after = Some(idle.survived);
                return false;
            }
            idle.survived = now.saturating_duration_since(idle.since);
            idle.survived < self.idle_timeout
        });
        // A restart closes connections too, and must not keep POSTs off the pool for long.
        let survived = state.idle.front().map_or(Duration::ZERO, |oldest| oldest.survived);
        state.patience = state.patience.filter(|(patience, seen)| {
            now < *seen + MEMORY && survived < patience.saturating_mul(2).saturating_add(DOUBT)
        });
        closed_after.into_iter().for_each(|idle_for| state.learn(idle_for, now));
    }
}
