//! `sound --device` and `curve --device`.

use super::bench::{B210, B210_TO_PLUTO, Bench, PLUTO_IN_BAND, PLUTO_SEQUENCER, Setup};

/// Each tap's gain, phase and delay at the first antenna.
const TAPS: [[f64; 3]; 4] =
    [[-66.0, 20.0, 0.0], [-60.0, 0.0, 300.0], [-72.0, -150.0, 600.0], [-61.0, 112.0, 900.0]];

fn with_channel(setup: Setup) -> Bench {
    let bench = Bench::new(setup);
    let rows = TAPS.iter().enumerate().map(|(tap, [gain, phase, delay])| {
        format!("{tap},0,{gain},{phase},{delay}\n{tap},1,-62,{}0,{delay}\n", 7 * tap)
    });
    bench.sandbox.write(
        "true.csv",
        String::from("tap,antenna,gain_db,phase_deg,delay_ns\n") + &rows.collect::<String>(),
    );
    bench.set(&[("taps = 16", "taps = 4")]);
    bench
}

#[test]
fn the_true_channel_is_found_through_oscillators_that_run_free() {
    for (setup, slot_ns) in [(B210, 5e5), (B210_TO_PLUTO, 5e5), (PLUTO_SEQUENCER, 1818.0)] {
        let (bench, profile) =
            (with_channel(setup), if setup.profile == "pluto" { "b210" } else { setup.ue_profile });
        let flags = format!(
            "--gain 45 --listen driver=padsm,air=air,profile={profile},serial=2,drift=2,measured=true.csv"
        );
        let result = bench.base_station("sound", ",measured=true.csv", &flags).wait().exits(0).json();
        for (tap, truth) in TAPS.iter().enumerate() {
            for (index, (key, slack)) in
                [("gain_db", 0.2), ("phase_deg", 3.0), ("delay_ns", 0.05 * slot_ns)].into_iter().enumerate()
            {
                let found = result[key][tap].as_f64().unwrap() - result[key][1].as_f64().unwrap();
                assert!(
                    (found - (truth[index] - TAPS[1][index])).abs() < slack,
                    "{setup:?}, tap {tap}: {result}"
                );
            }
        }
        // An RF detector triggers again after each silence within a burst. Those triggers must not count as
        // missed.
        assert_eq!(result["missed_triggers"], 0, "{result}");
        bench.assert_left_safe();
    }
}

#[test]
fn a_curve_steps_the_gain_and_follows_its_model_at_the_measured_snr() {
    let bench = with_channel(PLUTO_IN_BAND);
    // Use a channel without delays, because the symbol-level model has none.
    bench.sandbox.write("true.csv", "tap,gain_db,phase_deg\n0,-66,20\n1,-60,0\n2,-72,-150\n3,-61,112\n");
    let flags = "--vary gain=7,10 --frames 100 --errors 1e9 --output curve.json";
    let result = bench.base_station("curve", ",listen=self,measured=true.csv", flags).wait().exits(0).json();
    let value = |point: usize, key: &str| result["points"][point][key].as_f64().unwrap();
    assert!((value(1, "snr_db") - value(0, "snr_db") - 3.0).abs() < 0.4, "{result}");
    // The model's gains come from a noisy sounding, so the ratio has a standard deviation of about 0.05.
    assert!(
        (0..2).all(|point| (0.8..1.4).contains(&(value(point, "ber") / value(point, "model_ber")))),
        "{result}"
    );
    bench.sandbox.run("verify curve.json").exits(2).says("measured on radios");
    bench.assert_left_safe();
}

#[test]
fn link_and_curve_pick_the_same_near_equal_taps() {
    let bench = Bench::new(PLUTO_IN_BAND);
    bench.sandbox.write("true.csv", crate::curves::near_equal_taps());
    bench.set(&[("taps = 16", "taps = 8")]);
    let run =
        |command, flags| bench.base_station(command, ",listen=self,measured=true.csv", flags).wait().json();
    let (link, curve) =
        (run("link", "--nt 4 --gain 30 --frames 1"), run("curve", "--nt 4 --vary gain=30 --frames 1"));
    assert_eq!([&link["taps"], &curve["points"][0]["taps"]], [&serde_json::json!([0, 1, 2, 3]); 2], "{link}");
}
