//! `valetgate completions`

use std::io::{self, Write};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub(super) fn run(args: &Args, mut program: clap::Command) -> io::Result<()> {
    // The generator panics if its output is closed early.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut program, "valetgate", &mut script);
    io::stdout().write_all(&script)
}
