//! Tests that files saved by earlier releases still open in full. The files in `tests/stored` never change.

use serde_json::json;

use crate::sandbox::Sandbox;

/// Returns a sandbox with a copy of the stored sample files of one format version.
fn version(number: u32) -> Sandbox {
    let sandbox = Sandbox::new();
    for entry in
        std::fs::read_dir(format!("{}/tests/stored/version-{number}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    {
        let entry = entry.unwrap();
        sandbox.write(entry.file_name().to_str().unwrap(), std::fs::read(entry.path()).unwrap());
    }
    sandbox
}

#[test]
fn air_frames_of_each_code_rate_decode() {
    let sandbox = version(1);
    for name in ["air", "air-half", "air-three-quarters"] {
        sandbox.run(&format!("emulate --replay {name} --record again")).exits(0);
        let received = sandbox.run("rx --replay again --output -").exits(0).stdout;
        assert_eq!(received, sandbox.read("payload.txt"), "{name}");
    }
}

#[test]
fn wideband_frames_with_one_training_and_with_two_decode() {
    let sandbox = version(2);
    for name in ["air-four-taps", "air-six-taps"] {
        sandbox.run(&format!("emulate --env office-50 --replay {name} --record again")).exits(0);
        let received = sandbox.run("rx --replay again --output -").exits(0).stdout;
        assert_eq!(received, sandbox.read("payload.txt"), "{name}");
    }
}

#[test]
fn frames_with_an_own_codebook_decode_in_both_formats() {
    for number in [3, 4] {
        let sandbox = version(number);
        sandbox.run("emulate --replay air --record again").exits(0);
        let received = sandbox.run("rx codebook.toml --replay again --output -").exits(0).stdout;
        assert_eq!(received, sandbox.read("payload.txt"), "version {number}");
    }
}

#[test]
fn plain_long_and_wideband_frames_of_format_5_decode() {
    let sandbox = version(5);
    for name in ["air-plain", "air-long", "air-wideband"] {
        sandbox.run(&format!("emulate --replay {name} --record again")).exits(0);
        let received = sandbox.run("rx --replay again --output -").exits(0).stdout;
        assert_eq!(received, sandbox.read("payload.txt"), "{name}");
    }
}

#[test]
fn a_recording_decodes_with_its_sample_rate() {
    let sandbox = version(1);
    let result = sandbox.run("rx --replay heard --output out --json").exits(0).json();
    assert_eq!(sandbox.read("out"), sandbox.read("payload.txt"));
    assert_eq!([&result["frames_ok"], &result["truncated"]], [&json!(2), &json!(false)]);
    assert!((result["carrier_offset_hz"].as_f64().unwrap() - 40e3).abs() < 100.0, "{result}");
}

#[test]
fn a_flowgraph_keeps_its_meaning() {
    let sandbox = version(1);
    let result = sandbox.run("check flowgraph.toml --json").exits(0).json();
    assert_eq!([&result["taps"], &result["power_dbm"]], [&json!([0, 1, 2, 3]), &json!(-10.0)]);
    let distance = result["link_budget"][0]["distance_m"].as_f64().unwrap();
    assert!((distance - (0.9f64.powi(2) + 0.2f64.powi(2) + 0.7f64.powi(2)).sqrt()).abs() < 1e-9);
}

#[test]
fn every_key_is_still_taken_and_a_file_without_it_still_gets_the_same_value() {
    let sandbox = version(1);
    sandbox.write("empty.toml", "version = 1");
    for command in ["check", "link --frames 2"] {
        let [spelled, empty] = ["defaults", "empty"]
            .map(|name| sandbox.run(&format!("{command} {name}.toml --json")).exits(0).json());
        assert_eq!(spelled, empty, "{command}");
    }
}

#[test]
fn a_sweep_gives_its_taps_and_levels() {
    let result = version(1).run("select sweep.csv --json").exits(0).json();
    assert_eq!(result["taps"], json!([3, 7, 8, 9]));
    assert_eq!(result["levels_db"], json!([-26.991, -27.142, -27.4, -24.128]));
}

#[test]
fn a_result_verifies_in_both_forms() {
    let result = version(1).run("verify result.csv result.json --json").exits(0).json();
    let saved = Vec::from_iter(result["points"].as_array().unwrap().iter().map(|point| &point["saved_ber"]));
    assert_eq!(saved, [&json!(6767.0 / 98304.0), &json!(5180.0 / 557_056.0)].repeat(2));
}

#[test]
fn a_channel_file_and_a_curve_on_it_keep_their_meaning() {
    let sandbox = version(1);
    let result = sandbox.run("select channel.csv --nt 2 --json").exits(0).json();
    assert_eq!(result["taps"], json!([1, 2]));
    let result = sandbox.run("verify curve.csv curve.json --json").exits(0).json();
    let rate = |point: usize, key: &str| result["curve_points"][point][key].as_f64().unwrap();
    assert!(
        (0..4).all(|point| (rate(point, "ber") / rate(point, "saved_ber") - 1.0).abs() < 0.3),
        "{result}"
    );
    sandbox.run("plot curve.csv curve.json survey.csv --output all.svg").exits(0);
}

#[test]
fn the_logs_of_two_users_and_a_family_of_curves_open() {
    let sandbox = version(5);
    sandbox.run("plot frames.jsonl --output log.svg").exits(0);
    let figure = String::from_utf8(sandbox.read("log.svg")).unwrap();
    assert!(["user 1", "user 2"].iter().all(|user| figure.to_lowercase().contains(user)));
    let result = sandbox.run("select sweeps.csv --rows user=2 --json").exits(0).json();
    assert_eq!(result["taps"], json!([9, 11, 12, 13]));
    let result = sandbox.run("verify family.json --json").exits(0).json();
    assert_eq!(result["curve_points"].as_array().unwrap().len(), 4);
}
