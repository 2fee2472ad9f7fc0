//! Tests wideband frames at the paper's symbol rate, through the command line.

use serde_json::Value;

use crate::sandbox::Sandbox;

#[test]
fn the_papers_rate_works_in_its_three_environments_and_only_with_wideband_frames() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(6000);
    for environment in ["office-50", "factory-50", "canyon-50"] {
        sandbox.run(&format!("link --env {environment} --frames 5")).exits(0);
        for seed in 0..3 {
            let command = format!("link --env {environment} --seed {seed} --input in --output out");
            sandbox.run(&command).exits(0);
            assert_eq!(sandbox.read("out"), input, "{command}");
        }
        let plain = format!("link --env {environment} --frames 5 --set modem.wideband=false");
        sandbox.run(&plain).exits(1).says("--wideband");
    }
}

#[test]
fn the_two_way_link_sweeps_and_repeats_with_wideband_frames() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(150_000);
    let flags = "--set selection.period=1ms --set channel.frame_loss=0.2 --set channel.speed=10 --json";
    let result =
        sandbox.run(&format!("link --env factory-50 --input in --output out {flags}")).exits(0).json();
    assert_eq!(sandbox.read("out"), input);
    assert!(result["sweeps"].as_u64() > Some(0) && result["frames_repeated"].as_u64() > Some(0), "{result}");
}

#[test]
fn rx_needs_no_flag_and_logs_the_delays_that_check_expects() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(3000);
    let place =
        "--env canyon --symbol-rate 50M --wideband --set switch.settling=2ns --set channel.scatter=false";
    let taps = "--taps 58,56,60,63";
    let sent = sandbox.run(&format!("tx {place} {taps} --input in --record sent --json")).exits(0).json();
    sandbox.run(&format!("emulate {place} --replay sent --record heard")).exits(0);
    let result = sandbox.run("rx --replay heard --output out --frame-log log --json").exits(0).json();
    assert_eq!(sandbox.read("out"), input);

    let check = sandbox.run(&format!("check {place} {taps} --json")).json();
    let delay = |tap: &Value| {
        let budget = check["link_budget"].as_array().unwrap().iter().find(|budget| budget["tap"] == *tap);
        1e9 * budget.unwrap()["delay_s"].as_f64().unwrap()
    };
    let log = String::from_utf8(sandbox.read("log")).unwrap();
    let frame: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    assert_eq!(frame["tap_delay_ns"], result["tap_delay_ns"]);
    let order = &sent["tap_order"];
    for (member, tap) in order.as_array().unwrap().iter().enumerate() {
        let measured = frame["tap_delay_ns"][member].as_f64().unwrap();
        assert!((measured - (delay(tap) - delay(&order[0]))).abs() < 1.0, "tap {tap}: {measured} ns");
        let response = frame["tap_response"][member][1].as_array().unwrap();
        let power =
            |n: &usize| [0, 1].map(|part| response[*n][part].as_f64().unwrap().powi(2)).iter().sum::<f64>();
        let peak = (0..response.len()).max_by(|a, b| power(a).total_cmp(&power(b))).unwrap();
        let slots = frame["response_start_slots"].as_f64().unwrap() + peak as f64 / 3.0;
        assert!((20.0 * slots - measured).abs() < 4.0 && frame["response_sps"] == 3, "tap {tap}: {slots}");
    }
}

#[test]
fn bench_times_the_equaliser_and_a_ue() {
    let result = Sandbox::new().run("bench --env office-50 --seconds 0 --ue --json").exits(0).json();
    assert!(result["stages"]["equaliser"]["slots_per_s"].as_f64() > Some(0.0), "{result}");
    let ue = &result["ue"][0];
    assert!(ue["threads"] == 1 && ue["slots_per_s"].as_f64() > Some(0.0), "{result}");
    assert!(ue["p99_latency_s"].as_f64() >= ue["median_latency_s"].as_f64(), "{result}");
}
