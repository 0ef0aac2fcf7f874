//! The question asked before a step that cannot be undone.

use std::io::{self, IsTerminal};

use clap::Args;

use crate::error::{Context, Error, Result};
use crate::output;

/// The `--yes` flag of a command that destroys something.
#[derive(Clone, Copy, Debug, Args)]
pub struct Confirmation {
    /// Do not ask for confirmation
    #[arg(short, long)]
    yes: bool,
}

impl Confirmation {
    /// States the `consequence`, as a sentence, and goes on only if the user agrees.
    pub fn ask(self, consequence: &str) -> Result {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            return Err(Error::usage(format_args!(
                "{consequence} There is no terminal to confirm on; pass --yes to go ahead."
            )));
        }

        output::note(format_args!("{consequence}\nType yes to go ahead:"));
        let mut answer = String::new();
        io::stdin()
            .read_line(&mut answer)
            .or_usage("cannot read the answer")?;

        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::not_done("not confirmed, so nothing was changed")),
        }
    }
}
