//! `padsm init`: a shipped flowgraph, as a file to edit.

use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use serde_json::{Value, json};

use crate::cli::{Global, Report};
use crate::files::Output;
use crate::flowgraph::shipped::{FILES, Shipped};
use padsm_common::error::{Result, require};

/// Write out a shipped flowgraph, to run or to edit
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm init --list
  padsm init b210-gpio
  padsm init canyon --output my.toml")]
pub struct Init {
    /// The name of the shipped flowgraph
    #[arg(default_value = "office", value_parser = names())]
    name: &'static Shipped,
    /// Write it here, or to standard output for - [default: its own name, in this folder]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Replace a file that is already there
    #[arg(long)]
    force: bool,
    /// List the flowgraphs, and write nothing
    #[arg(long, conflicts_with_all = ["name", "output", "force"])]
    list: bool,
}

fn names() -> impl TypedValueParser<Value = &'static Shipped> {
    let value =
        |shipped: &Shipped| PossibleValue::new(shipped.name()).alias(shipped.file).help(shipped.summary);
    PossibleValuesParser::new(FILES.iter().map(value))
        .map(|name| Shipped::find(&name).expect("the parser takes only their names"))
}

impl Init {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        Ok(if self.list { list() } else { self.write(global)? })
    }

    fn write(&self, global: &Global) -> Result<Report> {
        let (shipped, mut report) = (self.name, Report::new());
        let path = self.output.as_deref().unwrap_or(Path::new(shipped.file));
        report.beside_data = global.streams_to(path)?;
        require!(
            self.force || report.beside_data || !path.is_file(),
            "{path:?} is already there; give --output another name, or add --force to replace it"
        );
        let mut output = Output::create(path)?;
        output.put(shipped.text.as_bytes())?;
        let path = output.finish(true)?;
        report.line("Flowgraph", format!("{}: {}", shipped.name(), shipped.summary));
        report.line("Output", format!("{path:?}"));
        report.key("name", shipped.name());
        report.key("output", path.to_string_lossy());
        Ok(report)
    }
}

fn list() -> Report {
    let mut report = Report::new();
    let line = |shipped: &Shipped| format!("{:<17}{}\n", shipped.name(), shipped.summary);
    let entry =
        |shipped: &Shipped| json!({"name": shipped.name(), "file": shipped.file, "summary": shipped.summary});
    report.line("Flowgraphs", FILES.iter().map(line).collect::<String>());
    report.key("flowgraphs", Value::from_iter(FILES.iter().map(entry)));
    report
}
