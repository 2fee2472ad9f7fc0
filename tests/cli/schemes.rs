//! The coherent baselines, SM and 16-QAM, on `link`, `tx` and `curve`.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

fn column(result: &Value, key: &str) -> Vec<f64> {
    result["points"].as_array().unwrap().iter().map(|point| point[key].as_f64().unwrap()).collect()
}

#[test]
fn a_file_crosses_one_way_and_with_arq_and_the_report_and_the_log_name_the_scheme() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(30_000);
    for (scheme, nt, psk) in [("sm", 4, 4), ("qam", 1, 16)] {
        for way in ["--no-arq", "--pilots 64 --pilot-interval 50us --set channel.frame_loss=0.1"] {
            let flags =
                format!("--scheme {scheme} {way} --input in --output out --frame-log log --plot points.svg");
            let result = sandbox.run(&format!("link {flags} --json")).exits(0).json();
            assert!(sandbox.read("out") == input, "{flags}");
            assert_eq!(
                [&result["scheme"], &result["nt"], &result["psk"]],
                [&json!(scheme), &json!(nt), &json!(psk)]
            );
            let log = String::from_utf8(sandbox.read("log")).unwrap();
            let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
            let data = Vec::from_iter(lines.filter(|line| line["control"] == false));
            assert!(data.len() >= 20 && data.iter().all(|line| line["scheme"] == scheme), "{flags}");
        }
    }
}

#[test]
fn a_receiver_goes_by_the_header() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(4000);
    for (scheme, flags, pilots) in
        [("sm", "--nt 2 --psk 8 --fec ldpc-1/2", 24), ("qam", "--taps 9,3 --fec 3/4", 24)]
    {
        sandbox.run(&format!("tx --scheme {scheme} {flags} --pilots 25 --input in --record sent")).exits(0);
        sandbox.run("emulate --replay sent --record heard").exits(0);
        for estimator in ["held", "interpolated"] {
            let result = sandbox
                .run(&format!("rx --replay heard --output out --estimator {estimator} --json"))
                .exits(0)
                .json();
            assert!(sandbox.read("out") == input);
            assert_eq!([&result["scheme"], &result["pilots"]], [&json!(scheme), &json!(pilots)]);
        }
    }
}

#[test]
fn the_stored_frames_of_both_schemes_decode() {
    let (sandbox, stored) = (Sandbox::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored/version-5"));
    let read = |name: &str| std::fs::read(format!("{stored}/{name}")).unwrap();
    for name in ["air-sm", "air-qam"] {
        for file in ["sigmf-meta", "sigmf-data", "taps"].map(|end| format!("{name}.{end}")) {
            sandbox.write(&file, read(&file));
        }
        sandbox.run(&format!("emulate --replay {name} --record again")).exits(0);
        assert_eq!(
            sandbox.run("rx --replay again --output -").exits(0).stdout,
            read("payload.txt"),
            "{name}"
        );
    }
}

#[test]
fn the_goodput_pays_for_the_pilots_and_a_saved_family_verifies() {
    let sandbox = Sandbox::new();
    let flags = "--vary power=0 --vary scheme=dsm,sm,qam --pilots 16 --pilot-interval 40us --frames 4";
    let run = sandbox.run(&format!("curve {flags} --output all.csv --plot all.svg --json")).exits(0);
    assert!(!run.stderr.contains("no effect"), "{}", run.stderr);
    // The expected frame lengths: 1506 bytes fill 3012 slots, the preamble, header and idle slot take 207,
    // and 49 pilot bursts lie around 48 gaps of 64 slots.
    let expected = [207 + 4 + 3012, 207 + 49 * 16 + 3012, 207 + 49 * 16 + 3012]
        .map(|slots| 12_000.0 * 2e6 / f64::from(slots));
    assert!(
        column(&run.json(), "goodput_bps").iter().zip(expected).all(|(a, b)| (a - b).abs() < 1.0),
        "{}",
        run.json()
    );
    assert!(String::from_utf8(sandbox.read("all.svg")).unwrap().contains("scheme = qam"));

    sandbox.run("curve --vary snr=12 --scheme sm --frames 20 --output sm.json").exits(0);
    let verified = sandbox.run("verify all.csv sm.json --json").exits(0).json();
    let sm = &verified["curve_points"][3];
    assert!((sm["ber"].as_f64().unwrap() / sm["saved_ber"].as_f64().unwrap() - 1.0).abs() < 0.3, "{sm}");
}

/// `model_ber` is the simulator behind `ber --csi perfect`, on the link's own channel.
#[test]
fn with_many_pilots_on_a_still_channel_the_link_is_within_0_3_db_of_perfect_csi() {
    let sandbox = Sandbox::new();
    for (scheme, snr) in [("sm", 13.0), ("qam", 12.0)] {
        let flags = format!(
            "--scheme {scheme} --pilots 64 --vary snr={},{snr},{} --frames 64 --errors 1e9",
            snr - 0.3,
            snr + 0.1
        );
        let result = sandbox.run(&format!("curve --env ideal {flags} --json")).exits(0).json();
        let (link, model) = (column(&result, "ber")[1], column(&result, "model_ber"));
        assert!(model[2] < link && link < model[0], "{scheme}: {link} against {model:?}");
        assert!(result["points"][0]["model"].as_str().unwrap().ends_with("perfect CSI"));
    }
}

/// The paper gives every slot the estimate's mean age. On the link the age runs from 0 to the whole interval, so the
/// model is averaged over four ages. The receiver also removes the residual CFO, which takes some of one tap's ageing.
#[test]
fn a_held_estimate_in_rayleigh_fading_ages_as_the_papers_model_does_over_the_interval() {
    let sandbox = Sandbox::new();
    let far_and_without_line_of_sight =
        "los_range = 0.01\nshadowing_nlos = 0\nlength = 0.3\nwidth = 20\nue = [0.1, 15, 1.5]";
    sandbox.write(
        "rayleigh.toml",
        format!("[geometry]\n{far_and_without_line_of_sight}\n[selection]\nrule = \"fixed\""),
    );
    for (scheme, pilots_per_tap, expected) in [("sm", 1, 0.7..1.15), ("qam", 4, 0.45..0.8)] {
        let flags = format!(
            "--scheme {scheme} --estimator held --vary speed=4 --vary snr=25 --seeds 40 --frames 240 --errors 1e9"
        );
        let link = sandbox.run(&format!("curve rayleigh.toml {flags} --json")).exits(0).json();
        assert!(link["points"][0]["model_ber"].is_null());
        let aged = |twice_the_age_us: u32| {
            let flags = format!(
                "--scheme {scheme} --csi aged --pilots {pilots_per_tap} --pilot-interval {twice_the_age_us}us"
            );
            column(
                &sandbox
                    .run(&format!("ber {flags} --k-factor 0 --snr-db 25 --set channel.speed=4 --json"))
                    .exits(0)
                    .json(),
                "ber",
            )[0]
        };
        let ratio = column(&link, "ber")[0] / ([125, 375, 625, 875].map(aged).iter().sum::<f64>() / 4.0);
        println!("{scheme}: {ratio}");
        assert!(expected.contains(&ratio), "{scheme}: {ratio}");
    }
}

#[test]
fn what_a_baseline_cannot_do_is_refused_and_flags_without_effect_are_named() {
    let sandbox = Sandbox::new();
    for (flags, message) in [
        ("--scheme sm --wideband", "only plain frames"),
        ("--env office-50 --scheme qam", "only plain frames"),
        ("--scheme sm --nt 3", "1, 2 or 4 taps"),
        ("--scheme qam --pilots 64 --pilot-interval 35us", "a quarter of the slots"),
        ("--scheme dstbc", "dsm, sm"),
    ] {
        sandbox.run(&format!("link {flags}")).exits(2).says(message);
    }
    sandbox.write("sm.toml", "[modem]\nscheme = \"sm\"");
    sandbox.run("ber sm.toml").exits(2).says("--scheme sm");
    for (flags, flag) in
        [("--pilots 8", "--pilots"), ("--estimator held", "--estimator"), ("--scheme qam --psk 4", "--psk")]
    {
        sandbox.run(&format!("link --frames 1 {flags}")).exits(0).says(&format!("{flag} has no effect"));
    }
}
