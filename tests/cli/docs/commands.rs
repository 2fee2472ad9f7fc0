//! The commands in the pages' code blocks.
//!
//! A `console` block is run: each page in an empty folder, with `~/padsm` as the source folder. The lines under a
//! command have to appear in its output, in order, and `...` matches the rest of a line. A command has to succeed,
//! unless `echo $?` follows it. An `sh` block needs hardware, root or much time, so its `padsm` commands are only parsed.

use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;
use std::{fs, thread};

use super::{ROOT, code_blocks, pages};
use crate::sandbox::{Run, Sandbox, interrupt};

#[test]
fn each_console_command_prints_the_lines_that_its_page_shows() {
    let (mut count, mut failed) = (0, Vec::new());
    for (path, page) in pages() {
        match thread::spawn(move || follow(&page)).join() {
            Ok(commands) => count += commands,
            Err(_) => failed.push(path),
        }
    }
    assert!(failed.is_empty() && count > 50, "{count} commands ran, and these pages failed: {failed:#?}");
}

#[test]
fn the_parser_accepts_each_command_that_is_not_run() {
    let (sandbox, mut count) = (Sandbox::new(), 0);
    for (path, page) in pages() {
        let scripts = String::from_iter(code_blocks(&page, "sh")).replace("\\\n", "");
        for line in scripts.lines().filter(|line| line.starts_with("padsm ")) {
            // Without its `$`, a variable stands for its value. `--help` ends the run once the flags before it are parsed.
            let command = line.split(['#', '&', '|', '<', '>', ';']).next().unwrap().replace('$', "");
            let run = Run::from(sandbox.shell(&format!("{command} --help")).output().unwrap());
            assert_eq!(run.status, 0, "{}: {line}\n{}", path.display(), run.stderr);
            count += 1;
        }
    }
    assert!(count > 30, "{count}");
}

#[test]
fn the_ci_workflow_has_only_commands_that_its_page_runs() {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/regression.md")).unwrap();
    let steps = Vec::from_iter(page.lines().filter_map(|line| line.trim().strip_prefix("- run: padsm")));
    assert!(steps.len() == 3 && steps.iter().all(|step| page.contains(&format!("$ padsm{step}\n"))));
}

/// Runs a page's `console` blocks, and returns the number of commands.
fn follow(page: &str) -> usize {
    let blocks = String::from_iter(code_blocks(page, "console"));
    let blocks = format!("\n{blocks}").replace("\\\n", "");
    // The Python tests run the commands that start with `python`.
    let steps = Vec::from_iter(blocks.split("\n$ ").skip(1).filter(|step| !step.starts_with("python ")));
    if !cfg!(feature = "virtual-radio") && blocks.contains("--device") {
        return 0;
    }
    let mut terminal = Terminal::new();
    for (index, step) in steps.iter().enumerate().filter(|(_, step)| !step.starts_with("echo $?")) {
        let mut lines = step.lines();
        let Some(run) = terminal.enter(lines.next().unwrap()) else { continue };
        let echoed = steps.get(index + 1).and_then(|next| next.strip_prefix("echo $?"));
        let (status, output) = (echoed.map_or(0, |shown| shown.trim().parse().unwrap()), run.text());
        let mut printed = output.lines();
        let agrees = lines.all(|shown| {
            printed
                .any(|line| shown.strip_suffix("...").map_or(line == shown, |start| line.starts_with(start)))
        });
        assert!(
            agrees && run.status == status,
            "$ {step}\nexits with {}:\n{output}{}",
            run.status,
            run.stderr
        );
    }
    steps.len()
}

/// A reader's terminal, with room for one job in the background.
struct Terminal {
    sandbox: Sandbox,
    job: Option<Child>,
}

impl Terminal {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        assert!(sandbox.shell(r#"ln -s "$0" ~/padsm"#).arg(ROOT).status().unwrap().success());
        Self { sandbox, job: None }
    }

    /// Runs a command line. A line that starts a job in the background has no result yet.
    fn enter(&mut self, line: &str) -> Option<Run> {
        if let Some(command) = line.strip_suffix('&') {
            self.start_radio(command);
            return None;
        }
        Some(match line {
            "wait" => self.job.take().unwrap().wait_with_output().unwrap().into(),
            "kill $!" => interrupt(self.job.take().unwrap()),
            _ => self.sandbox.shell(line).output().unwrap().into(),
        })
    }

    /// Starts a command on a virtual radio in the folder `air`. Waits until that radio is on the air, as it would be by
    /// the time that a reader has typed the next command.
    fn start_radio(&mut self, command: &str) {
        let mut shell = self.sandbox.shell(&format!("exec {command}"));
        let job = self.job.insert(shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let air = || fs::read_dir(self.sandbox.path("air")).into_iter().flatten().flatten();
        let is_stream = |path: &Path| path.extension().is_some_and(|end| end == "rx" || end == "tx");
        while !air().any(|entry| is_stream(&entry.path())) && job.try_wait().unwrap().is_none() {
            thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if let Some(job) = &mut self.job {
            let _ = job.kill().and_then(|()| job.wait());
        }
    }
}
