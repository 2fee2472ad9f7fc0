//! An empty folder to run `padsm` in.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use rand::{Rng, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

/// A temporary working folder. A second folder stands in for the user's configuration, so that no test
/// touches a real key.
pub struct Sandbox(TempDir, TempDir);

/// The exit status and output of a finished command.
pub struct Run {
    pub status: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        Self { status: output.status.code().expect("padsm was not killed"), stdout: output.stdout, stderr }
    }
}

impl Run {
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}", self.stderr);
        self
    }

    /// Checks that standard error holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "{text:?} is not in {:?}", self.stderr);
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).expect("standard output is one JSON object")
    }
}

impl Sandbox {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap(), TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Writes random bytes to the file `in`, and returns them.
    pub fn input(&self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1).fill_bytes(&mut bytes);
        self.write("in", &bytes);
        bytes
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_padsm"));
        command
            .current_dir(self.0.path())
            .env("XDG_CONFIG_HOME", self.1.path())
            .args(arguments.split_whitespace());
        command
    }

    /// A shell command line, with this build of `padsm` first on the path, and a temporary home folder.
    #[cfg(unix)]
    pub fn shell(&self, line: &str) -> Command {
        let folder = std::path::Path::new(env!("CARGO_BIN_EXE_padsm")).parent().unwrap();
        let mut shell = Command::new("sh");
        shell
            .args(["-c", line])
            .current_dir(self.0.path())
            .env("HOME", self.1.path())
            .env("XDG_CONFIG_HOME", self.1.path())
            .env("PATH", format!("{}:{}", folder.display(), std::env::var("PATH").unwrap()));
        shell
    }

    pub fn run(&self, arguments: &str) -> Run {
        self.pipe(arguments, &[])
    }

    pub fn pipe(&self, arguments: &str, stdin: &[u8]) -> Run {
        assert_cmd::Command::from_std(self.command(arguments)).write_stdin(stdin).output().unwrap().into()
    }

    /// Starts a command with pipes on all three streams.
    pub fn start(&self, arguments: &str) -> Child {
        self.command(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }
}

/// Sends Ctrl-C, and waits for the end. Standard input stays open until then.
pub fn interrupt(mut child: Child) -> Run {
    let _stdin = child.stdin.take();
    assert!(
        Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap().success()
    );
    child.wait_with_output().unwrap().into()
}

/// The most memory that a running process has held, in MB.
#[cfg(target_os = "linux")]
pub fn peak_memory(child: &Child) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1000.0
}
