//! In-band tap codes on an X310, at 50 Msym/s.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::process::Command;

use serde_json::json;

use super::bench::{Bench, OFFICE, X310, X310_IN_BAND};
use crate::sandbox::Run;

/// The device argument that makes the pins switch 37 samples before the RF. The next constant is the setting
/// that cancels this skew.
const SKEW: &str = ",skew=-37";
const ADVANCE: &str = "--set switch.advance=-9.25";

#[test]
fn new_data_goes_out_at_50_msym_per_second_without_pauses() {
    let bench = Bench::with_echoes(X310_IN_BAND);
    let (tx, rx) = bench.assert_whole(bench.transfer(200, [&format!("{OFFICE}{SKEW}"), OFFICE], ADVANCE));
    assert!(tx["mean_symbol_rate"].as_f64().unwrap() >= 48e6, "{tx}");
    assert_eq!([&tx["underflows"], &tx["late_bursts"], &rx["frames_bad"]], [0; 3], "{tx} {rx}");
}

#[test]
fn two_ends_calibrate_sweep_and_carry_a_file_at_50_msym_per_second() {
    let (bench, wiring) = (Bench::with_echoes(X310_IN_BAND), format!("{OFFICE}{SKEW}"));
    let flags = "--gain 16 --bursts 4 --taps 9,3,7,8";
    let found =
        bench.base_station("calibrate", &format!("{wiring},listen=self"), flags).wait().exits(0).json();
    assert!((found["skew_slots"].as_f64().unwrap() + 9.25).abs() < 0.1, "{found}");
    let bs = bench.two_way(100, [&wiring, OFFICE], "--nt 4");
    assert!((bs["calibrated_advance_slots"].as_f64().unwrap() + 9.25).abs() < 0.1, "{bs}");
    assert_eq!(
        bs["taps"],
        bench.sandbox.run("sweep office.toml --symbol-rate 50M --json").json()["taps"],
        "{bs}"
    );
    bench.assert_left_safe();
}

#[test]
fn an_underflow_costs_the_frames_that_it_hits_and_no_others() {
    let bench = Bench::with_echoes(X310_IN_BAND);
    let device = format!("{OFFICE}{SKEW},fault=underflow,after=100000");
    let (tx, rx) = bench.transfer(30, [&device, OFFICE], ADVANCE);
    let (tx, rx) = (tx.exits(0).json(), rx.exits(1).json());
    assert_eq!([&tx["underflows"], &tx["late_bursts"]], [1, 0], "{tx}");
    assert!((28..30).contains(&rx["frames_ok"].as_u64().unwrap()), "{rx}");
    bench.assert_left_safe();
}

#[test]
fn an_image_or_a_setting_that_cannot_carry_the_codes_is_refused() {
    Bench::new(X310).tx("", "--switch in-band").wait().exits(2).says("lacks the in-band core");
    let bench = Bench::new(X310_IN_BAND);
    bench.tx(",fault=duc-in-image", "").wait().exits(2).says("still has duc0");
    bench.tx("", "--symbol-rate 1M").wait().exits(2).says("until their product is 200 MS/s");
    bench.tx("", "--set device.tx_channel=1").wait().exits(2).says("channel 0 only");
}

#[test]
fn probe_says_whether_the_link_keeps_up() {
    let bench = Bench::new(X310_IN_BAND);
    // Gigabit Ethernet carries 25 MS/s.
    for (link, keeps_up) in [("125e6", false), ("2.5e9", true)] {
        let probe = bench.base_station("probe", &format!(",link={link}"), "").wait().exits(0).json();
        assert_eq!([&probe["fits"], &probe["link_keeps_up"]], [&json!(true), &json!(keeps_up)], "{probe}");
        assert!(keeps_up || probe["keeps_up"] == false, "{probe}");
    }
}

/// One signal of the virtual radio's trace: its values, by the number of the sample.
fn signal(trace: &str, name: &str) -> BTreeMap<i64, u32> {
    let events = trace.lines().filter_map(|line| line.strip_prefix(name)?.trim().split_once(' '));
    events.map(|(sample, value)| (sample.parse().unwrap(), u32::from_str_radix(value, 16).unwrap())).collect()
}

#[test]
#[ignore = "needs Icarus Verilog; tests/run runs it"]
fn verilog_gives_the_models_pins_at_every_clock_of_a_real_transmission() {
    /// The latency of the Verilog's pipeline in clock cycles, and the number of cycles within which an event
    /// has had all its effects.
    const PIPELINE: i64 = 3;
    const SETTLED: i64 = 1100;
    let bench = Bench::new(X310_IN_BAND);
    let (hw, simulation) = (concat!(env!("CARGO_MANIFEST_DIR"), "/hw"), bench.sandbox.path("simulation"));
    let run = |command: &mut Command| Run::from(command.output().unwrap());
    let sources = ["sim/x310_inband_tb.v", "x310/x310_inband.v", "rtl/inband_extractor.v"];
    run(Command::new("iverilog").current_dir(hw).args(["-g2012", "-o"]).arg(&simulation).args(sources))
        .exits(0);
    bench.sandbox.input(2 * X310_IN_BAND.frame_bytes);

    for (advance, wiring, idle) in [
        (-9.25, "", 0),
        (0.5, "--set switch.pins=7,6,5,4,3 --set switch.polarity=active-low", 0xf8),
        (-300.0, "--set switch.pins=1,3,5,7", 0),
    ] {
        let flags = format!("--input in --set switch.advance={advance} {wiring}");
        let tx = bench.tx(",trace=trace,fault=underflow,after=9000,gap=3000", &flags).wait().exits(0).json();
        assert_eq!(tx["underflows"], 1);
        let trace = String::from_utf8(bench.sandbox.read("trace")).unwrap();
        let [words, gpio, pins] = ["tx", "gpio", "pins"].map(|name| signal(&trace, name));
        let at =
            |signal: &BTreeMap<i64, u32>, clock| signal.range(..=clock).next_back().map_or(0, |(_, v)| *v);
        assert!(pins.len() > 3000, "the taps have to move");

        // Wherever the transmitter stops, in the underflow and at the end of each burst, no tap stays selected.
        let stops = Vec::from_iter(words.keys().filter(|&sample| !words.contains_key(&(sample + 1))));
        assert!(stops.len() >= 2 && stops.iter().all(|&stop| at(&pins, stop + SETTLED) == idle), "{stops:?}");

        // To shorten the Verilog simulation, leave out long idle periods. Also leave out everything before
        // the last GPIO write ahead of the first burst, when the pins may still be inputs.
        let set_up = *gpio.range(..words.keys().next().unwrap()).next_back().unwrap().0;
        let writes = gpio.range(set_up..).map(|(sample, _)| sample + PIPELINE);
        let pauses = writes.chain(stops.into_iter().copied()).flat_map(|start| start..start + SETTLED);
        let clocks = BTreeSet::from_iter(words.keys().copied().chain(pauses));
        let mut vectors = String::new();
        for &clock in &clocks {
            let (running, word) = words.get(&clock).map_or((0, 0), |&word| (1, word));
            let [register, expected] = [&gpio, &pins].map(|signal| at(signal, clock - PIPELINE));
            writeln!(vectors, "{running} {word:x} {register:x} {expected:x}").unwrap();
        }
        bench.sandbox.write("vectors", vectors);
        let vectors = format!("+vectors={}", bench.sandbox.path("vectors").display());
        let output = run(Command::new("vvp").arg("-n").arg(&simulation).arg(vectors)).text();
        assert!(output.contains(&format!("{} clocks, inputs d50009c3", clocks.len())), "{output}");
    }
}
