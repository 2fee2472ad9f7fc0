//! The commands of `docs/tutorial.md` and `docs/regression.md`, with the output that they show.

use std::path::Path;
use std::process::Command;

use crate::sandbox::{Run, Sandbox};

#[test]
fn each_command_of_the_tutorial_prints_the_lines_that_it_shows() {
    follow(include_str!("../../docs/tutorial.md"), &Sandbox::new());
}

#[test]
fn the_prototype_page_goes_from_touchstone_files_to_a_gate() {
    let (page, sandbox) = (include_str!("../../docs/regression.md"), Sandbox::new());
    std::os::unix::fs::symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/bench"), sandbox.path("vna"))
        .unwrap();
    follow(page, &sandbox);
    let job = Vec::from_iter(page.lines().filter_map(|line| line.trim().strip_prefix("- run: padsm")));
    assert!(job.len() == 3 && job.iter().all(|step| page.contains(&format!("$ padsm{step}"))));
}

fn follow(page: &str, sandbox: &Sandbox) {
    let binary = Path::new(env!("CARGO_BIN_EXE_padsm"));
    let path = format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
    let blocks = page.split("```").filter_map(|block| block.strip_prefix("console"));
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(steps.len() >= 8);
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
