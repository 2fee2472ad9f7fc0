//! The command line. The commands are in [`commands`]; the rest of this folder is what they share.

mod call;
mod cell;
mod channel_file;
mod commands;
mod device;
mod interrupt;
mod key_flags;
mod monitor;
mod packets;
mod paths;
mod pictures;
mod progress;
mod reception;
mod replay;
mod report;
mod settings;
mod terminal;
mod transfer;
mod usage;
mod values;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;

use clap::{Args, CommandFactory, FromArgMatches, Parser};

use crate::files;
pub use call::{Call, CallResult, FlagValue};
use commands::Command;
use padsm_common::error::{Error, Result, require};
use padsm_phy::simd::Backend;
pub use report::Report;

const LOG_VARIABLE: &str = "PADSM_LOG";

/// A transceiver for pinching-antenna differential spatial modulation
#[derive(Parser)]
#[command(
    name = "padsm",
    version,
    after_help = "\
Examples:
  padsm link
  padsm link --help

Exit status: 0 done; 1 ran but data is missing, a limit was passed, or a device failed; 2 bad usage or bad input."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct Global {
    /// Print one JSON object on standard output
    #[arg(long, global = true)]
    json: bool,
    /// Log more on standard error, such as each frame
    #[arg(short, long, global = true)]
    verbose: bool,
    /// Force an instruction set: avx512, avx2, neon or plain
    #[arg(long, global = true, env = "PADSM_SIMD", default_value = "auto", value_name = "NAME")]
    simd: Backend,
    #[arg(skip)]
    usage: usage::Usage,
    #[arg(skip)]
    caller: Call,
}

impl Global {
    /// Whether `--output` is standard output. Fails if `--json` needs standard output too.
    fn streams_to(&self, output: &Path) -> Result<bool> {
        let streams = files::is_standard_output(output);
        require!(
            !(streams && self.json),
            "only one of --json and --output can use standard output; give --output a file"
        );
        Ok(streams)
    }
}

/// Runs the `padsm` program, and returns its exit status. The first argument is the program's name.
///
/// This takes over the process' signals and its log, so call it only from a program's own `main`.
pub fn main(arguments: Vec<OsString>) -> u8 {
    interrupt::handle_file_signals();
    interrupt::leave(match run(arguments) {
        Ok(status) => status,
        Err(error) => {
            // If standard error is closed too, ignore the failure: the exit status still reports the error.
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            if matches!(error.downcast_ref(), Some(Error::Invalid(_))) { 2 } else { 1 }
        }
    })
}

/// Returns the clap parser, with each command's help limited to the flags that can affect that command.
pub fn parser() -> clap::Command {
    Cli::command().mut_subcommands(usage::hide_unused)
}

fn run(arguments: Vec<OsString>) -> anyhow::Result<u8> {
    start_logging();
    let mut padsm = parser();
    match padsm.try_get_matches_from_mut(arguments) {
        Ok(matches) => {
            let Cli { command, mut global } = Cli::from_arg_matches(&matches)?;
            if !global.verbose && std::env::var_os(LOG_VARIABLE).is_none() {
                log::set_max_level(log::LevelFilter::Warn);
            }
            global.usage = usage::Usage::of(&matches);
            let _guard = paths::guard(&padsm, &matches)?;
            command.run(&global)?.print(global.json)
        }
        Err(refusal) if refusal.use_stderr() => refusal.exit(),
        Err(help) => {
            help.print()
                .and_then(|()| std::io::stdout().flush())
                .map_err(files::Output::failure("-".as_ref()))?;
            Ok(0)
        }
    }
}

/// Runs a command without printing its report.
#[cfg(all(any(test, fuzzing), feature = "virtual-radio"))]
pub fn run_unprinted(arguments: &[&str]) -> anyhow::Result<()> {
    let Cli { command, global } = Cli::try_parse_from(["padsm"].iter().chain(arguments))?;
    command.run(&global).map(drop)
}

/// Sends the log to standard error, with `warning:` before each warning.
fn start_logging() {
    // Ignore a failure to install the logger: a program that embeds the command may already have one.
    _ = env_logger::Builder::from_env(env_logger::Env::new().filter_or(LOG_VARIABLE, "info"))
        .format(|out, record| match record.level() {
            log::Level::Warn => writeln!(out, "warning: {}", record.args()),
            _ => writeln!(out, "{}", record.args()),
        })
        .target(env_logger::Target::Pipe(Box::new(terminal::Log)))
        .try_init();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_help_has_an_example_and_every_example_parses() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let (name, help) = (command.get_name(), command.get_after_help().unwrap_or_default().to_string());
            let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  padsm ")).collect();
            assert!(examples.iter().any(|line| line.split_whitespace().nth(1) == Some(name)), "{name}");
            for example in examples {
                let words = example.split_whitespace().take_while(|word| *word != ">");
                if let Err(error) = Cli::try_parse_from(words) {
                    panic!("{example}: {error}");
                }
            }
        }
    }
}
