//! Runs padsm's commands for Python. Results go to `padsm/_commands.py` as JSON, which is also what a pickle
//! holds.

use std::ffi::OsString;
use std::path::PathBuf;

use padsm::command::{Call, CallResult};
use padsm::jobs::Cancel;
use pyo3::prelude::*;

use crate::arrays::Any;
use crate::flowgraph::Flowgraph;
use crate::values::Keywords;
use crate::work;

/// Runs a command.
#[pyfunction]
pub fn run(
    py: Python,
    command: &str,
    flowgraph: Option<PyRef<Flowgraph>>,
    files: Vec<PathBuf>,
    flags: &Any,
) -> PyResult<String> {
    let (cancel, keywords, mut call) = (Cancel::new(), Keywords::read(flags)?, Call::default());
    call.flowgraph = flowgraph.map(|given| given.with_rule(py, &cancel)).transpose()?;
    call.rule = keywords.rule.map(|function| crate::values::rule(function.bind(py), &cancel)).transpose()?;
    (call.files, call.flags, call.channel) = (files, keywords.values, keywords.channel);
    work::long(py, &cancel, || Ok(serde_json::json!(call.run(command, &cancel)?).to_string()))
}

/// Merges JSON results that `run` returned.
#[pyfunction]
pub fn merge(py: Python, results: Vec<String>) -> PyResult<String> {
    work::brief(py, || {
        let results =
            results.iter().map(|text| CallResult::from_json(text)).collect::<Result<Vec<_>, _>>()?;
        Ok(serde_json::json!(CallResult::merge(&results)?).to_string())
    })
}

/// Returns the help for a command's keywords, one line each.
#[pyfunction]
pub fn flags_help(command: &str) -> String {
    Call::help(command).unwrap_or_default()
}

/// Runs the `padsm` command line with these arguments, and returns its exit status.
#[pyfunction]
pub fn command_line(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| padsm::command::main(arguments))
}
