//! The Lua scripts.

use std::sync::LazyLock;

use redis::Cmd;

pub(super) static ADMIT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(include_str!("bucket.lua"), include_str!("windows.lua"), include_str!("admit.lua")))
});
pub(super) static ADMIT_ONE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(concat!(include_str!("bucket.lua"), include_str!("windows.lua"), include_str!("admit_one.lua")))
});
pub(super) static SWAP: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("swap.lua")));
pub(super) static PROBE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("probe.lua")));

pub(super) struct Script {
    pub source: &'static str,
    hash: String,
}

impl Script {
    fn new(source: &'static str) -> Self {
        Self { source, hash: redis::Script::new(source).get_hash().to_owned() }
    }

    /// The start of a command that runs this script, with room for that many `arguments`. The source is sent only
    /// when Redis has said that it does not know the hash.
    pub fn command(&self, send_source: bool, arguments: usize) -> Cmd {
        let mut command = Cmd::with_capacity(arguments + 8, arguments * 128 + 256);
        if send_source {
            command.arg("EVAL").arg(self.source);
        } else {
            command.arg("EVALSHA").arg(&self.hash);
        }
        command
    }
}
