//! `--fec`, `--detector feedback`, `--select separation` and `--codebook`.

use crate::sandbox::Sandbox;

fn ber(flags: &str) -> Vec<f64> {
    let result = Sandbox::new().run(&format!("ber --seed 1 --json {flags}")).exits(0).json();
    result["points"].as_array().unwrap().iter().map(|point| point["ber"].as_f64().unwrap()).collect()
}

#[test]
fn a_coded_recording_decodes_where_an_uncoded_one_does_not() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(20_000);
    for (fec, status) in [("none", 1), ("3/4", 0), ("1/2", 0)] {
        sandbox.run(&format!("tx --input in --fec {fec} --record sent")).exits(0);
        let warnings = sandbox.run("emulate --replay sent --record heard --power-dbm -28").exits(0).stderr;
        assert_eq!(warnings.contains("the channel lost"), status == 1, "{fec}: {warnings}");
        for detector in ["lcml", "feedback"] {
            let run =
                sandbox.run(&format!("rx --replay heard --detector {detector} --output -")).exits(status);
            assert_eq!(run.stdout == input, status == 0, "{fec}, {detector}");
        }
    }
}

#[test]
fn link_and_sweep_agree_on_the_best_separated_taps() {
    let taps = |command: &str| {
        Sandbox::new().run(&format!("{command} --nr 1 --seed 4 --json")).json()["taps"].clone()
    };
    let separated = taps("sweep --select separation");
    assert!(separated == taps("link --frames 1 --select separation") && separated != taps("sweep"));
}

#[test]
fn feedback_gains_1_1_db_at_ber_1e_3_in_rician_fading() {
    let needs = |detector: &str, snr_db: f64| {
        let flags = format!(
            "--k-factor 12 --blocks 64 --errors 100000 --detector {detector} --snr-db {snr_db},{}",
            snr_db + 1.0
        );
        let [before, after] = ber(&flags)[..] else { panic!("two points") };
        snr_db + (before / 1e-3).ln() / (before / after).ln()
    };
    let (lcml, feedback) = (needs("lcml", 25.0), needs("feedback", 23.5));
    println!("BER 1e-3 at {lcml:.2} dB with LC-ML, {feedback:.2} dB with feedback");
    assert!(lcml - feedback >= 1.1);
}

#[test]
fn separation_cuts_the_ber_thirtyfold_on_a_bench_that_holds_still() {
    for case in ["--env canyon --nr 2 --power-dbm 5", "--env office --nr 1 --power-dbm -5"] {
        let flags = format!(
            "{case} --shadowing shared --beacon-fading frozen --blocks 64 --errors 1000000000 --trials 100000"
        );
        let [rssi, separation] =
            ["rssi", "separation"].map(|rule| ber(&format!("{flags} --select {rule}"))[0]);
        println!("{case}: BER {rssi:.2e} by RSSI, {separation:.2e} by separation");
        assert!(rssi > 30.0 * separation);
    }
}

const CODEBOOK: &str = "012,120,201,021";

#[test]
fn an_own_codebook_crosses_the_link_and_a_mismatch_is_named() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(5000);
    sandbox.write("own.toml", "[modem]\ncodebook = [[0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 2, 1]]\n");
    let link = sandbox.run("link own.toml --input in --output out --json").exits(0).json();
    assert!(
        sandbox.read("out") == input && link["nt"] == 3 && link["codebook"] == "012 120 201 021",
        "{link}"
    );

    sandbox.run("tx own.toml --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    assert!(
        sandbox.run(&format!("rx --replay heard --codebook {CODEBOOK} --output -")).exits(0).stdout == input
    );
    for flags in ["", "--codebook 012,120"] {
        let run =
            sandbox.run(&format!("rx --replay heard --json {flags}")).exits(1).says("codebook mismatch");
        assert_eq!(run.json()["diagnosis"], "codebook");
    }
}

#[test]
fn an_own_codebook_is_saved_with_its_results_and_lies_under_its_bound() {
    let (sandbox, flags) = (Sandbox::new(), format!("--k-factor 12 --snr-db 30 --codebook {CODEBOOK}"));
    let simulated = sandbox.run(&format!("ber {flags} --output own.csv --json")).exits(0).json();
    assert_eq!(simulated["codebook"], "012 120 201 021");
    sandbox.run("verify own.csv").exits(0);
    let bound = |flags: &str| {
        sandbox.run(&format!("theory {flags} --json")).json()["points"][0]["union_bound"].as_f64()
    };
    let [own, papers] = [&*flags, "--snr-db 30 --nt 3"].map(|flags| bound(flags).unwrap());
    let ratio = own / simulated["points"][0]["ber"].as_f64().unwrap();
    assert!((0.95..1.6).contains(&ratio) && (own / papers - 1.0).abs() > 0.02, "{ratio}, {own}, {papers}");
}

#[test]
fn check_predicts_the_loss_of_each_code_to_within_half_a_db_of_the_link() {
    let sandbox = Sandbox::new();
    for fec in ["1/2", "3/4", "ldpc-1/3", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4", "ldpc-5/6"] {
        let run = |command: &str, dbm: f64, key: &str| {
            let flags = format!(
                "--set selection.taps=3,7,8,9 --fec {fec} --frame-bytes 300 --power-dbm {dbm} --json"
            );
            sandbox.run(&format!("{command} {flags}")).json()[key].as_f64().unwrap()
        };
        let (mut low, mut high) = (-40.0, -8.0);
        while high - low > 0.25 {
            let middle = (low + high) / 2.0;
            *(if run("check", middle, "predicted_fer") > 0.2 { &mut low } else { &mut high }) = middle;
        }
        let [below, above] = [low - 0.5, high + 0.5].map(|dbm| run("link --frames 60", dbm, "fer"));
        assert!(below > 0.2 && above < 0.2, "{fec} at {high} dBm: {below}, {above}");
    }
}
