//! `padsm completions`: a script with which a shell completes commands, flags and their values.

use std::path::Path;

use clap::builder::PossibleValuesParser;
use clap::{Arg, Args, CommandFactory, ValueHint};
use clap_complete::Shell;

use crate::cli::key_flags::key_of;
use crate::cli::{Cli, Global, Report};
use crate::files::Output;

/// Completion choices for flags that clap parses as plain text and that do not set a flowgraph key.
const CHOICES: [(&str, &[&str]); 2] = [
    ("datatype", &["cf32_le", "cf64_le", "ci32_le", "ci16_le", "ci8", "cu32_le", "cu16_le", "cu8"]),
    ("simd", &["auto", "avx512", "avx2", "neon", "plain"]),
];

/// Print a script with which a shell completes padsm's commands, flags and values
#[derive(Args)]
#[command(after_help = "\
Save it where your shell looks for completions. The folder may have to be made first.

Examples:
  padsm completions bash > ~/.local/share/bash-completion/completions/padsm
  padsm completions fish > ~/.config/fish/completions/padsm.fish
  padsm completions zsh > ~/.zfunc/_padsm")]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let mut command = Cli::command().mut_args(hint).mut_subcommands(|command| command.mut_args(hint));
        let (mut script, mut report) = (Vec::new(), Report::new());
        clap_complete::generate(self.shell, &mut command, "padsm", &mut script);
        if global.json {
            report.key("script", String::from_utf8_lossy(&script));
        } else {
            Output::create(Path::new("-"))?.put(&script)?;
        }
        Ok(report)
    }
}

/// Sets what the shell offers for an argument's value: its choices, a file name, or nothing.
fn hint(arg: Arg) -> Arg {
    if !arg.get_action().takes_values() || !arg.get_possible_values().is_empty() {
        return arg;
    }
    if let Some((_, choices)) = CHOICES.iter().find(|(flag, _)| arg.get_long() == Some(flag)) {
        return arg.value_parser(PossibleValuesParser::new(*choices));
    }
    if let Some(choices) = key_of(&arg).map(|key| key.syntax.choices()).filter(|choices| !choices.is_empty())
    {
        // Leak the names, because clap needs `'static` strings. The process exits once it has printed the
        // script.
        return arg.value_parser(PossibleValuesParser::new(choices.into_iter().map(|name| &*name.leak())));
    }
    let named = |name| arg.get_value_names().is_some_and(|names| names[0] == name);
    let hint = if named("FOLDER") {
        ValueHint::DirPath
    } else if named("FILE") || named("PATH") || arg.get_value_hint() == ValueHint::AnyPath {
        ValueHint::FilePath
    } else {
        ValueHint::Other
    };
    arg.value_hint(hint)
}
