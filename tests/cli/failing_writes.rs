//! Tests every output of every command that needs no radio, when that output cannot be written.
#![cfg(target_os = "linux")]

use std::fs::File;
use std::process::{Command, Stdio};

use crate::sandbox::{Run, Sandbox};

/// Each entry is a command line that ends with an output flag, and the file name to give that flag.
const WRITERS: [(&str, &str); 20] = [
    ("link --input in --output", "out"),
    ("link --no-arq --input in --output", "out"),
    ("link --frames 30 --frame-log", "out"),
    ("link --frames 3 --plot", "out.svg"),
    ("link --frames 3 --screenshot", "out.svg"),
    ("link --input in --set channel.moving=true --set channel.speed=1 --track", "out.svg"),
    ("tx --input in --record", "out"),
    ("emulate --replay sent --record", "out"),
    ("rx --replay heard --output", "out"),
    ("rx --replay heard --record", "out"),
    ("rx --replay heard --plot", "out.png"),
    ("sweep --output", "out.csv"),
    ("sweep --plot", "out.svg"),
    ("plot spectrum --output", "out.svg"),
    ("init canyon --force --output", "out"),
    ("ber --snr-db 0:1:9 --trials 100 --output", "out.csv"),
    ("ber --snr-db 0:1:9 --trials 100 --output", "out.json"),
    ("ber --snr-db 0 --trials 100 --plot", "out.svg"),
    ("theory --snr-db 0:1:30 --output", "out.csv"),
    ("theory --snr-db 10 --plot", "out.png"),
];
const EARLIER: [&str; 8] =
    ["out", "out.csv", "out.json", "out.png", "out.svg", "out.sigmf-meta", "out.sigmf-data", "out.taps"];

/// Returns a sandbox with the commands' inputs, and an existing file under each name that they write.
fn prepared() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.input(5000);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    sandbox.run("sweep --output sweep.csv").exits(0);
    EARLIER.iter().for_each(|name| sandbox.write(name, name));
    sandbox
}

#[track_caller]
fn assert_refused(command: &str, run: &Run, status: i32, words: [&str; 2]) {
    let explained = words.iter().all(|words| run.stderr.contains(words)) && !run.stderr.contains("panicked");
    assert!(run.status == status && explained, "{command}: status {}, {}", run.status, run.stderr);
}

/// A file size limit stands in for a full disk, because a test cannot mount one.
#[test]
fn a_write_that_fails_at_once_or_part_way_leaves_the_earlier_files_and_no_broken_one() {
    let sandbox = prepared();
    let names = sandbox.names();
    for ((command, name), blocks) in WRITERS.iter().flat_map(|writer| [(writer, 0), (writer, 1)]) {
        let script = format!("ulimit -f {blocks} && exec \"$0\" {command} {name}");
        let mut shell = Command::new("sh");
        shell.current_dir(sandbox.path("")).args(["-c", &script, env!("CARGO_BIN_EXE_padsm")]);
        assert_refused(command, &shell.output().unwrap().into(), 1, ["cannot write", "ulimit -f"]);
        // The points that an aborted simulation had finished are kept in a `.partial` file beside the earlier
        // result.
        let points = format!("{name}.partial");
        if command.starts_with("ber") && sandbox.path(&points).exists() {
            sandbox.run(&format!("plot {points} --output points.svg")).exits(0);
            std::fs::remove_file(sandbox.path("points.svg")).unwrap();
            std::fs::remove_file(sandbox.path(&points)).unwrap();
        }
        assert_eq!(sandbox.names(), names, "{command}");
        assert!(EARLIER.iter().all(|name| sandbox.read(name) == name.as_bytes()), "{command}");
    }
}

#[test]
fn a_path_that_cannot_be_written_is_refused() {
    let sandbox = prepared();
    for (command, name) in WRITERS {
        for (folder, advice) in [("missing", "make its folder"), ("in", "choose a path")] {
            assert_refused(command, &sandbox.run(&format!("{command} {folder}/{name}")), 2, [name, advice]);
        }
    }
    assert_refused("reproduce", &sandbox.run("reproduce --quick --output in/out"), 2, ["in/out", "folder"]);
}

#[test]
fn standard_output_may_be_full_or_closed() {
    let sandbox = prepared();
    for command in [
        "--help",
        "link --frames 1",
        "link --frames 1 --json",
        "link --frames 1 --frame-log -",
        "link --input /dev/zero --output -",
        "link --no-arq --input /dev/zero --output -",
        "rx --replay heard --output -",
        "sweep --continuous --output -",
        "select sweep.csv",
        "check",
        "init --output -",
        "completions bash",
        "ber --snr-db 0 --trials 100",
        "theory --snr-db 10",
    ] {
        let (full, closed) = (File::create("/dev/full").unwrap(), std::io::pipe().unwrap().1);
        for (stdout, advice) in [(Stdio::from(full), "free some space"), (closed.into(), "has ended")] {
            let run = sandbox.command(command).stdout(stdout).output().unwrap().into();
            assert_refused(command, &run, 1, ["cannot write to standard output", advice]);
        }
    }
}
