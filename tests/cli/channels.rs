//! Channel files: `import`, `sound`, and the commands that take them.

use std::f64::consts::TAU;

use num_complex::Complex64;
use serde_json::json;

use crate::sandbox::Sandbox;

const CHANNEL: &str = "tap,antenna,gain_db,phase_deg,delay_ns\n0,0,-70,0,0\n0,1,-70,90,0\n\
                       1,0,-60,30,4\n1,0,-60,210,4\n1,1,-61,0,4\n2,0,-62,100,9\n2,1,-63,-20,9\n3,0,-64,0,12\n3,1,-62,75,12\n";

/// Returns a two-port Touchstone file whose S21 has a gain of `db` and a delay of 3 ns.
fn two_port(db: i32) -> String {
    let row = |mhz: i32| format!("{mhz} 0 0 {db} {} -99 0 0 0\n", -1.08 * f64::from(mhz));
    format!("# MHz S DB R 50\n{}", String::from_iter((2400..=2500).step_by(10).map(row)))
}

#[test]
fn import_takes_files_by_their_numbers_and_refuses_what_it_cannot_read() {
    let sandbox = Sandbox::new();
    for (name, db) in [("tap9.s2p", -40), ("tap10.S2P", -50)] {
        sandbox.write(name, two_port(db));
    }
    let result = sandbox
        .run("import tap10.S2P tap9.s2p --first-tap 9 --freq 2.45G --output channel.csv --json")
        .exits(0)
        .json();
    for (key, tap, expected) in
        [("gain_db", 0, -40.0), ("gain_db", 1, -50.0), ("phase_deg", 0, -126.0), ("delay_ns", 1, 3.0)]
    {
        assert!((result[key][tap].as_f64().unwrap() - expected).abs() < 1e-6, "{result}");
    }
    let saved = sandbox.read("channel.csv");
    sandbox.write("z.s2p", two_port(0).replace(" S ", " Z "));
    sandbox.write("three.s3p", "# GHz RI\n2.45 0 0 0 0 0 0\n0.1 0 0 0 0 0\n0 0.01 0 0 0 0\n");
    for (arguments, message) in [
        ("tap9.s2p --freq 2.45", "runs from 2.4 GHz to 2.5 GHz"),
        ("tap9.s2p tap10.S2P --freq 2.45G", "--first-tap"),
        ("z.s2p --freq 2.45G", "Z-parameters"),
        ("three.s3p --freq 2.45G", "--tap-ports"),
        ("three.s3p --freq 2.45G --tap-ports 1 --antenna-ports 4", "no port 4"),
        ("channel.csv --freq 2.45G", "would overwrite"),
    ] {
        sandbox.run(&format!("import {arguments} --output channel.csv")).exits(2).says(message);
    }
    assert_eq!(sandbox.read("channel.csv"), saved);
    let three = sandbox
        .run("import three.s3p --freq 2.45G --tap-ports 1 --antenna-ports 2,3 --output -")
        .exits(0)
        .text();
    assert!(three.contains("0,0,-20.0000,0.000,") && three.contains("0,1,-40.0000,90.000,"), "{three}");
}

#[test]
fn import_keeps_echoes_and_the_numbers_of_taps_and_refuses_what_the_steps_cannot_settle() {
    let sandbox = Sandbox::new();
    let write = |name: &str, step: usize, paths: &[(f64, f64)]| {
        let row = |hertz: i64| {
            let path = |(gain, delay): &(f64, f64)| Complex64::from_polar(*gain, -TAU * hertz as f64 * delay);
            let s21: Complex64 = paths.iter().map(path).sum();
            format!("{} 0 0 {} {} 0 0 0 0\n", 2_450_000_000 + hertz, s21.re, s21.im)
        };
        let rows = String::from_iter((-50_000_000..=50_000_000).step_by(step).map(row));
        sandbox.write(name, format!("# Hz S RI\n{rows}"));
    };
    write("tap0.s2p", 1_000_000, &[(0.01, 20e-9), (-0.001, 120e-9)]);
    write("tap2.s2p", 1_000_000, &[(0.001, 30e-9)]);
    let file = sandbox
        .run("import tap0.s2p tap2.s2p --freq 2.45G --output -")
        .exits(0)
        .says("no file for tap 1")
        .text();
    let rows =
        Vec::from_iter(file.lines().skip(1).map(|row| row.replace("-0.000", "0.000").replace("-180", "180")));
    let expected = [
        "0,0,-40.0000,0.000,20.0000,1",
        "0,0,-60.0000,180.000,120.0000,1",
        "1,0,-inf,0,0,1",
        "2,0,-60.0000,0.000,30.0000,1",
    ];
    assert_eq!(rows, expected);

    write("coarse.s2p", 30_000_000, &[(0.01, 5e-9)]);
    sandbox.run("import coarse.s2p --freq 2.45G").exits(2).says("--max-delay");
    let result = sandbox.run("import coarse.s2p --freq 2.45G --max-delay 20ns --json").exits(0).json();
    assert!((result["delay_ns"][0].as_f64().unwrap() - 5.0).abs() < 1e-6, "{result}");
    let rich = Vec::from_iter((0..40).map(|n| (1e-3 * f64::from(n * 7 % 5 - 2), f64::from(n * n) * 0.3e-9)));
    write("rich.s2p", 4_000_000, &rich);
    sandbox.run("import rich.s2p --freq 2.45G").exits(2).says("more points");
}

#[test]
fn every_command_takes_a_channel_file_and_its_paths_add() {
    let sandbox = Sandbox::new();
    sandbox.write("Channel.csv", CHANNEL);
    let measured = "--measured Channel.csv --nt 2";
    for command in ["link --frames 2", "sweep", "check", "select Channel.csv --nt 2"] {
        let flags = if command.starts_with("select") { "" } else { measured };
        assert_eq!(
            sandbox.run(&format!("{command} {flags} --json")).exits(0).json()["taps"],
            json!([2, 3]),
            "{command}"
        );
    }
    sandbox.run("tx --taps 2,3 --frames 2 --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard --measured Channel.csv").exits(0);
    sandbox.run("rx --replay heard").exits(0);
    sandbox.run(&format!("link {measured} --nr 3")).exits(2).says("the channel file has 2");

    // `ber`, `link` and the curve's model must all use the same channel and noise level, whatever the seed.
    std::fs::create_dir(sandbox.path("results")).unwrap();
    let rate = |command: &str, key: &str| {
        sandbox.run(&format!("{command} {measured} --json")).exits(0).json()["points"][0][key]
            .as_f64()
            .unwrap()
    };
    let simulated = rate("ber --power-dbm -29 --output results/ber.csv", "ber");
    for (seed, key) in [(1, "ber"), (2, "ber"), (3, "model_ber")] {
        let ratio = rate(&format!("curve --vary power=-29 --seed {seed} --output results/curve.csv"), key)
            / simulated;
        assert!((0.85..1.25).contains(&ratio), "{key}: {ratio}");
    }
    let mut verify = sandbox.command("verify ber.csv curve.csv");
    assert!(verify.current_dir(sandbox.path("results")).output().unwrap().status.success());
    sandbox.write("Channel.csv", CHANNEL.replace("-62", "-63"));
    assert!(sandbox.run("verify results/curve.csv").exits(1).text().contains("WORSE"));
}

#[test]
fn sounding_a_channel_file_gives_it_back() {
    let sandbox = Sandbox::new();
    sandbox.write("channel.csv", CHANNEL);
    let result = sandbox
        .run("sound --measured channel.csv --nt 2 --output again.csv --plot again.svg --json")
        .exits(0)
        .json();
    let value = |key: &str, tap: usize| result[key][tap].as_f64().unwrap();
    assert!(
        (value("gain_db", 3) + 64.0).abs() < 0.05 && (value("phase_deg", 3) + 100.0).abs() < 0.5,
        "{result}"
    );
    assert!((value("delay_ns", 3) - 12.0).abs() < 1.0 && result["gain_db"][1].is_null(), "{result}");
    sandbox.run("link --measured again.csv --nt 2 --frames 2").exits(0);
}
