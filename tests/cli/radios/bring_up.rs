//! Tests `probe`, `calibrate`, and the radio set-ups that padsm refuses.

use std::process::Command;

use super::bench::{B210, Bench, PLUGINS, PLUTO_IN_BAND, PLUTO_SEQUENCER, SETUPS, X310};
use crate::sandbox::Run;

#[test]
fn calibrate_finds_a_hidden_skew_and_the_link_then_works() {
    for setup in SETUPS {
        for slots in [-20.0, -0.37, 6.62, 20.0] {
            let (bench, wiring) = (Bench::new(setup), format!(",skew={}", slots * setup.sps));
            let flags = format!("--gain {} --taps {} --bursts 6", setup.gain, setup.taps);
            let found = bench
                .base_station("calibrate", &format!("{wiring},listen=self"), &flags)
                .wait()
                .exits(0)
                .json();
            assert!(
                (found["skew_slots"].as_f64().unwrap() - slots).abs() < 0.1,
                "{setup:?} {slots}: {found}"
            );
            bench.assert_left_safe();
            let setting = format!("--set {}", found["setting"].as_str().unwrap());
            bench.assert_whole(bench.transfer(2, [&wiring, ""], &setting));
        }
    }
}

#[test]
fn bs_and_link_calibrate_each_switch_by_themselves() {
    for (setup, slots) in [(PLUTO_IN_BAND, -40.25), (PLUTO_SEQUENCER, 0.5), (X310, 17.6), (B210, -1.3)] {
        let (bench, wiring) = (Bench::new(setup), format!(",skew={}", slots * setup.sps));
        let bs = bench.two_way(3, [&wiring, ""], "");
        let flags = format!("--gain {} --frames 3", setup.gain);
        let link =
            bench.base_station("link", &format!("{wiring},listen=self"), &flags).wait().exits(0).json();
        assert_eq!(link["frames_ok"], 3, "{setup:?}");
        for report in [bs, link] {
            let found = report["calibrated_advance_slots"].as_f64().unwrap();
            assert!((found - slots).abs() < 0.1, "{setup:?}: {found} for {slots}");
        }
    }
}

#[test]
fn an_advance_that_is_given_stays_even_if_it_is_wrong() {
    let flags = "--gain 45 --frames 3 --taps 9,3 --set switch.advance=0";
    let link = Bench::new(PLUTO_IN_BAND).base_station("link", ",skew=2,listen=self", flags).wait().json();
    assert!(link["frames_ok"] == 0 && link["calibrated_advance_slots"].is_null(), "{link}");
}

#[test]
fn calibrate_listens_on_a_second_radio_and_goes_on_from_a_first_guess() {
    let (bench, flags) =
        (Bench::new(PLUTO_IN_BAND), "--gain 45 --taps 7,8 --listen driver=padsm,air=air,profile=b210");
    bench.base_station("calibrate", ",skew=601", flags).wait().exits(1).says("needs a first guess");
    let found = bench
        .base_station("calibrate", ",skew=601", &format!("{flags} --set switch.advance=120.4"))
        .wait()
        .exits(0)
        .json();
    assert!((found["skew_slots"].as_f64().unwrap() - 150.25).abs() < 0.1, "{found}");
}

#[test]
fn calibrate_hears_every_burst_on_a_second_radio_that_falls_behind() {
    let flags = "--gain 40 --taps 9,3,7,8 --listen driver=padsm,air=air --bursts 24";
    assert_eq!(
        Bench::new(B210).base_station("calibrate", "", flags).wait().exits(0).json()["bursts_used"],
        24
    );
}

#[test]
fn probe_measures_the_gpio_and_says_what_fits() {
    let b210 = Bench::new(B210).base_station("probe", "", "").wait().exits(0).json();
    // The virtual B210 accepts 8000 GPIO writes per second, and padsm uses 80% of that.
    assert!(
        (6200.0..6400.0).contains(&b210["switches"]["gpio"]["highest_symbol_rate"].as_f64().unwrap()),
        "{b210}"
    );
    assert_eq!(b210["fits"], true);
    let bench = Bench::new(PLUTO_SEQUENCER);
    let pluto = bench.base_station("probe", "", "--freq 5.8G").wait().exits(0).json();
    assert!(
        pluto["switches"]["gpio"]["data"] == false && pluto["switches"]["in-band"]["sweep"] == true,
        "{pluto}"
    );
    assert!(
        pluto["timed"] == false && pluto["problem"].as_str().unwrap().contains("did not tune"),
        "{pluto}"
    );
    bench.assert_left_safe();
}

#[test]
fn what_a_device_cannot_do_is_refused_with_what_it_can() {
    for (setup, flags, message) in [
        (PLUTO_IN_BAND, "--switch gpio", "it can do sequencer, in-band"),
        (PLUTO_IN_BAND, "--freq 5.8G", "did not tune to 5.8 GHz"),
        (PLUTO_IN_BAND, "--freq 16.95G", "70 MHz to 6 GHz"),
        (PLUTO_IN_BAND, "--symbol-rate 2k", "raise --sps"),
        (PLUTO_IN_BAND, "--set device.lo_offset=1M", "no digital mixer"),
        (PLUTO_IN_BAND, "--set device.tx_gain=95", "use 0 to 89"),
        (PLUTO_IN_BAND, "--set switch.pins=0,1,2", "needs 4 binary lines"),
        (PLUTO_SEQUENCER, "--set switch.trigger=tx-active", "no TX-active pin"),
        (B210, "--symbol-rate 8k", "GPIO can switch taps at up to 6.3"),
        (B210, "--set switch.pins=4:1:8", "this header has 8"),
        (B210, "--set device.tx_antenna=RX2", "use TX/RX"),
        (B210, "--set device.clock_source=gpsdo", "use internal, external"),
        (X310, "--symbol-rate 1.1M", "use --symbol-rate 1111111.11"),
        (X310, "--set switch.port=none", "add --port"),
        (X310, "--switch none", "add --switch, or use --nt 1"),
    ] {
        Bench::new(setup).tx("", flags).wait().exits(2).says(message);
    }
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.ue("rx", "", "--nr 2").wait().exits(2).says("lower --nr");
    bench.base_station("sweep", "", "--switch none").wait().exits(2).says("add --switch");
    bench.start("tx link.toml").wait().exits(2).says("--device");
    bench.start("tx --device driver=plutosdr,serial=1").wait().exits(2).says("choose one with uri=");
    bench.start("tx --device pluto").wait().exits(2).says("key=value");
    bench
        .start("tx --device driver=padsm,air=air,profile=b200")
        .wait()
        .exits(1)
        .says("use b210, x310, n310, x410, pluto");
}

#[test]
fn the_settings_are_read_back_and_the_gain_starts_at_its_lowest() {
    let flags = "--duration 0.01 --freq 915M --set device.bandwidth=1M --set device.clock_source=external";
    let beacon = Bench::new(B210).ue("beacon", "", flags).wait().exits(0).says("lowest gain").json();
    let expected = serde_json::json!({
        "name": "B210", "frequency_hz": 915e6, "sample_rate": 256e3, "bandwidth_hz": 1e6, "gain_db": 0.0, "antenna": "TX/RX",
    });
    assert_eq!(beacon["device"], expected);
}

#[test]
fn check_evaluates_a_radios_flowgraph_at_the_frequency_that_it_tunes_to() {
    let bench = Bench::new(PLUTO_IN_BAND);
    for (flags, frequency) in [
        ("", 2.45e9),
        ("--set device.frequency=915M", 915e6),
        ("--set channel.air_frequency=28G", 28e9),
        ("--set device.frequency=70M", 16.95e9),
    ] {
        let check = bench.sandbox.run(&format!("check link.toml --json {flags}"));
        assert_eq!(check.json()["air_frequency_hz"], frequency, "{flags}");
    }
}

#[test]
fn another_soapysdr_program_can_open_the_virtual_radio() {
    let mut probe = Command::new("SoapySDRUtil");
    let folder = tempfile::tempdir().unwrap();
    probe
        .arg("--probe=driver=padsm,air=air,profile=x310")
        .current_dir(&folder)
        .env("SOAPY_SDR_PLUGIN_PATH", &*PLUGINS);
    let text = Run::from(probe.output().unwrap()).exits(0).text();
    assert!(text.contains("hardware=X310") && text.contains("FP0A"), "{text}");
}

#[test]
fn the_plugin_does_not_clash_with_the_driver_that_is_built_in() {
    let sandbox = crate::sandbox::Sandbox::new();
    let mut probe = sandbox.command("probe --device driver=padsm,air=air,profile=x310");
    let output = probe.env("SOAPY_SDR_PLUGIN_PATH", &*PLUGINS).output().unwrap();
    assert!(!String::from_utf8_lossy(&output.stderr).contains("duplicate"), "{output:?}");
    Run::from(output).exits(0);
}
