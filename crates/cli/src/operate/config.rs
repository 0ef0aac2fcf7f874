//! `skerry config`: list, get and set.

use clap::Subcommand;
use skerry_placement::EditError;
use skerry_server::admin::{Command, Request, SettingValue};

use super::admin::Admin;
use super::report;
use crate::error::{Error, Result};
use crate::globals::Globals;
use crate::output::Table;

#[derive(Debug, Subcommand)]
pub enum Config {
    /// List the cluster's settings
    List,
    /// Print a setting's value
    Get {
        /// The setting
        name: String,
    },
    /// Change a setting on every node
    Set {
        /// The setting
        name: String,
        /// Its new value
        #[arg(allow_negative_numbers = true)]
        value: String,
    },
}

impl Config {
    pub async fn run(self, globals: &Globals) -> Result {
        let admin = Admin::connect(globals).await?;
        match self {
            Self::List => {
                let settings: Vec<SettingValue> = admin.ask(Request::Settings).await?;
                let mut table = Table::new(["NAME", "VALUE", "DEFAULT", "MEANING"]);
                for it in &settings {
                    table.row([&it.name, &it.value, &it.default, &it.meaning]);
                }
                report(globals, &settings, table)
            }
            Self::Get { name } => {
                let setting = get(&admin, &name).await?;
                report(globals, &setting, &setting.value)
            }
            Self::Set { name, value } => {
                admin.run(Command::Set(name.clone(), value)).await?;
                let setting = get(&admin, &name).await?;
                report(globals, &setting, format!("{name} = {}", setting.value))
            }
        }
    }
}

pub(super) async fn get(admin: &Admin, name: &str) -> Result<SettingValue> {
    let settings: Vec<SettingValue> = admin.ask(Request::Settings).await?;
    let setting = settings.into_iter().find(|setting| setting.name == name);
    setting.ok_or_else(|| Error::usage(EditError::UnknownSetting(name.to_owned())))
}
