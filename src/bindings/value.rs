//! A program's values, as the text that keys and flags take.

use super::{Channel, OwnRule};
use crate::flowgraph::Attached;
use crate::measurement::Measured;
use padsm_common::error::{Error, Result};

/// The value of a key or of a flag.
#[derive(Clone)]
pub enum Value {
    Text(String),
    Switch(bool),
    List(Vec<Value>),
    /// Keys with their values, as for `--set` and `--vary`.
    Table(Vec<(String, Value)>),
    Channel(Channel),
    Rule(OwnRule),
}

impl Value {
    pub(super) fn spell(&self) -> String {
        let joined = |items: Vec<String>| items.join(",");
        match self {
            Self::Text(text) => text.clone(),
            Self::Switch(on) => on.to_string(),
            Self::List(rows) if matches!(rows.first(), Some(Self::List(_))) => {
                format!("[{}]", joined(rows.iter().map(|row| format!("[{}]", row.spell())).collect()))
            }
            Self::List(items) => joined(items.iter().map(Self::spell).collect()),
            Self::Table(keys) => {
                joined(keys.iter().map(|(key, value)| format!("{key}={}", value.spell())).collect())
            }
            Self::Channel(channel) => channel.name(),
            Self::Rule(rule) => rule.name.clone(),
        }
    }

    /// The key, the name and the value that it is attached with, if text cannot hold it. `given` is the key or
    /// the flag that it was given for.
    pub(super) fn attached(&self, given: &str) -> Result<Option<(&'static str, String, Attached)>> {
        let (key, flag, value) = match self {
            Self::Channel(channel) => {
                ("channel.measured", "measured", Attached::Measured(Measured::Channel(channel.0.clone())))
            }
            Self::Rule(rule) => ("selection.rule", "select", Attached::Rule(rule.clone())),
            _ => return Ok(None),
        };
        match [key, flag].iter().any(|name| name.eq_ignore_ascii_case(given)) {
            true => Ok(Some((key, self.spell(), value))),
            false => Err(Error::Invalid(format!(
                "{given} cannot be {}; give that as {key}, or as {flag}",
                self.spell()
            ))),
        }
    }
}
