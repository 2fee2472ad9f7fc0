//! The commands, with their flags as a program's values.

use std::ffi::OsString;

use clap::ArgAction;
use serde::{Deserialize, Serialize};

use super::Value;
use super::settings::VERSION;
use crate::cli::{Caller, Report};
use crate::flowgraph::Flowgraph;
use crate::results::Row;
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};

/// Flags that are about a terminal.
const HIDDEN: [&str; 4] = ["help", "json", "verbose", "monitor"];

/// What a command gave. As JSON, it is what a pickled result holds.
#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub(super) version: u32,
    pub(super) command: String,
    /// What the command prints with `--json`, and without.
    pub(super) json: Row,
    pub(super) text: String,
    /// Whether its exit status is 0.
    pub(super) ok: bool,
    /// If it can be merged: each run's first seed and number of seeds, and each point's sums.
    pub(super) seeds: Vec<(u64, u64)>,
    pub(super) sums: Vec<serde_json::Value>,
}

impl Outcome {
    pub fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
    }
}

/// A flag's name as a keyword.
fn keyword(flag: &str) -> String {
    flag.replace('-', "_")
}

fn flags(command: &clap::Command) -> impl Iterator<Item = (&str, &clap::Arg)> {
    command
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long().filter(|flag| !HIDDEN.contains(flag))?, arg)))
}

/// A line for each keyword of a command.
pub fn flags_help(command: &str) -> Result<String> {
    let line = |(flag, arg): (&str, &clap::Arg)| {
        let names = arg.get_possible_values();
        let choices = match names.is_empty() || !arg.get_action().takes_values() {
            true => String::new(),
            false => format!(" [{}]", crate::text::list(names.iter().map(|value| value.get_name()))),
        };
        let default = arg.get_default_values().first().filter(|_| arg.get_action().takes_values());
        let default =
            default.map_or(String::new(), |value| format!(" [default: {}]", value.to_string_lossy()));
        format!("{}: {}{choices}{default}\n", keyword(flag), arg.get_help().cloned().unwrap_or_default())
    };
    Ok(flags(&Caller::command(command)?).map(line).collect())
}

/// Runs a command on a flowgraph or on `files`. The keywords are its flags, with `_` for `-`.
pub fn run(
    name: &str,
    flowgraph: Option<Flowgraph>,
    files: Vec<OsString>,
    keywords: &[(String, Value)],
    cancel: &Cancel,
) -> Result<Outcome> {
    let (command, mut arguments) = (Caller::command(name)?, Vec::new());
    require!(flowgraph.is_none() || files.is_empty(), "give one flowgraph, not two");
    let mut caller = Caller { flowgraph, attached: Vec::new() };
    for (given, value) in keywords {
        let Some((flag, arg)) = flags(&command).find(|(flag, _)| keyword(flag) == keyword(given)) else {
            let known = Vec::from_iter(flags(&command).map(|(flag, _)| keyword(flag)));
            let advice = match known.iter().find(|known| strsim::jaro_winkler(known, given) > 0.85) {
                Some(near) => format!("did you mean {near}?"),
                None => format!("use {}", crate::text::list(known)),
            };
            return Err(Error::Invalid(format!("{name} has no keyword {given:?}; {advice}")));
        };
        let mut add = |text: String| arguments.push(OsString::from(format!("--{flag}={text}")));
        match (arg.get_action(), value) {
            (ArgAction::SetTrue, Value::Switch(on)) => {
                arguments.extend(on.then(|| format!("--{flag}").into()))
            }
            (ArgAction::Append, Value::List(items)) => items.iter().map(Value::spell).for_each(add),
            (ArgAction::Append, Value::Table(keys)) => {
                for (key, value) in keys {
                    match value.attached(key)? {
                        Some(attached) => caller.attached.push(attached),
                        None => add(format!("{key}={}", value.spell())),
                    }
                }
            }
            _ => {
                caller.attached.extend(value.attached(flag)?);
                // The flag itself takes only the name of a built-in rule.
                add(if matches!(value, Value::Rule(_)) { "rssi".into() } else { value.spell() });
            }
        }
    }
    let rules = [caller.flowgraph.as_ref().and_then(Flowgraph::own_rule)].into_iter().flatten().cloned();
    let rules =
        Vec::from_iter(rules.chain(caller.attached.iter().filter_map(|(.., value)| value.rule().cloned())));
    arguments.push("--".into());
    arguments.extend(files);
    let report = caller.run(name, arguments, cancel);
    rules.iter().try_for_each(|rule| rule.check())?;
    let Report { text, json, sums, data_missing, .. } = report?;
    let (seeds, sums) = sums.map(|(first, count, sums)| (vec![(first, count)], sums)).unwrap_or_default();
    Ok(Outcome { version: VERSION, command: name.into(), json, text, ok: !data_missing, seeds, sums })
}
