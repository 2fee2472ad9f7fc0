//! Tests with recordings in which two transfers are spliced together. A mixed payload must never give exit
//! status 0, nor get the output's final name.

use serde_json::Value;

use crate::sandbox::Sandbox;

/// The bytes of one slot in a transmit recording: four samples of `cf32_le`.
const SLOT_BYTES: usize = 4 * 8;

/// The samples and the tap codes of one frame.
type Frame = (Vec<u8>, Vec<u8>);

/// Cuts a transmit recording at the ends of its frames, where no tap is selected.
fn frames(samples: &[u8], codes: &[u8]) -> Vec<Frame> {
    let mut rest = samples;
    let frame = |codes: &[u8]| (rest.split_off(..codes.len() * SLOT_BYTES).unwrap().to_vec(), codes.to_vec());
    codes.chunk_by(|&code, &next| code != 0 || next == 0).map(frame).collect()
}

fn sent(sandbox: &Sandbox, payload: &[u8]) -> Vec<Frame> {
    sandbox.write("in", payload);
    sandbox.run("tx --input in --set modem.frame_bytes=100 --record sent").exits(0);
    frames(&sandbox.read("sent.sigmf-data"), &sandbox.read("sent.taps"))
}

/// Passes two sequences of frames through the channel, with `pause` slots of silence between them, into the
/// recording `heard`.
fn join(sandbox: &Sandbox, first: &[Frame], pause: usize, second: &[Frame]) {
    let silence = [(vec![0; pause * SLOT_BYTES], vec![0; pause])];
    let (samples, codes): (Vec<_>, Vec<_>) = first.iter().chain(&silence).chain(second).cloned().unzip();
    sandbox.write("sent.sigmf-data", samples.concat());
    sandbox.write("sent.taps", codes.concat());
    sandbox.run("emulate --replay sent --record heard").exits(0);
}

/// Checks that `rx` refuses to call the recording a whole file, and returns its JSON.
#[track_caller]
fn refused(sandbox: &Sandbox, flags: &str, message: &str) -> Value {
    let run = sandbox.run(&format!("rx --replay heard --output out --json {flags}")).exits(1).says(message);
    assert!(!sandbox.path("out").exists() && sandbox.path("out.partial").exists());
    run.json()
}

#[test]
fn the_halves_of_two_files_are_two_transfers_with_or_without_a_pause() {
    let sandbox = Sandbox::new();
    let (first, second) = (sent(&sandbox, &[1; 400]), sent(&sandbox, &[2; 400]));
    for pause in [0, 5000] {
        join(&sandbox, &first[..2], pause, &second[2..]);
        assert_eq!(refused(&sandbox, "--max-fer 0", "later transfers")["transfer_count"], 2);
        assert_eq!(sandbox.read("out.partial"), [1; 200]);
        assert_eq!(refused(&sandbox, "--transfer 2", "a complete result")["frames_missing"], 2);
    }
}

#[test]
fn two_files_that_begin_alike_fail_the_check_of_the_whole_file() {
    let sandbox = Sandbox::new();
    let (first, second) = (sent(&sandbox, &[1; 400]), sent(&sandbox, &[&[1; 100][..], &[2; 300]].concat()));
    join(&sandbox, &first[..2], 0, &second[2..]);
    for flags in ["", "--max-fer 1"] {
        let result = refused(&sandbox, flags, "fails its checksum");
        assert!(result["frames_ok"] == 4 && result["transfers"][0]["checksum_ok"] == false, "{result}");
    }
    sandbox.run("rx --replay heard --output -").exits(1);
}

#[test]
fn a_pause_within_one_file_does_no_harm() {
    let sandbox = Sandbox::new();
    let frames = sent(&sandbox, &[1; 400]);
    join(&sandbox, &frames[..2], 5000, &frames[2..]);
    let run = sandbox.run("rx --replay heard --output out --json").exits(0);
    assert!(run.stderr.is_empty() && run.json()["transfers"][0]["checksum_ok"] == true);
    assert_eq!(sandbox.read("out"), [1; 400]);
}

#[test]
fn in_an_old_format_a_pause_may_be_a_join() {
    let sandbox = Sandbox::new();
    let stored = |extension: &str| {
        std::fs::read(format!("{}/tests/stored/version-1/air.{extension}", env!("CARGO_MANIFEST_DIR")))
            .unwrap()
    };
    sandbox.write("sent.sigmf-meta", stored("sigmf-meta"));
    let frames = frames(&stored("sigmf-data"), &stored("taps"));
    join(&sandbox, &frames[..1], 500, &frames[1..]);
    for flags in ["", "--max-fer 1"] {
        assert_eq!(refused(&sandbox, flags, "paused")["transfers"][0]["splice_at_frame"], 1);
    }
    join(&sandbox, &frames[..1], 0, &frames[1..]);
    sandbox.run("rx --replay heard --output out").exits(0);
}

#[test]
fn emulate_counts_its_losses_among_the_frames_sent_whatever_the_flowgraph_says_of_their_code() {
    let sandbox = Sandbox::new();
    let sent = sandbox.run("tx --frames 10 --fec 1/2 --record sent --json").exits(0).json();
    for (power, lost) in [(-28, 0), (-70, 10)] {
        let run =
            sandbox.run(&format!("emulate --replay sent --record heard --power-dbm {power} --json")).exits(0);
        let result = run.json();
        assert!(result["frames_sent"] == 10 && result["frames_missing"] == lost, "{result}");
        assert!(
            result["fer"] == f64::from(lost) / 10.0 && result["tap_order"] == sent["tap_order"],
            "{result}"
        );
        assert!(lost > 0 || run.stderr.is_empty() && result["fec"] == "1/2", "{}", run.stderr);
        assert_eq!(run.stderr.contains("lost 10 of the 10 frames sent"), lost > 0);
    }
}
