//! Tests that an output gets its final name only when it is complete, whether or not a file of that name
//! exists.

use std::io::Write;
use std::process::Child;
use std::time::Duration;

use crate::sandbox::{Sandbox, interrupt};

/// Waits until a running command has written something to `name`.
fn await_bytes(sandbox: &Sandbox, name: &str) {
    let has_bytes = |_| {
        std::thread::sleep(Duration::from_millis(10));
        sandbox.path(name).metadata().is_ok_and(|file| file.len() > 0)
    };
    assert!((0..12_000).any(has_bytes), "{name} is not among {:?}", sandbox.names());
}

/// Starts a command, and gives it `bytes` on a pipe that stays open.
fn start_with(sandbox: &Sandbox, command: &str, bytes: &[u8]) -> Child {
    let mut child = sandbox.start(command);
    child.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    child
}

#[test]
fn a_payload_with_gaps_is_partial_and_the_log_plot_and_recording_of_its_run_are_not() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(30_000);
    sandbox.write("keep", "precious");
    let outputs = "--output keep --frame-log log --plot plot.svg";
    let run = sandbox.run(&format!("link --input in --no-arq --power-dbm -28 {outputs}"));
    run.exits(1).says("\"keep.partial\"");
    assert_eq!(sandbox.names(), ["in", "keep", "keep.partial", "log", "plot.svg"]);
    assert_eq!((sandbox.read("keep"), sandbox.read("keep.partial").len()), (b"precious".into(), 30_000));

    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    let samples = sandbox.read("heard.sigmf-data");
    sandbox.write("heard.sigmf-data", &samples[..samples.len() / 32 * 16]);
    for name in ["keep", "free"] {
        sandbox.run(&format!("rx --replay heard --output {name} --record copy")).exits(1).says(".partial");
        assert!(sandbox.read(&format!("{name}.partial")).starts_with(&input[..13_500]));
    }
    assert!(sandbox.read("keep") == b"precious" && !sandbox.path("free").exists());
    assert!(sandbox.path("copy.sigmf-meta").exists());
    sandbox.run("link --input keep.partial --output keep").exits(2).says("would overwrite the input");
}

#[test]
fn ctrl_c_leaves_every_output_of_a_run_with_an_end_partial() {
    let inputs = Sandbox::new();
    let bytes = inputs.input(200_000);
    inputs.run("tx --input in --record sent").exits(0);
    let samples = inputs.read("sent.sigmf-data");
    let pictures = "--frame-log log --plot plot.svg --screenshot view.svg";
    for (command, stdin, first, count) in [
        (format!("link --input - --output out {pictures}"), &bytes[..], "out.partial", 4),
        (format!("link --no-arq --input - --output out {pictures}"), &bytes, "out.partial", 4),
        ("tx --input - --record out".into(), &bytes, "out.partial.sigmf-data", 3),
        (
            format!("rx --replay - --datatype cf32 --record out {pictures}"),
            &samples,
            "out.partial.sigmf-data",
            5,
        ),
        (
            "curve --vary power=-40,0 --frames 1e9 --output o.json --plot o.svg".into(),
            &[],
            "o.json.partial",
            2,
        ),
        (
            "sweep --count 1e9 --output out --plot plot.svg --screenshot view.svg".into(),
            &[],
            "out.partial",
            3,
        ),
    ] {
        let sandbox = Sandbox::new();
        let child = start_with(&sandbox, &command, stdin);
        await_bytes(&sandbox, first);
        interrupt(child).exits(1).says("did not produce a complete result");
        let names = sandbox.names();
        assert!(names.len() == count && names.iter().all(|name| name.contains(".partial")), "{names:?}");
    }
}

#[test]
fn ctrl_c_finishes_a_run_with_no_end_of_its_own() {
    for (command, first, names) in [
        ("sweep --continuous --output out --screenshot view.svg", "out.partial", &["out", "view.svg"][..]),
        ("link --frames 0 --frame-log log --plot plot.svg", "log.partial", &["log", "plot.svg"]),
        ("tx --frames 0 --record a", "a.partial.sigmf-data", &["a.sigmf-data", "a.sigmf-meta", "a.taps"]),
    ] {
        let sandbox = Sandbox::new();
        let child = sandbox.start(command);
        await_bytes(&sandbox, first);
        interrupt(child).exits(0);
        assert_eq!(sandbox.names(), names);
    }
}

#[test]
fn killed_runs_leave_nothing_hidden_and_do_not_pile_up() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(200_000);
    for name in ["out.partial", "out.partial.new", "out.partial.new"] {
        let mut child = start_with(&sandbox, "link --no-arq --input - --output out", &input);
        await_bytes(&sandbox, name);
        sandbox.run("link --input in --output out").exits(2).says("already writing");
        child.kill().and_then(|()| child.wait()).unwrap();
    }
    assert_eq!(sandbox.names(), ["in", "out.partial", "out.partial.new"]);
    sandbox.run("link --input in --output out").exits(0);
    assert_eq!(sandbox.names(), ["in", "out", "out.partial"]);
}

#[test]
fn a_failed_sweep_and_a_forgotten_append_leave_the_good_file() {
    let sandbox = Sandbox::new();
    sandbox.run("sweep --position 2 --output survey.csv --plot plot.svg").exits(0);
    let good = ["survey.csv", "plot.svg"].map(|name| sandbox.read(name));
    for place in ["--position 7", ""] {
        sandbox.run(&format!("sweep {place} --output survey.csv")).exits(2).says("--append").says("--force");
    }
    for flag in ["--append", "--force"] {
        let failing =
            format!("sweep --position 7 --power-dbm -90 {flag} --output survey.csv --plot plot.svg");
        sandbox.run(&failing).exits(1).says("survey.csv.partial");
    }
    assert!(good == ["survey.csv", "plot.svg"].map(|name| sandbox.read(name)));
    sandbox.run("sweep --force --output survey.csv").exits(0);
    assert!(!String::from_utf8(sandbox.read("survey.csv")).unwrap().contains("x_m"));
    // A sweep file with only one position is not a survey, so it is overwritten like any other output.
    sandbox.run("sweep --output survey.csv").exits(0);
}

#[test]
fn figures_name_files_without_their_folders() {
    let sandbox = Sandbox::new();
    let folder = sandbox.path("private-folder");
    ["a", "b"].iter().for_each(|name| std::fs::create_dir_all(folder.join(name)).unwrap());
    let folder = folder.to_str().unwrap();
    sandbox.run(&format!("sound --output {folder}/channel.csv")).exits(0);
    sandbox.write("private-folder/bench.toml", "[channel]\nmeasured = \"channel.csv\"");
    let saves = format!("--output {folder}/a/c.csv --output {folder}/b/c.json --output c.csv");
    for command in [
        format!("curve {folder}/bench.toml --vary power=-30 --frames 4 {saves} --plot"),
        format!("ber --measured {folder}/channel.csv --power-dbm 0 --trials 100 --plot"),
        format!("plot {folder}/a/c.csv {folder}/b/c.json --output"),
        "plot c.csv --output".into(),
    ] {
        for picture in ["figure.svg", "figure.png"] {
            sandbox.run(&format!("{command} {picture}")).exits(0);
            let text = String::from_utf8_lossy(&sandbox.read(picture)).into_owned();
            assert!(text.contains("channel.csv") && !text.contains("private-folder"), "{command} {picture}");
        }
    }
}
