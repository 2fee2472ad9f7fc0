//! The commands. Their results go to `padsm/_commands.py` as JSON.

use std::ffi::OsString;
use std::path::PathBuf;

use padsm::bindings;
use padsm::jobs::Cancel;
use pyo3::prelude::*;

use crate::arrays::Any;
use crate::flowgraph::Flowgraph;
use crate::{values, work};

/// Runs a command.
#[pyfunction]
pub fn run(
    py: Python,
    command: &str,
    flowgraph: Option<PyRef<Flowgraph>>,
    files: Vec<PathBuf>,
    flags: &Any,
) -> PyResult<String> {
    let cancel = Cancel::new();
    let (flowgraph, flags) =
        (flowgraph.map(|given| given.with_rule(py, &cancel)).transpose()?, values::table(flags, &cancel)?);
    let files = files.into_iter().map(PathBuf::into_os_string).collect();
    work::long(py, &cancel, || Ok(bindings::run(command, flowgraph, files, &flags, &cancel)?.to_json()))
}

/// Merges what `run` gave.
#[pyfunction]
pub fn merge(py: Python, results: Vec<String>) -> PyResult<String> {
    work::brief(py, || Ok(bindings::merge(&results)?.to_json()))
}

/// A line for each keyword of a command.
#[pyfunction]
pub fn flags_help(command: &str) -> String {
    bindings::flags_help(command).unwrap_or_default()
}

/// The whole of the `padsm` command. It gives the exit status.
#[pyfunction]
pub fn command_line(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| bindings::run_arguments(arguments))
}
