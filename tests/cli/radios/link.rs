//! `link --device`: the whole experiment in one process.

use serde_json::json;

use super::bench::{B210, B210_TO_PLUTO, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, X310};

#[test]
fn one_radio_that_hears_itself_sweeps_and_carries_a_file() {
    for (setup, flags) in
        [(B210, "--nt 4"), (X310, "--no-arq"), (PLUTO_IN_BAND, ""), (PLUTO_SEQUENCER, "--no-arq")]
    {
        let bench = Bench::new(setup);
        let input = bench.sandbox.input(4 * setup.frame_bytes - 3);
        let flags = format!("--gain {} --input in --output out {flags}", setup.gain);
        let link = bench.base_station("link", ",listen=self", &flags).wait().exits(0).json();
        assert!(bench.sandbox.read("out") == input, "{setup:?}");
        let levels = Vec::from_iter(link["rssi_db"].as_array().unwrap().iter().map(|level| level.as_f64()));
        let taps = link["taps"].as_array().unwrap();
        let weakest =
            taps.iter().map(|tap| levels[tap.as_u64().unwrap() as usize].unwrap()).fold(0.0, f64::min);
        assert_eq!(levels.iter().filter(|&&level| level >= Some(weakest)).count(), taps.len(), "{link}");
        assert!(taps.contains(&json!(9)) && taps.contains(&json!(3)), "{link}");
        bench.assert_left_safe();
    }
}

#[test]
fn the_coherent_baselines_cross_a_radio() {
    for scheme in ["sm", "qam"] {
        let bench = Bench::new(X310);
        let flags = format!("--gain {} --scheme {scheme} --frames 3", X310.gain);
        let link = bench.base_station("link", ",listen=self", &flags).wait().exits(0).json();
        assert_eq!([&link["scheme"], &link["frames_ok"]], [&json!(scheme), &json!(3)], "{link}");
    }
}

#[test]
fn a_second_radio_listens_and_counts_bit_errors() {
    for (setup, listener) in [(B210_TO_PLUTO, "pluto"), (X310, "x310,serial=2,fault=wrong-rate")] {
        let flags =
            format!("--gain {} --frames 5 --listen driver=padsm,air=air,profile={listener}", setup.gain);
        let link = Bench::new(setup).base_station("link", "", &flags).wait().exits(0).json();
        assert_eq!([&link["frames_ok"], &link["bit_errors"]], [5, 0], "{link}");
        assert!(link["listener"]["name"].is_string() && link["bits"].as_u64() > Some(0), "{link}");
    }
}

#[test]
fn a_link_that_hears_nothing_picks_no_taps() {
    let bench = Bench::new(X310);
    bench.base_station("link", "", "--gain 16").wait().exits(1).says("the sweep heard 0 of 16 taps");
    bench.assert_left_safe();
}
