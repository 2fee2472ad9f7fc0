//! `link --input`: the two-way link through the emulator.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

/// Flags that fix the MCS at the paper's, for tests that need a link without rate adaptation.
pub const FIXED: &str = "--nt 4 --psk 8 --fec none --set modem.wideband=false";

/// Sends a file of this size in the paper's mode, checks that it arrives whole, and gives the report.
#[track_caller]
fn transfer(sandbox: &Sandbox, length: usize, flags: &str) -> Value {
    let input = sandbox.input(length);
    let result = sandbox.run(&format!("link --input in --output out --json {FIXED} {flags}")).exits(0).json();
    assert!(sandbox.read("out") == input, "{flags}");
    result
}

fn number(result: &Value, key: &str) -> f64 {
    result[key].as_f64().unwrap()
}

#[test]
fn a_clean_channel_repeats_nothing_and_keeps_the_taps_of_a_sweep() {
    let sandbox = Sandbox::new();
    let (two_way, one_way) =
        (transfer(&sandbox, 300_000, "--seed 4"), transfer(&sandbox, 1, "--seed 4 --no-arq"));
    assert_eq!([&two_way["frames_sent"], &two_way["frames_ok"]], [200; 2]);
    assert_eq!(two_way["taps"], sandbox.run("sweep --seed 4 --json").json()["taps"]);
    assert!(number(&two_way, "sweeps") > 0.0 && two_way["tap_changes"] == json!([]), "{two_way}");
    assert!(one_way.as_object().unwrap().keys().all(|key| two_way.get(key).is_some()), "{one_way}");
}

#[test]
fn a_fifth_of_the_frames_lost_each_way_are_repeated_and_a_seed_repeats_exactly() {
    let run = || transfer(&Sandbox::new(), 600_000, "--set channel.frame_loss=0.2");
    let result = run();
    let share = |part, whole| number(&result, part) / number(&result, whole);
    assert!((0.15..0.25).contains(&share("frames_repeated", "frames_sent")), "{result}");
    assert!((0.45..0.8).contains(&share("answers", "polls")) && result["frames_ok"] == 400, "{result}");
    let without_path =
        |mut result: Value| result.as_object_mut().map(|keys| keys.remove("output")).map(|_| result);
    assert_eq!(without_path(result), without_path(run()));
}

#[test]
fn frames_that_noise_spoils_are_repeated() {
    assert!(number(&transfer(&Sandbox::new(), 150_700, "--power-dbm -25"), "frames_bad") > 4.0);
}

#[test]
fn a_total_outage_of_two_seconds_is_outlived_unless_the_timeout_is_shorter() {
    let sandbox = Sandbox::new();
    sandbox.write("outage.toml", "[channel]\nevents = [\"100 ms to 2.1 s\"]\n");
    let result = transfer(&sandbox, 200_000, "outage.toml");
    assert!((2.1..2.6).contains(&number(&result, "air_time_s")), "{result}");

    sandbox.run("link outage.toml --input in --output new --timeout 1").exits(1).says("gave up after 1 s");
    let partial = sandbox.read("new.partial");
    assert!(!partial.is_empty() && sandbox.read("in").starts_with(&partial) && !sandbox.path("new").exists());
}

#[test]
fn blocked_taps_are_left_and_the_change_is_logged() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(300_000);
    sandbox.write("wall.toml", "[channel]\nevents = [\"50 ms to 9 s on taps 5-10 by 60 dB\"]\n");
    let run =
        sandbox.run(&format!("link wall.toml --input in --output out --json --verbose {FIXED}")).exits(0);
    let result = run.says("(frames were failing)").json();
    let taps: Vec<usize> = serde_json::from_value(result["taps"].clone()).unwrap();
    assert!(taps.iter().all(|tap| !(5..=10).contains(tap)) && sandbox.read("out") == input, "{result}");
    assert!((0.05..0.15).contains(&number(&result["tap_changes"][0], "time_s")), "{result}");
}

#[test]
fn a_hopeless_channel_ends_with_its_cause_and_leaves_the_output_whole() {
    let sandbox = Sandbox::new();
    sandbox.input(100_000);
    sandbox.write("out", "precious");
    for (flags, message) in [
        ("--power-dbm -90", "no answer from the UE"),
        ("--env ideal --power-dbm -90", "no answer from the UE"),
        ("--power-dbm -30", "no data frame arrived"),
        ("--set switch.stuck_at=7", "switch may not be running; try --nt 1"),
    ] {
        sandbox
            .run(&format!("link --input in --output out {FIXED} {flags}"))
            .exits(1)
            .says("gave up")
            .says(message);
    }
    assert_eq!((sandbox.read("out"), sandbox.names().len()), (b"precious".to_vec(), 2));
    transfer(&sandbox, 5000, "--set switch.stuck_at=7 --set modem.nt=1");
}

#[test]
fn the_taps_follow_a_ue_across_the_canyon() {
    let sandbox = Sandbox::new();
    sandbox.write("crossing.toml", include_str!("../../flowgraphs/crossing.toml"));
    // Use a higher speed and fewer samples per slot than the shipped `crossing.toml`, so that there is less
    // to emulate.
    let flags = "crossing.toml --set channel.speed=40 --sps 3 --track track.svg";
    let result = transfer(&sandbox, 1_700_000, flags);
    for change in result["tap_changes"].as_array().unwrap() {
        let taps: Vec<f64> = serde_json::from_value(change["taps"].clone()).unwrap();
        let (centre, ue) = (taps.iter().sum::<f64>() / 4.0 * 200.0 / 99.0, 40.0 * number(change, "time_s"));
        assert!((centre - ue.min(400.0 - ue)).abs() < 30.0, "{change}");
    }
    assert!(result["taps"][0].as_u64().unwrap() > 60, "{result}");
    assert!(3.0 * number(&result, "frame_loss") < number(&result, "frame_loss_fixed"), "{result}");
    assert!(String::from_utf8(sandbox.read("track.svg")).unwrap().contains("UE position (m)"));
}

#[test]
fn settings_that_cannot_work_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.input(10);
    for (flags, message) in [
        ("--set selection.delay_window=1ns", "widen the window"),
        ("--set channel.moving=true", "needs a speed"),
        ("--set channel.events=soon", "1 s to 3 s"),
        ("--set channel.frame_loss=20", "out of range"),
        ("--track in", "would overwrite"),
        ("--no-arq --timeout 1", "cannot be used with"),
    ] {
        sandbox.run(&format!("link --input in {flags}")).exits(2).says(message);
    }
}
