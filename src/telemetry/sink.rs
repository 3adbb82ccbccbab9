//! Lines on their way to a pipe that may be slow or stuck.
//!
//! Writers append to a buffer, and a thread of its own does the writing. When a buffer is full,
//! lines are dropped and counted: a request never waits for a log collector.

use std::{
    io::Write,
    sync::{Arc, Weak, mpsc},
    time::Duration,
};

use parking_lot::Mutex;
use prometheus::IntCounter;

const MAX_BUFFER_BYTES: usize = 4 << 20;
const INTERVAL: Duration = Duration::from_millis(25);

pub(super) struct Sink {
    /// One for each worker, so that they never wait for each other.
    buffers: Box<[Mutex<Vec<u8>>]>,
    dropped: IntCounter,
    flushes: mpsc::Sender<mpsc::Sender<()>>,
}

impl Sink {
    pub fn start(out: impl Write + Send + 'static, buffers: usize, dropped: IntCounter) -> std::io::Result<Arc<Self>> {
        let (flushes, requests) = mpsc::channel();
        let sink = Arc::new(Self { buffers: (0..buffers).map(|_| Mutex::default()).collect(), dropped, flushes });
        let weak = Arc::downgrade(&sink);
        std::thread::Builder::new().name("log".into()).spawn(move || pump(&weak, out, &requests))?;
        Ok(sink)
    }

    pub fn append(&self, buffer: usize, write_line: impl FnOnce(&mut Vec<u8>)) {
        let mut buffer = self.buffers[buffer].lock();
        if buffer.len() < MAX_BUFFER_BYTES { write_line(&mut buffer) } else { self.dropped.inc() }
    }

    /// Waits until what is buffered has been written, but not for a pipe that nobody reads.
    pub fn flush(&self) {
        let (done, written) = mpsc::channel();
        if self.flushes.send(done).is_ok() {
            let _ = written.recv_timeout(Duration::from_millis(500));
        }
    }
}

fn pump(sink: &Weak<Sink>, mut out: impl Write, flushes: &mpsc::Receiver<mpsc::Sender<()>>) {
    let mut lines = Vec::new();
    loop {
        let flush = flushes.recv_timeout(INTERVAL);
        let Some(sink) = sink.upgrade() else { return };
        for buffer in &sink.buffers {
            std::mem::swap(&mut lines, &mut buffer.lock());
            if !lines.is_empty() && out.write_all(&lines).and_then(|()| out.flush()).is_err() {
                sink.dropped.inc_by(lines.iter().filter(|&&byte| byte == b'\n').count() as u64);
            }
            lines.clear();
        }
        if let Ok(done) = flush {
            let _ = done.send(());
        }
    }
}
