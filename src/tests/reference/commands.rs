//! `docs/reference/commands.md`, from the command-line parser.

use std::fmt::Write;

use clap::{Arg, Command};

use super::{cell, check_page};
use crate::text::list;

/// The groups of flags that many commands share. The page lists each group once.
const SHARED: [&str; 4] = ["Options of every command", "Set-up", "Radio", "Sweep files of other programs"];

const INTRODUCTION: &str = "\
Every command with its flags, as `padsm COMMAND --help` shows them. [The keys](keys.md) and [the JSON keys](json.md) have
pages of their own.

| exit status | meaning |
|---|---|
| 0 | done |
| 1 | the command ran, but data is missing, a limit was passed, or a device failed |
| 2 | bad usage or bad input |
";

fn row(arg: &Arg) -> String {
    let takes_value = arg.get_action().takes_values();
    let value =
        arg.get_value_names().map_or(arg.get_id().as_str().to_uppercase(), |names| names[0].to_string());
    let name = match arg.get_long() {
        Some(long) if takes_value => format!("--{long} {value}"),
        Some(long) => format!("--{long}"),
        None => value,
    };
    let mut help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    if takes_value {
        let choices = list(arg.get_possible_values().iter().map(|value| value.get_name()));
        help.extend((!choices.is_empty()).then(|| format!(" [one of {choices}]")));
        help.extend(
            arg.get_default_values().first().map(|value| format!(" [default: {}]", value.to_string_lossy())),
        );
    }
    format!("| `{}` | {} |\n", cell(&name), cell(&help))
}

fn table(rows: &[String]) -> String {
    if rows.is_empty() {
        String::new()
    } else {
        format!("\n| argument | meaning |\n|---|---|\n{}", rows.concat())
    }
}

fn shown(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|arg| !arg.is_hide_set() && arg.get_id() != "help")
}

#[test]
fn the_command_reference_is_up_to_date() -> std::fmt::Result {
    let mut padsm = crate::cli::parser();
    padsm.build();
    let commands = Vec::from_iter(padsm.get_subcommands().filter(|command| command.get_name() != "help"));
    let mut page = INTRODUCTION.to_owned();
    let is_shared = |arg: &Arg| arg.get_help_heading().is_some_and(|heading| SHARED.contains(&heading));
    for command in &commands {
        writeln!(page, "\n## {}\n\n{}.", command.get_name(), command.get_about().unwrap_or_default())?;
        page += &table(&Vec::from_iter(shown(command).filter(|arg| !is_shared(arg)).map(row)));
        let shared = shown(command).filter(|arg| is_shared(arg) && !arg.is_global_set());
        let shared =
            list(shared.map(|arg| arg.get_long().map_or("`FLOWGRAPH`".into(), |long| format!("`--{long}`"))));
        if !shared.is_empty() {
            writeln!(page, "\n[Shared flags](#shared-flags): {shared}.")?;
        }
        let after = command.get_after_help().unwrap_or_default().to_string();
        let (notes, examples) = after.split_once("Examples:\n").unwrap_or((&after, ""));
        let examples = String::from_iter(examples.lines().map(|line| format!("{}\n", line.trim())));
        write!(page, "\n{notes}```sh\n{examples}```\n")?;
    }
    page += "\n## Shared flags\n";
    for heading in SHARED {
        let mut rows = Vec::new();
        let args = commands.iter().flat_map(|command| shown(command));
        for row in args.filter(|arg| arg.get_help_heading() == Some(heading)).map(row) {
            rows.extend((!rows.contains(&row)).then_some(row));
        }
        write!(page, "\n### {heading}\n{}", table(&rows))?;
    }
    check_page("commands.md", "Commands", &page);
    Ok(())
}
