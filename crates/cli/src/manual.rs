//! What is generated from the command line's own definition.

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::command::CommandLine;
use crate::error::Result;
use crate::output;

/// The arguments of `skerry completions`.
#[derive(Debug, Args)]
pub struct Completions {
    /// The shell that will read the script
    shell: Shell,
}

impl Completions {
    /// Prints the script.
    pub fn run(self) -> Result {
        // The generator panics if a write fails, so it is not given the pipe.
        let mut script = Vec::new();
        let mut command = CommandLine::command();
        clap_complete::generate(self.shell, &mut command, "skerry", &mut script);
        output::bytes(&script)
    }
}
