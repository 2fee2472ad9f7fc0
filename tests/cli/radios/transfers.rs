//! Tests of file transfers and sweeps through virtual radios without faults.

use std::io::{Read, Write};

use super::bench::{B210, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, SETUPS, Setup, X310, X310_IN_BAND};

#[test]
fn a_file_arrives_whole_through_each_shipped_flowgraph() {
    for setup in SETUPS {
        let (bench, frames) = (Bench::new(setup), if setup.switch == "gpio" { 8 } else { 150 });
        let (tx, rx) = bench.assert_whole(bench.transfer(frames, ["", ""], ""));
        assert_eq!([&tx["frames_sent"], &rx["frames_ok"]], [frames; 2]);
        for key in ["underflows", "late_bursts", "late_gpio_frames", "sequencer_underruns", "missed_triggers"]
        {
            assert_eq!(tx[key], 0, "{setup:?}: {key}");
        }
        assert_eq!(bench.state()["late_gpio_writes"], 0);
    }
}

#[test]
fn a_clock_that_has_run_for_a_week_or_is_set_to_gps_time_changes_nothing() {
    for (setup, clock) in
        [B210, X310].into_iter().flat_map(|setup| [(setup, ",clock=604799.9"), (setup, ",clock=1.8e9")])
    {
        let bench = Bench::new(setup);
        let (tx, _) = bench.assert_whole(bench.transfer(4, [clock; 2], ""));
        assert_eq!([&tx["late_bursts"], &bench.state()["late_gpio_writes"]], [0, 0], "{setup:?}{clock}");
    }
}

/// Returns a sweep's levels in dB relative to that of tap 9.
fn levels(report: &serde_json::Value) -> Vec<f64> {
    let levels: Vec<f64> = serde_json::from_value(report["rssi_db"].clone()).unwrap();
    Vec::from_iter(levels.iter().map(|level| level - levels[9]))
}

#[test]
fn a_sweep_meets_the_echoes_of_the_radios_flowgraph() {
    let bench = Bench::new(X310);
    bench.sandbox.write(
        "world.toml",
        [&bench.sandbox.read("link.toml")[..], b"[channel]\nechoes = \"3 slots\""].concat(),
    );
    let beacon = bench.ue("beacon", "", &format!("--gain {}", X310.gain));
    let found = bench
        .base_station("sweep", ",flowgraph=world.toml,offset=0", "--repeats 2 --dwell 256")
        .wait()
        .exits(0)
        .json();
    beacon.interrupt().exits(0);
    let worst_error = |flowgraph: &str| {
        let truth = levels(&bench.sandbox.run(&format!("sweep {flowgraph} --power-dbm 20 --json")).json());
        let strong = levels(&found).into_iter().zip(truth).filter(|(_, real)| *real > -12.0);
        strong.map(|(found, real)| (found - real).abs()).fold(0.0, f64::max)
    };
    let errors = ["world.toml", "link.toml"].map(worst_error);
    assert!(errors[0] < 0.5 && errors[1] > 2.0, "{errors:?}");
}

#[test]
fn a_sweep_finds_the_strongest_taps_through_each_switch() {
    let truth = crate::sandbox::Sandbox::new().run("sweep --env office --power-dbm 20 --json").json();
    for setup in SETUPS.into_iter().chain([X310_IN_BAND]) {
        let bench = Bench::new(setup);
        let beacon = bench.ue("beacon", "", &format!("--gain {}", setup.gain));
        let sweep = bench
            .base_station("sweep", "", &format!("--switch {} --nt 4 --repeats 2 --dwell 256", setup.switch))
            .wait()
            .exits(0)
            .json();
        beacon.interrupt().exits(0);
        assert_eq!(sweep["taps"], truth["taps"], "{setup:?}");
        for (found, real) in levels(&sweep).into_iter().zip(levels(&truth)).filter(|(_, real)| *real > -12.0)
        {
            assert!((found - real).abs() < 0.5, "{setup:?}: {found} dB for {real}");
        }
        bench.assert_left_safe();
    }
}

#[test]
fn the_pin_map_polarity_and_addressing_have_to_match_the_wiring() {
    let one_hot = (
        ",pins=11+10+9+8+7+6+5+4+3+2,addressing=one-hot",
        "--set switch.pins=11:-1:2 --set switch.addressing=one-hot",
    );
    let low = (
        ",pins=7+1+5+2+6,polarity=active-low",
        "--set switch.pins=7,1,5,2,6 --set switch.polarity=active-low",
    );
    let crossed = (",pins=7+1+5+2+6", "--set switch.pins=7,1,5,2,6");
    for (setup, (wiring, flags)) in
        [(B210, low), (X310, one_hot), (PLUTO_SEQUENCER, low), (PLUTO_IN_BAND, crossed)]
    {
        let bench = Bench::new(setup);
        bench.assert_whole(bench.transfer(3, [wiring, ""], flags));
    }
    // With the flowgraph's default pin map, this wiring selects the wrong taps or none.
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.sandbox.input(3000);
    let rx = bench.ue("rx", "", "--output out");
    bench.tx(",pins=5+6+7", "--input in").wait().exits(0);
    bench.tx(",pins=5+6+7", "--frames 50").wait().exits(0);
    assert_eq!(rx.interrupt().exits(1).json()["frames_ok"], 0);
}

#[test]
fn gpio_keeps_up_at_the_rate_that_it_measured() {
    for (setup, rate) in [
        (B210, "--symbol-rate 6250 --sps 40"),
        (Setup { switch: "gpio", ..X310 }, "--symbol-rate 31250 --sps 8"),
    ] {
        let bench = Bench::new(setup);
        bench.sandbox.input(2000);
        let rx = bench.ue("rx", "", &format!("--output out {rate}"));
        let tx = bench.tx("", &format!("--input in --switch gpio {rate}")).wait().exits(0);
        bench.assert_whole((tx, rx.wait()));
        assert_eq!(bench.state()["late_gpio_writes"], 0);
    }
}

#[test]
fn a_carrier_fifty_symbol_rates_away_is_found_and_followed_as_it_warms_up() {
    let bench = Bench::new(B210);
    bench.sandbox.input(40 * B210.frame_bytes);
    let rx = bench.ue("rx", ",offset=-100e3,drift=80", "--output out --frame-log log");
    let tx = bench.tx("", "--input in").wait().exits(0);
    bench.assert_whole((tx, rx.wait()));
    let log = String::from_utf8(bench.sandbox.read("log")).unwrap();
    let offset = |line: &str| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["carrier_offset_hz"].as_f64().unwrap()
    };
    let (first, last) = (offset(log.lines().next().unwrap()), offset(log.lines().last().unwrap()));
    assert!((-100e3..-98e3).contains(&first) && last - first > 700.0, "{first} Hz to {last} Hz");
}

#[test]
fn what_a_radio_recorded_far_off_its_carrier_replays_without_a_setting() {
    let bench = Bench::new(B210);
    let input = bench.sandbox.input(200);
    let mut tx = bench.tx("", "--input -");
    let rx = bench.ue("rx", ",offset=30e3", "--record heard");
    tx.child().stdin.as_mut().unwrap().write_all(&input).unwrap();
    tx.wait().exits(0);
    rx.wait().exits(0);
    bench.sandbox.run("rx --replay heard.sigmf-meta --output out").exits(0);
    assert!(bench.sandbox.read("out") == input);
}

#[test]
fn one_tap_needs_no_switch_and_a_pluto_gets_one_antenna_unasked() {
    for (profile, gain) in [("b210", 45), ("x310", 16), ("pluto", 45)] {
        let bench = Bench::new(B210);
        let (input, device) =
            (bench.sandbox.input(200_000), format!("--device driver=padsm,air=air,profile={profile}"));
        let mut rx = bench.start(&format!("rx {device} --symbol-rate 1M --output out"));
        bench.wait_for("rx", &mut rx);
        bench.start(&format!("tx {device} --symbol-rate 1M --nt 1 --gain {gain} --input in")).wait().exits(0);
        rx.wait().exits(0);
        assert!(bench.sandbox.read("out") == input);
    }
}

#[test]
fn frames_do_not_wait_in_a_buffer_for_a_pipe_that_has_paused() {
    for setup in SETUPS {
        let bench = Bench::new(setup);
        let input = bench.sandbox.input(2 * setup.frame_bytes + 1);
        let device = format!("driver=padsm,air=air,profile={}", setup.profile);
        let mut rx =
            bench.start(&format!("rx link.toml --device {device} --output out --verbose --timeout 0"));
        bench.wait_for("rx", &mut rx);
        let mut tx = bench.tx(",fault=stuck-tail", "--input -");
        tx.child().stdin.as_mut().unwrap().write_all(&input).unwrap();
        let (mut log, stderr) = (Vec::new(), rx.child().stderr.as_mut().unwrap());
        while !log.ends_with(b"frame 1: good") {
            let mut byte = [0];
            stderr.read_exact(&mut byte).unwrap();
            log.extend(byte);
        }
        tx.wait().exits(0);
        rx.wait().exits(0);
        assert!(bench.sandbox.read("out") == input);
    }
}

#[test]
fn ctrl_c_leaves_the_transmitter_off_and_no_tap_selected() {
    for setup in SETUPS {
        let bench = Bench::new(setup);
        let mut tx = bench.tx(",fault=held-carrier", "--frames 100000");
        bench.wait_for("tx", &mut tx);
        assert_eq!(tx.interrupt().exits(1).json()["interrupted"], true);
        bench.assert_left_safe();

        let mut sweep = bench.base_station("sweep", "", "--continuous");
        bench.wait_for("rx", &mut sweep);
        assert!(sweep.interrupt().status <= 1);
        bench.assert_left_safe();
    }
}
