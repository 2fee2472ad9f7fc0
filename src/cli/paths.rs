//! Registers every path on the command line with the overwrite [`Guard`], before the command starts.

use std::path::{Path, PathBuf};

use clap::{Arg, ArgMatches, Command};

use crate::files::{Guard, is_standard_output};
use crate::recording::Name;
use padsm_common::error::Result;

/// The flags whose path is a file to read. Positional paths are inputs too, and every other path is an
/// output.
const INPUTS: [&str; 6] = ["key", "input", "replay", "taps-from", "measured", "flowgraph"];

fn is_input(argument: &Arg) -> bool {
    argument.get_long().is_none_or(|flag| INPUTS.contains(&flag))
}

/// Refuses an output of the chosen subcommand that is also one of its inputs, or another output.
pub fn guard(padsm: &Command, matches: &ArgMatches) -> Result<Guard> {
    let (name, matches) = matches.subcommand().expect("clap requires a command");
    let arguments = padsm.find_subcommand(name).into_iter().flat_map(Command::get_arguments);
    let paths = arguments.flat_map(|argument| {
        let values = matches.try_get_many::<PathBuf>(argument.get_id().as_str()).ok().flatten();
        values.into_iter().flatten().map(move |path| (argument, path))
    });
    let (inputs, outputs): (Vec<_>, Vec<_>) = paths.partition(|(argument, _)| is_input(argument));
    // Skip an input path that does not exist, because it may be a recording's name without its extension. A
    // recording's files are registered when they are opened.
    let inputs = inputs.iter().map(|(_, path)| path).filter(|path| path.exists() || **path == Path::new("-"));
    let guard = Guard::enter(inputs)?;
    guard.reserve("standard output", Path::new("-"))?;
    for (argument, path) in outputs.into_iter().filter(|(_, path)| !is_standard_output(path)) {
        let flag = argument.get_long().unwrap_or_default();
        let files = if flag == "record" { Name::new(path).files().into() } else { vec![path.clone()] };
        files.iter().try_for_each(|file| guard.reserve(&format!("--{flag} {file:?}"), file))?;
    }
    Ok(guard)
}
