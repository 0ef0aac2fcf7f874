//! What a command proves itself with: the administrator's certificate, a user's, or a password.

use std::env::{self, VarError};
use std::fs;

use skerry_tls::{Credentials, Holder};

use crate::error::{Context, Error, Result};
use crate::globals::Globals;

/// A password is never a flag, which every user of the machine could read.
const PASSWORD_VARIABLE: &str = "SKERRY_PASSWORD";

impl Globals {
    /// Reads the files that `--certs-dir`, `--user` and `--password-file` name.
    pub fn credentials(&self) -> Result<Credentials> {
        let loaded = match (&self.certs_dir, &self.user) {
            (_, None) if self.password_file.is_some() => {
                return Err(Error::usage("--password-file needs --user; give both"));
            }
            (None, None) => Ok(Credentials::default()),
            (None, Some(_)) => {
                return Err(Error::usage(
                    "--user needs TLS; give --certs-dir a directory with the cluster's ca.crt",
                ));
            }
            (Some(directory), None) => Credentials::certificate(directory, Holder::Administrator),
            (Some(directory), Some(user)) => match self.password()? {
                Some(password) => Credentials::password(directory, user, &password),
                None => {
                    let loaded = Credentials::certificate(directory, Holder::named(user));
                    return loaded.or_usage(format_args!(
                        "with no --password-file or {PASSWORD_VARIABLE}, {user} needs a certificate"
                    ));
                }
            },
        };
        loaded.map_err(Error::usage)
    }

    fn password(&self) -> Result<Option<String>> {
        if let Some(path) = &self.password_file {
            let text = fs::read_to_string(path);
            let text = text.or_usage(format_args!("cannot read {}", path.display()))?;
            return Ok(Some(without_line_end(&text).to_owned()));
        }
        match env::var(PASSWORD_VARIABLE) {
            Ok(password) => Ok(Some(password)),
            Err(VarError::NotPresent) => Ok(None),
            Err(VarError::NotUnicode(_)) => Err(Error::usage(format_args!(
                "{PASSWORD_VARIABLE} is not UTF-8; set it to the password as text"
            ))),
        }
    }
}

/// Checks a user's name.
pub fn parse_user(name: &str) -> Result<String, String> {
    Holder::user(name).map(|_| name.to_owned())
}

/// Editors and `echo` end a password with a line break that is not part of it.
pub fn without_line_end(text: &str) -> &str {
    let line = text.strip_suffix('\n');
    line.map_or(text, |line| line.strip_suffix('\r').unwrap_or(line))
}
