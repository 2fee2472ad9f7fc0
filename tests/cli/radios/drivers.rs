//! Tests against the quirks of the real drivers, which the virtual radio imitates from their source code.

use serde_json::{Value, json};

use super::bench::{B210, B210_TO_PLUTO, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, Setup, X310};

fn emulated_taps(bench: &Bench, nt: usize) -> Value {
    bench.sandbox.run(&format!("sweep --nt {nt} --json")).json()["taps"].clone()
}

#[test]
fn a_pluto_picks_the_best_taps_with_any_buffer_and_after_gaps() {
    for (setup, device) in [
        (PLUTO_IN_BAND, ",buffer=1024"),
        (PLUTO_IN_BAND, ",buffer=65536"),
        (PLUTO_IN_BAND, ",buffer=262144"),
        (PLUTO_IN_BAND, ",fault=lost-samples,after=150000,every=900000,gap=10240"),
        (PLUTO_IN_BAND, ",fault=underflow,after=150000,every=900000,gap=10240"),
        (PLUTO_SEQUENCER, ",buffer=1024"),
        (PLUTO_SEQUENCER, ",buffer=65536"),
    ] {
        let (bench, best) = (Bench::new(setup), json!([3, 9]));
        assert_eq!(emulated_taps(&bench, 2), best);
        let beacon = bench.ue("beacon", "", "--gain 45");
        let sweep = bench.base_station("sweep", device, "").wait().exits(0).json();
        assert_eq!(sweep["taps"], best, "{setup:?} {device}");
        beacon.interrupt().exits(0);
        assert_eq!(bench.two_way(20, [device, ""], "")["taps"], best, "{setup:?} {device}");
    }
}

#[test]
fn a_sweep_that_cannot_be_lined_up_is_an_error() {
    let bench = Bench::new(PLUTO_IN_BAND);
    let _beacon = bench.ue("beacon", "", "--gain 45");
    let gaps = ",fault=lost-samples,every=30000,gap=10240";
    bench.base_station("sweep", gaps, "").wait().exits(1).says("cannot be lined up");
}

#[test]
fn fetching_a_large_buffer_over_usb_does_not_starve_the_transmitter() {
    let bench = Bench::new(PLUTO_IN_BAND);
    let bs = bench.two_way(100, [",buffer=65536,link=22e6"; 2], "--taps 9,3");
    assert_eq!([&bs["frames_repeated"], &bench.state()["tx_gaps"]], [0, 0], "{bs}");
}

#[test]
fn a_signal_ends_a_process_whose_driver_hangs() {
    for (command, flags) in [("tx", "--frames 0"), ("sweep", "--continuous"), ("bs", "--input in")] {
        let bench = Bench::new(PLUTO_IN_BAND);
        bench.sandbox.input(10);
        let mut process = bench.base_station(command, ",fault=hang,after=1", flags);
        bench.wait_for("hang", &mut process);
        process.interrupt().exits(1);
    }
    let bench = Bench::new(PLUTO_IN_BAND);
    let mut rx = bench.ue("rx", ",fault=hang,after=1", "");
    bench.wait_for("hang", &mut rx);
    rx.interrupt().exits(1);
}

#[test]
fn one_process_cannot_open_two_plutos() {
    let other = "--gain 45 --listen driver=padsm,air=air,profile=pluto,serial=2";
    for command in ["calibrate", "link"] {
        Bench::new(PLUTO_IN_BAND).base_station(command, "", other).wait().exits(2).says("uri=");
    }
}

#[test]
fn a_plutos_first_low_rate_and_a_missing_mtu_do_no_harm() {
    let bench = Bench::new(PLUTO_IN_BAND);
    let beacon = bench.ue("beacon", "", "--duration 0.01 --symbol-rate 100k").wait().exits(0).json();
    assert_eq!(beacon["device"]["sample_rate"], 400e3);
    bench.assert_whole(bench.transfer(4, [",fault=no-mtu", ""], ""));
}

#[test]
fn a_usrp_sweeps_on_the_socket_that_has_the_waveguide() {
    let bench = Bench::new(X310);
    let _beacon = bench.ue("beacon", "", "--gain 16");
    let sweep = |flags| bench.base_station("sweep", "", flags).wait().json();
    let (right, wrong) = (sweep(""), sweep("--set device.rx_antenna=RX2"));
    assert_eq!([&right["device"]["antenna"], &right["taps"]], [&json!("TX/RX"), &emulated_taps(&bench, 4)]);
    assert!(right["rssi_db"][9].as_f64() > wrong["rssi_db"][9].as_f64().map(|level| level + 20.0), "{wrong}");
}

#[test]
fn a_b210s_spare_channel_runs_at_the_links_rate() {
    let bench = Bench::new(B210);
    let flags = "--gain 45 --taps 9,3,7,8 --bursts 2";
    assert_eq!(
        bench.base_station("calibrate", ",listen=self", flags).wait().exits(0).json()["underflows"],
        0
    );
}

#[test]
fn tx_active_triggers_each_frame_at_a_low_rate_and_only_on_channel_0() {
    let bench = Bench::new(Setup { frame_bytes: 100, ..X310 });
    bench.set(&[("\"1 Msym/s\"", "\"10 ksym/s\""), ("sps = 4 ", "sps = 20 "), ("= 1000 ", "= 100 ")]);
    assert_eq!(bench.assert_whole(bench.transfer(6, ["", ""], "")).0["missed_triggers"], 0);
    bench.tx("", "--set device.tx_channel=1").wait().exits(2).says("channel 0 only");
}

#[test]
fn the_last_frame_of_an_unswitched_burst_leaves_the_interpolator() {
    for setup in [X310, Setup { profile: "b210", gain: 45, ..X310 }] {
        let flags = format!("--gain {} --nt 1 --switch none --frames 3", setup.gain);
        let device = format!("driver=padsm,air=air,profile={},listen=self", setup.profile);
        let link =
            Bench::new(setup).start(&format!("link link.toml --json --device {device} {flags}")).wait();
        assert_eq!(link.exits(0).json()["frames_ok"], 3, "{setup:?}");
    }
}

#[test]
fn an_x310_resumes_in_step_with_its_timed_gpio_after_a_late_packet() {
    let bench = Bench::new(Setup { profile: "x310", ue_profile: "x310", gain: 16, ..B210 });
    bench.set(&[("\"2 ksym/s\"", "\"3.125 ksym/s\""), ("\"38 dB\"", "\"15 dB\"")]);
    // Only the first packets are late, and they hold only the silent lead-in, so no frame is lost.
    let (tx, _) =
        bench.assert_whole(bench.transfer(2, [",fault=late-burst", ""], "--set device.lead_in=10ms"));
    assert_eq!(tx["late_bursts"], 1);
}

#[test]
fn the_gpio_of_an_n310_has_twelve_pins_and_that_of_an_x410_is_refused() {
    let bench = |profile, switch| Bench::new(Setup { profile, switch, ..X310 });
    bench("n310", "gpio")
        .tx("", "--switch gpio --set switch.pins=9:1:12")
        .wait()
        .exits(2)
        .says("this header has 12");
    bench("x410", "gpio").tx("", "--switch gpio").wait().exits(2).says("set_gpio_src");
    let x410 = bench("x410", "sequencer");
    for trigger in ["auto", "tx-active"] {
        x410.tx("", &format!("--set switch.trigger={trigger}")).wait().exits(2).says("Wire an RF detector");
    }
}

#[test]
fn a_shorted_pin_shows_before_the_header_is_driven() {
    Bench::new(B210)
        .tx(",fault=shorted-pin", "--frames 1")
        .wait()
        .exits(1)
        .says("pin 0 is low before it is driven");
}

#[test]
fn a_slow_serial_bridge_draws_a_warning_and_tears_no_frame() {
    let bench = Bench::new(PLUTO_SEQUENCER);
    bench.tx(",latency=0.016", "--frames 1").wait().exits(0).says("latency timer");
    assert_eq!(bench.two_way(30, [",latency=0.016", ""], "--taps 7,8")["frames_repeated"], 0);
}

#[test]
fn a_lead_in_covers_an_amplifier_that_starts_late() {
    let bench = Bench::new(X310);
    bench.assert_whole(bench.transfer(4, [",startup=150e-6", ""], "--set device.lead_in=150us"));
    let rx = bench.ue("rx", "", "--timeout 0.5");
    bench.tx(",startup=150e-6", "--frames 4").wait().exits(0);
    assert_eq!(rx.wait().json()["frames_ok"], 0);
}

#[test]
fn a_table_drives_an_eight_way_switch_with_or_without_an_enable_line() {
    for (pins, table) in [("0+1+2+3", "none=0+8+9+10+11+12+13+14+15"), ("0+1+2", "0+1+2+3+4+5+6+7")] {
        let (bench, device) = (Bench::new(X310), format!(",taps=8,pins={pins},table={table}"));
        let flags = format!("--set geometry.taps=8 --set switch.pins={pins} --set switch.table={table}");
        let flags = flags.replace('+', ",");
        let best = bench.sandbox.run("sweep --set geometry.taps=8 --json").json()["taps"].clone();
        let beacon = bench.ue("beacon", ",taps=8", "--gain 16");
        let sweep = bench.base_station("sweep", &device, &flags).wait().exits(0);
        assert_eq!(sweep.stderr.contains("noise floor"), !table.contains("none"), "{}", sweep.stderr);
        assert_eq!(sweep.json()["taps"], best);
        beacon.interrupt();
        assert_eq!(bench.two_way(10, [&device, ",taps=8"], &format!("{flags} --nt 4"))["taps"], best);
    }
}

#[test]
fn a_b210_sends_to_a_pluto() {
    let bench = Bench::new(B210_TO_PLUTO);
    bench.assert_whole(bench.transfer(3, ["", ",offset=60e3"], ""));
    assert_eq!(bench.two_way(3, ["", ""], "")["taps"], emulated_taps(&bench, 2));
}

#[test]
fn a_receiver_that_coerces_its_rate_is_resampled() {
    let bench = Bench::new(X310);
    let (_, rx) = bench.assert_whole(bench.transfer(10, ["", ",fault=wrong-rate"], ""));
    assert!(rx["device"]["sample_rate"].as_f64() < Some(3.9e6), "{rx}");
}

#[test]
fn an_inverted_spectrum_needs_no_flag_in_any_command() {
    let (bench, best) = (Bench::new(PLUTO_IN_BAND), json!([3, 9]));
    assert_eq!(bench.assert_whole(bench.transfer(4, [",inverted=true", ""], "")).1["inverted"], true);
    assert_eq!(bench.two_way(10, [",inverted=true", ""], "")["taps"], best);
    let flags = "--gain 45 --taps 9,3 --bursts 4";
    let found = bench.base_station("calibrate", ",inverted=true,listen=self,skew=8", flags).wait().exits(0);
    assert!((found.json()["skew_slots"].as_f64().unwrap() - 2.0).abs() < 0.1);
    let _beacon = bench.ue("beacon", "", "--gain 45");
    assert_eq!(bench.base_station("sweep", ",inverted=true", "").wait().exits(0).json()["taps"], best);
}
