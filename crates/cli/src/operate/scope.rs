//! Whether a listing is of one namespace or of all.

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, FromArgMatches};

/// Whether a namespace was named. The global flag cannot tell, since it has a default.
#[derive(Debug)]
pub struct Scope {
    pub is_one_namespace: bool,
}

impl FromArgMatches for Scope {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let is_one_namespace = matches.value_source("namespace") != Some(ValueSource::DefaultValue);
        Ok(Self { is_one_namespace })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|scope| *self = scope)
    }
}

impl Args for Scope {
    fn augment_args(command: clap::Command) -> clap::Command {
        command
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        command
    }
}
