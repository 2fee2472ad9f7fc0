//! The commands of `docs/tutorial.md`, with the output that it shows.

use std::path::Path;
use std::process::Command;

use crate::sandbox::{Run, Sandbox};

#[test]
fn each_command_prints_the_lines_that_the_page_shows() {
    let (sandbox, binary) = (Sandbox::new(), Path::new(env!("CARGO_BIN_EXE_padsm")));
    let path = format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let blocks =
        include_str!("../../docs/tutorial.md").split("```").filter_map(|block| block.strip_prefix("console"));
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(steps.len() > 8);
    for step in steps {
        let mut lines = step.lines();
        let (line, mut shell) = (lines.next().unwrap(), Command::new("sh"));
        shell.args(["-c", line]).current_dir(sandbox.path("")).env("PATH", &path);
        #[cfg(feature = "virtual-radio")]
        shell.env("SOAPY_SDR_PLUGIN_PATH", &*crate::radios::PLUGINS);
        if line.contains("--device") && !cfg!(feature = "virtual-radio") {
            continue;
        }
        let output = Run::from(shell.output().unwrap()).exits(i32::from(step.contains(" 0 of "))).text();
        let mut printed = output.lines();
        assert!(lines.all(|shown| printed.any(|line| line == shown)), "$ {step}\n{output}");
    }
}
