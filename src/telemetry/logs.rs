//! The gateway's own log and the audit log, on standard error.

use std::{io, sync::Arc};

use prometheus::IntCounter;
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use super::sink::Sink;
use crate::config::LogConfig;

/// Audit lines are written at every level. Dependencies' debug output, which could hold a request's
/// credentials, never is.
fn targets(level: Level) -> Targets {
    Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("valetgate", level)
        .with_target("audit", Level::INFO)
}

/// For commands that run and exit.
pub fn log_to_terminal() {
    let lines = fmt::layer().with_writer(io::stderr).with_level(false).with_filter(targets(Level::WARN));
    let _ = tracing_subscriber::registry().with(lines).try_init();
}

/// Writes out what is left when it is dropped.
pub struct Logs(Arc<Sink>);

impl Logs {
    pub fn start(config: LogConfig, dropped: IntCounter) -> io::Result<Self> {
        let sink = Sink::start(io::stderr(), 1, dropped)?;
        let lines = fmt::layer().with_writer(Arc::new(Lines(Arc::clone(&sink))));
        let lines = if config.json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
        let _ = tracing_subscriber::registry().with(lines.with_filter(targets(config.level))).try_init();
        Ok(Self(sink))
    }
}

impl Drop for Logs {
    fn drop(&mut self) {
        self.0.flush();
    }
}

/// tracing-subscriber hands over each event in a single write.
struct Lines(Arc<Sink>);

impl io::Write for &Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.append(0, |buffer| buffer.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
