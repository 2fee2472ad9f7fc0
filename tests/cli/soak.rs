//! `soak`, on a few megabytes.

use std::io::{BufRead, BufReader};

use serde_json::Value;

use crate::sandbox::{Sandbox, interrupt};

#[test]
fn every_kind_of_fault_is_outlived_and_a_seed_repeats_exactly() {
    let run = || {
        let mut result = Sandbox::new().run("soak --bytes 3M --seed 2 --json").exits(0).json();
        result["memory_bytes"].take();
        result
    };
    let result = run();
    assert_eq!([&result["bytes_checked"], &result["bytes_wrong"]], [3_000_000, 0]);
    let faults = result["faults"].as_object().unwrap().values();
    let effects = ["tap_change_count", "frames_repeated", "frames_bad"].map(|key| &result[key]);
    assert!(faults.chain(effects).all(|count| count.as_u64() > Some(0)), "{result}");
    assert_eq!((&result["error"], &result), (&Value::Null, &run()));
}

#[test]
fn packets_outlive_the_faults_and_those_that_do_not_are_counted() {
    let result = Sandbox::new().run("soak --packets --bytes 3M --seed 2 --json").exits(0).json();
    assert!(result["bytes_checked"].as_u64() >= Some(3_000_000) && result["bytes_wrong"] == 0, "{result}");
    let effects = ["packets_checked", "packets_dropped", "frames_repeated"].map(|key| &result[key]);
    assert!(effects.iter().all(|count| count.as_u64() > Some(0)), "{result}");
}

#[test]
fn every_user_is_soaked_and_one_that_gets_nothing_fails_it() {
    let soak = |flags: &str| Sandbox::new().run(&format!("soak --bytes 2M --json {flags}"));
    let result = soak("--set geometry.users=[[3,3,1.5],[12,3,1.5]]").exits(0).json();
    assert!(result["packets_checked"].as_u64() > Some(0) && result["bytes_wrong"] == 0, "{result}");
    // The second user is out of these taps' reach.
    let result = soak(
        "--env canyon --set geometry.users=[[3,3,1.5],[195,3,1.5]] --taps 0,1,2,3 --power-dbm -20 \
         --nt 4 --psk 4 --fec none --frame-bytes 100 --symbol-rate 100k",
    )
    .exits(1);
    assert!(result.says("stalled").json()["bytes_checked"].as_u64() > Some(0));
}

#[test]
fn a_link_that_carries_nothing_has_stalled_and_bad_settings_are_refused() {
    let sandbox = Sandbox::new();
    let result = sandbox.run("soak --set channel.frame_loss=1 --json").exits(1).says("stalled").json();
    assert_eq!([&result["bytes"], &result["bytes_checked"]], [10_000_000_000u64, 0]);
    sandbox.run("soak --bytes 1GiB").exits(2).says("powers of 1000");
    sandbox.run("soak --set selection.delay_window=1ns").exits(2).says("widen the window");
}

#[test]
fn ctrl_c_gives_the_report_so_far() {
    let mut child = Sandbox::new().start("soak --verbose --json");
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("in place of")));
    let result = interrupt(child).exits(1).json();
    assert!(result["interrupted"] == true && result["bytes_checked"].as_u64() > Some(0), "{result}");
}
