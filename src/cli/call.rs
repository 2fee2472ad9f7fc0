//! Runs a padsm command from inside another program, without touching that program's signals or terminal.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, CommandFactory, FromArgMatches};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_phy::selection::OwnRule;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::commands::{ber_table, curve_table};
use super::{Cli, Report, interrupt, paths, usage};
use crate::flowgraph::{Builder, Channel, Flowgraph};
use crate::jobs::CurveResult;
use crate::paper::SimulationResult;
use crate::results::{PICKLE_VERSION, Row, parse_pickled, seed_ranges};
use crate::text::list;

/// Flags that apply only to a terminal, and so are not offered to a calling program.
const TERMINAL_FLAGS: [&str; 4] = ["help", "json", "verbose", "monitor"];

/// The value of a flag in a [`Call`].
#[derive(Clone, Debug)]
#[allow(clippy::exhaustive_enums, reason = "these are all the forms that a command line has")]
pub enum FlagValue {
    /// For a flag that takes no value: whether it is given.
    Switch(bool),
    /// A value as it is written on the command line.
    Text(String),
    /// The values of a flag that may be repeated, or else the items of one list.
    List(Vec<String>),
}

/// One command with its arguments, as Python's `padsm.run` gives them.
///
/// ```
/// # use padsm::command::{Call, FlagValue};
/// let mut call = Call::default();
/// call.flags.push(("snr_db".into(), FlagValue::List(vec!["10".into(), "20".into()])));
/// assert_eq!(call.run("theory", &Default::default())?.json["points"][1]["snr_db"], 20.0);
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Call {
    /// A flowgraph object, used instead of a flowgraph file.
    pub flowgraph: Option<Flowgraph>,
    /// The command's positional arguments.
    pub files: Vec<PathBuf>,
    /// Flags by their long names, in which `_` may stand for `-`.
    pub flags: Vec<(String, FlagValue)>,
    /// Overrides `channel.measured`.
    pub channel: Option<Channel>,
    /// Overrides `selection.rule`.
    pub rule: Option<OwnRule>,
}

/// The result of a command. Its JSON form is what a pickled Python result holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CallResult {
    version: u32,
    command: String,
    /// What the command prints with `--json`.
    pub json: Row,
    /// What the command prints without `--json`.
    pub text: String,
    /// Whether the command's exit status would be 0.
    pub ok: bool,
    /// For a result that can be merged: each run's first seed and number of seeds. The next field has the
    /// totals behind each point.
    seeds: Vec<(u64, u64)>,
    sums: Vec<Value>,
}

fn keyword(flag: &str) -> String {
    flag.replace('-', "_")
}

fn flags_of(command: &clap::Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long().filter(|flag| !TERMINAL_FLAGS.contains(flag))?, arg)))
}

fn find<'a>(padsm: &'a clap::Command, name: &str) -> Result<&'a clap::Command> {
    let names = || list(padsm.get_subcommands().map(clap::Command::get_name));
    padsm
        .find_subcommand(name)
        .ok_or_else(|| Error::Invalid(format!("there is no command {name:?}; use {}", names())))
}

/// Converts a clap error into padsm's, without the usage and `--help` paragraphs that apply only to a shell.
fn refusal(error: clap::Error) -> Error {
    let text = error.to_string();
    let paragraphs =
        text.split("\n\n").take_while(|text| !text.starts_with("Usage") && !text.starts_with("For more"));
    let words = paragraphs.flat_map(str::split_whitespace).skip_while(|word| *word == "error:");
    Error::Invalid(Vec::from_iter(words).join(" "))
}

fn built_parser() -> clap::Command {
    let mut padsm = Cli::command();
    padsm.build();
    padsm
}

impl Call {
    /// A line of help for each flag of a command.
    ///
    /// # Errors
    /// If there is no such command.
    pub fn help(command: &str) -> Result<String, Error> {
        let line = |(flag, arg): (&str, &Arg)| {
            let mut line = format!("{}: {}", keyword(flag), arg.get_help().cloned().unwrap_or_default());
            if arg.get_action().takes_values() {
                let choices = list(arg.get_possible_values().iter().map(|value| value.get_name()));
                line.extend((!choices.is_empty()).then(|| format!(" [{choices}]")));
                line.extend(
                    arg.get_default_values()
                        .first()
                        .map(|value| format!(" [default: {}]", value.to_string_lossy())),
                );
            }
            line + "\n"
        };
        Ok(flags_of(find(&built_parser(), command)?).map(line).collect())
    }

    /// Runs a command without printing anything. `cancel` stops it, as Ctrl-C would.
    ///
    /// # Errors
    /// If the command fails with an error message, or your own selection rule fails.
    pub fn run(self, name: &str, cancel: &Cancel) -> Result<CallResult, Error> {
        let mut padsm = built_parser();
        let arguments = self.arguments(find(&padsm, name)?)?;
        let matches = padsm.try_get_matches_from_mut(arguments).map_err(refusal)?;
        let Cli { command, mut global } = Cli::from_arg_matches(&matches).map_err(refusal)?;
        let rule = self.rule.as_ref().or(self.flowgraph.as_ref().and_then(Flowgraph::own_rule)).cloned();
        (global.usage, global.caller) = (usage::Usage::of(&matches), self);
        let _guard = paths::guard(&padsm, &matches)?;
        let report = interrupt::lend(cancel, || command.run(&global));
        rule.iter().try_for_each(OwnRule::check)?;
        let report = report.map_err(|error| {
            error.downcast().unwrap_or_else(|other| Error::Unfinished(format!("{other:#}")))
        })?;
        let (seeds, sums) =
            report.sums.clone().map(|(first, count, sums)| (vec![(first, count)], sums)).unwrap_or_default();
        Ok(CallResult::new(name, report, seeds, sums))
    }

    /// Returns the command-line arguments that are equivalent to this call.
    fn arguments(&self, command: &clap::Command) -> Result<Vec<OsString>> {
        let name = command.get_name();
        let takes_flowgraph = command.get_positionals().any(|arg| arg.get_id() == "flowgraph");
        require!(takes_flowgraph || self.flowgraph.is_none(), "{name} takes no flowgraph; leave it out");
        require!(
            self.flowgraph.is_none() || self.files.is_empty(),
            "both a flowgraph object and a flowgraph file are given; give one flowgraph, not two"
        );
        let mut arguments = vec!["padsm".to_owned(), name.into()];
        for (given, value) in &self.flags {
            let Some((flag, arg)) = flags_of(command).find(|(flag, _)| keyword(flag) == keyword(given))
            else {
                let known = Vec::from_iter(flags_of(command).map(|(flag, _)| keyword(flag)));
                let near = known.iter().find(|known| strsim::jaro_winkler(known, given) > 0.85);
                let advice = near
                    .map_or_else(|| format!("use {}", list(&known)), |near| format!("did you mean {near}?"));
                return Err(Error::Invalid(format!("{name} has no keyword {given:?}; {advice}")));
            };
            match (arg.get_action(), value) {
                (ArgAction::SetTrue, FlagValue::Switch(on)) => {
                    arguments.extend(on.then(|| format!("--{flag}")))
                }
                (ArgAction::Append, FlagValue::List(items)) => {
                    arguments.extend(items.iter().map(|item| format!("--{flag}={item}")))
                }
                (_, FlagValue::Switch(on)) => arguments.push(format!("--{flag}={on}")),
                (_, FlagValue::Text(text)) => arguments.push(format!("--{flag}={text}")),
                (_, FlagValue::List(items)) => arguments.push(format!("--{flag}={}", items.join(","))),
            }
        }
        arguments.push("--".into());
        Ok(arguments.into_iter().map(OsString::from).chain(self.files.iter().map(OsString::from)).collect())
    }

    /// Adds the keys of the caller's flowgraph object, if any, to `builder`.
    pub(super) fn start(&self, builder: &mut Builder) {
        self.flowgraph.iter().for_each(|flowgraph| builder.add_all(&flowgraph.builder));
    }

    /// Attaches the caller's channel and selection rule, if any, to `builder`. They override the flags.
    pub(super) fn attach(&self, builder: &mut Builder) -> Result<()> {
        self.channel.iter().try_for_each(|channel| builder.attach_channel(channel))?;
        self.rule.iter().try_for_each(|rule| builder.attach_rule(rule.clone()))
    }
}

impl CallResult {
    fn new(command: &str, report: Report, seeds: Vec<(u64, u64)>, sums: Vec<Value>) -> Self {
        let Report { json, text, data_missing, .. } = report;
        Self { version: PICKLE_VERSION, command: command.into(), json, text, ok: !data_missing, seeds, sums }
    }

    /// Reads a result that this release or an earlier one serialised as JSON.
    ///
    /// # Errors
    /// If the text is damaged, or comes from a later release.
    pub fn from_json(text: &str) -> Result<Self, Error> {
        parse_pickled(text, "result")
    }

    /// Merges results of `ber` or of `curve`, by [`SimulationResult::merge`] or [`CurveResult::merge`].
    ///
    /// # Errors
    /// If the results are of other commands, or are not independent runs of one experiment.
    pub fn merge(results: &[Self]) -> Result<Self, Error> {
        let command = results.first().map_or("ber", |first| &first.command);
        if let Some(index) =
            results.iter().position(|result| result.seeds.is_empty() || result.command != command)
        {
            let other = &results[index].command;
            return Err(Error::Invalid(format!(
                "result {index} is of {other}, which cannot be merged here; merge only results of ber, or \
                 only results of curve from the emulator"
            )));
        }
        let mut report = Report::new();
        let heading = |report: &mut Report, settings: &Row| {
            report.line("Merged", format!("{command} over {} seeds", settings["seeds"]));
            seed_ranges(settings)
        };
        let (seeds, sums) = if command == "ber" {
            let runs = results
                .iter()
                .map(|result| SimulationResult::restore(&result.json, &result.seeds, &result.sums));
            let merged = SimulationResult::merge(&runs.collect::<Result<Vec<_>>>()?)?;
            let seeds = heading(&mut report, &merged.settings);
            report.keys(&merged);
            report.line("Points", ber_table(&merged.points));
            (seeds, merged.points.iter().map(|point| json!(point.counts)).collect())
        } else {
            let runs =
                results.iter().map(|result| CurveResult::restore(&result.json, &result.seeds, &result.sums));
            let merged = CurveResult::merge(&runs.collect::<Result<Vec<_>>>()?)?;
            let seeds = heading(&mut report, &merged.settings);
            report.keys(&merged);
            report.line("Curve", format!("against {}", merged.variable.key));
            for line in merged.points.chunk_by(|a, b| a.family_value == b.family_value) {
                if let Some((family, value)) = merged.family.zip(line[0].family_value.as_ref()) {
                    report.line("Line", family.spell(value));
                }
                report.table(curve_table(line, merged.variable));
            }
            (seeds, merged.points.iter().map(|point| json!(point.totals)).collect())
        };
        report.data_missing = results.iter().any(|result| !result.ok);
        Ok(Self::new(command, report, seeds, sums))
    }
}
