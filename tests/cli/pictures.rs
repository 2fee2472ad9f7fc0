//! Plots, and the live view.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::sandbox::Sandbox;

#[test]
fn every_picture_is_drawn_with_its_units() {
    let sandbox = Sandbox::new();
    sandbox.run("tx --frames 3 --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    for (command, labels) in [
        ("sweep --count 3 --offset-db -34 --plot", ["RSSI (dBm)", "Time (s)"]),
        ("plot spectrum --output", ["(MHz)", "after the switch"]),
        ("plot waveform --output", ["(µs)", "Tap schedule"]),
        ("link --frames 3 --plot", ["Quadrature", "8-PSK"]),
        ("rx --replay heard --plot", ["Quadrature", "8-PSK"]),
    ] {
        sandbox.run(&format!("{command} a.svg")).exits(0);
        let svg = String::from_utf8(sandbox.read("a.svg")).unwrap();
        assert!(labels.iter().all(|label| svg.contains(label)), "{command}");
        sandbox.run(&format!("{command} a.png")).exits(0);
        assert!(sandbox.read("a.png").starts_with(b"\x89PNG"));
        sandbox.run(&format!("{command} a.jpg")).exits(2).says(".svg, .png or .pdf");
    }
}

#[test]
fn a_saved_sweep_is_drawn_by_tap() {
    let sandbox = Sandbox::new();
    sandbox.run("sweep --count 2 --output sweep.csv").exits(0);
    sandbox.run("plot sweep.csv --output a.svg").exits(0);
    let svg = String::from_utf8(sandbox.read("a.svg")).unwrap();
    assert!(["RSSI by tap", "RSSI (dBFS)", "mean of 2 sweeps"].iter().all(|label| svg.contains(label)));
    sandbox.write("users.csv", "tap,rssi_db,user\n0,-50,1\n0,-70,2\n");
    sandbox.run("plot users.csv --output b.svg").exits(2).says("several users");
}

#[test]
fn a_picture_never_replaces_an_input_or_another_output() {
    let sandbox = Sandbox::new();
    sandbox.write("a.svg", "precious");
    for arguments in [
        "link --input a.svg --screenshot a.svg",
        "link --frame-log a.svg --plot a.svg",
        "link --plot a.svg --screenshot a.svg",
        "link --input - --track a.svg --screenshot a.svg",
        "rx --replay a.svg --datatype ci8 --screenshot a.svg",
        "sweep --output a.svg --plot a.svg",
        "sweep --plot a.svg --screenshot a.svg",
    ] {
        sandbox.run(arguments).exits(2).says("would overwrite");
    }
    assert_eq!((sandbox.read("a.svg"), sandbox.names().len()), (b"precious".to_vec(), 1));
}

#[test]
fn without_a_terminal_the_monitor_gives_way_and_can_still_be_saved() {
    let sandbox = Sandbox::new();
    let run = sandbox
        .run("link --frames 5 --monitor --screenshot view.svg --json")
        .exits(0)
        .says("needs a terminal");
    assert!(!run.stderr.contains('\x1b') && run.json()["frames_ok"] == 5);
    assert!(String::from_utf8(sandbox.read("view.svg")).unwrap().contains("<circle"));
    // The SVG has one element per character, so join them to recover the text.
    let svg = String::from_utf8(sandbox.read("view.svg")).unwrap();
    let letter = |rest: &str| char::from_u32(rest.split_once(';')?.0.parse().ok()?);
    let letters: String = svg.split(">&#").filter_map(letter).collect();
    assert!(letters.contains("RawBER0Overflows"), "{letters}");
}

/// Runs a command on a pseudo-terminal, types `keys` once it shows `cue`, and gives all that it
/// printed followed by the terminal's modes.
#[cfg(target_os = "linux")]
fn on_terminal(arguments: &str, cue: &str, keys: &str) -> String {
    let script = format!("stty rows 24 cols 80; \"$PADSM\" {arguments}; echo status $?; stty -a");
    let mut child = Command::new("script")
        .args(["--quiet", "--command", &script, "/dev/null"])
        .envs([("PADSM", env!("CARGO_BIN_EXE_padsm")), ("SHELL", "/bin/sh")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut stdout, mut seen) = (child.stdout.take().unwrap(), Vec::new());
    while !String::from_utf8_lossy(&seen).contains(cue) {
        assert!(
            stdout.by_ref().take(64).read_to_end(&mut seen).unwrap() > 0,
            "{}",
            String::from_utf8_lossy(&seen)
        );
    }
    child.stdin.as_mut().unwrap().write_all(keys.as_bytes()).unwrap();
    stdout.read_to_end(&mut seen).unwrap();
    child.wait().unwrap();
    String::from_utf8_lossy(&seen).into_owned()
}

#[test]
#[cfg(target_os = "linux")]
fn the_terminal_is_restored_on_every_exit() {
    for (arguments, cue, keys, expected) in [
        ("link --frames 0 --monitor", "Throughput", "q", "status 0"),
        ("sweep --continuous --monitor", "Beacon", "\x03", "status 0"),
        ("rx --replay /dev/zero --datatype ci16 --monitor", "Overflows", "\x03\x03", "status 1"),
        ("link --input /dev/zero --output /dev/full --monitor", "", "", "No space left"),
    ] {
        let text = on_terminal(arguments, cue, keys);
        let (during, after) = text.rsplit_once("\x1b[?1049l").expect("it left the alternate screen");
        assert!(during.contains("\x1b[?1049h") && after.contains("\x1b[?25h"));
        assert!(
            after.contains(expected) && after.contains(" icanon") && after.contains(" echo "),
            "{arguments}: {after}"
        );
    }
}
