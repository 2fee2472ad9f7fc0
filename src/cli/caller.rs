//! Runs a command for a program in the same process, which gives values that flags cannot hold.

use std::ffi::OsString;

use clap::{CommandFactory, FromArgMatches};

use super::{Cli, Report, interrupt, paths, usage};
use crate::flowgraph::{Attached, Builder, Flowgraph};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};

/// What comes with the flags. On the command line it is empty.
#[derive(Clone, Default)]
pub struct Caller {
    /// In the place of a flowgraph file.
    pub flowgraph: Option<Flowgraph>,
    /// Keys with their names and values, as for [`Builder::attach`].
    pub attached: Vec<(&'static str, String, Attached)>,
}

impl Caller {
    /// Adds what comes before a file.
    pub(super) fn start(&self, builder: &mut Builder) {
        self.flowgraph.iter().for_each(|flowgraph| builder.add_all(&flowgraph.builder));
    }

    /// Adds what comes after the flags.
    pub(super) fn attach(&self, builder: &mut Builder) -> Result<()> {
        self.attached.iter().try_for_each(|(key, name, value)| builder.attach(key, name, value.clone()))
    }

    /// The flags of a command, by which its arguments are spelled.
    pub fn command(name: &str) -> Result<clap::Command> {
        let mut padsm = Cli::command();
        padsm.build();
        let names = crate::text::list(padsm.get_subcommands().map(clap::Command::get_name));
        let unknown = || Error::Invalid(format!("there is no command {name:?}; use {names}"));
        padsm.find_subcommand(name).cloned().ok_or_else(unknown)
    }

    /// Runs the command as far as its report. It shows no progress, and `cancel` takes the place of Ctrl-C.
    pub fn run(self, command: &str, arguments: Vec<OsString>, cancel: &Cancel) -> Result<Report> {
        let mut padsm = Cli::command();
        let takes_flowgraph = padsm
            .find_subcommand(command)
            .is_some_and(|command| command.get_positionals().any(|arg| arg.get_id() == "flowgraph"));
        require!(takes_flowgraph || self.flowgraph.is_none(), "{command} takes no flowgraph; leave it out");
        // The lines after the first paragraph are about using a shell.
        let refusal = |error: clap::Error| {
            let text = error.to_string();
            let paragraphs = text
                .split("\n\n")
                .take_while(|text| !text.starts_with("Usage") && !text.starts_with("For more"));
            let words = Vec::from_iter(
                paragraphs.flat_map(str::split_whitespace).skip_while(|word| *word == "error:"),
            );
            Error::Invalid(words.join(" "))
        };
        let arguments = ["padsm", command].into_iter().map(OsString::from).chain(arguments);
        let matches = padsm.try_get_matches_from_mut(arguments).map_err(refusal)?;
        let Cli { command, mut global } = Cli::from_arg_matches(&matches).map_err(refusal)?;
        (global.usage, global.caller) = (usage::Usage::of(&matches), self);
        let _guard = paths::guard(&padsm, &matches)?;
        let report = interrupt::lend(cancel, || command.run(&global));
        report
            .map_err(|error| error.downcast().unwrap_or_else(|other| Error::Unfinished(format!("{other:#}"))))
    }
}
