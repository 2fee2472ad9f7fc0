//! `ber`, `verify`, `theory` and `reproduce`.

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::sandbox::{Sandbox, interrupt};

fn points(result: &Value, key: &str) -> Vec<f64> {
    result["points"].as_array().unwrap().iter().map(|point| point[key].as_f64().unwrap()).collect()
}

fn text(sandbox: &Sandbox, name: &str) -> String {
    String::from_utf8(sandbox.read(name)).unwrap()
}

#[test]
fn the_stored_curves_still_hold() {
    let sandbox = Sandbox::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/curves")).unwrap() {
        let path = entry.unwrap().path();
        sandbox.write(path.file_name().unwrap().to_str().unwrap(), fs::read(&path).unwrap());
    }
    let run = sandbox.run(&format!("verify {}", sandbox.names().join(" ")));
    assert!(run.status == 0 && run.text().matches("agrees").count() >= 25, "{}{}", run.text(), run.stderr);
}

#[test]
fn a_seed_gives_the_same_output_on_any_number_of_threads() {
    let sandbox = Sandbox::new();
    let run = |more| {
        sandbox.run(&format!("ber --env factory --power-dbm -10:5:0 --trials 3e4 --json {more}")).exits(0)
    };
    assert_eq!(run("--threads 1").stdout, run("--threads 2").stdout);
    assert_ne!(points(&run("--seed 1").json(), "bit_errors"), points(&run("--seed 2").json(), "bit_errors"));
}

#[test]
fn a_point_ends_at_its_errors_or_its_trials_and_one_without_errors_is_a_bound() {
    let sandbox = Sandbox::new();
    let arguments = "ber --k-factor 12 --snr-db 20,90 --trials 200001 --blocks 2";
    let result = sandbox.run(&format!("{arguments} --json")).exits(0).json();
    let (errors, trials) = (points(&result, "bit_errors"), points(&result, "trials"));
    assert!((5000.0..6000.0).contains(&errors[0]) && errors[1] == 0.0 && trials[1] == 200_001.0);
    assert_eq!(points(&result, "bits"), [32.0 * trials[0], 32.0 * trials[1]]);
    assert_eq!(result["points"][1]["upper_bound"], true);
    assert!(sandbox.run(arguments).text().contains("< 1.50e-5  upper bound"));
}

#[test]
fn a_saved_result_verifies_until_its_settings_are_changed() {
    let sandbox = Sandbox::new();
    sandbox.write("bench.toml", include_str!("../../flowgraphs/custom.toml"));
    for settings in [
        "bench.toml --power-dbm -25 --ue-x 0.5,1.5 --set selection.taps=0,2,4,6",
        "--env office --power-dbm -15 --scheme qam --csi aged --pilot-interval 2ms --select genie",
        "--env canyon --power-dbm 0 --scheme dstbc --emitting-ratio 0.3 --trials-per-draw all",
        "--k-factor inf --snr-db 5 --scheme sm --los-phase per-link",
    ] {
        sandbox.run(&format!("ber {settings} --output a.csv --output a.json --plot a.svg")).exits(0);
        let result = sandbox.run("verify a.csv a.json --json").exits(0).json();
        assert_ne!(points(&result, "ber"), points(&result, "saved_ber"), "the random numbers are fresh");

        sandbox.write("b.json", text(&sandbox, "a.json").replace("\"nr\": 2", "\"nr\": 1"));
        assert!(sandbox.run("verify b.json").exits(1).text().contains("DIFFERS"), "{settings}");
        assert!(text(&sandbox, "a.svg").contains("seed=1"));
    }
    assert_eq!(sandbox.names(), ["a.csv", "a.json", "a.svg", "b.json", "bench.toml"]);
}

#[test]
fn a_result_from_a_spreadsheet_verifies_and_a_damaged_one_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.run("ber --snr-db 12.5 --output a.csv --output a.json").exits(0);
    let (clean, json) = (text(&sandbox, "a.csv"), text(&sandbox, "a.json"));
    let saved = clean.replace(',', ";").replace('.', ",").replace('\n', "\r\n").to_uppercase();
    sandbox.write("b.csv", format!("\u{feff}My curve\r\n{saved}# a remark\r\n;;;\r\n"));
    let again = |name| points(&sandbox.run(&format!("verify {name} --json")).exits(0).json(), "ber");
    assert_eq!(again("b.csv"), again("a.csv"));
    for (damaged, message) in [
        (clean.replace("psk", "order"), "psk is missing"),
        (clean.replace("\n12.5,", "\n#VALUE!,"), "not a number"),
        (clean.replace("psk", "nt"), "two columns"),
        (json.replace("\"version\": 1", "\"version\": 2"), "use a later padsm"),
        (json.replace("\"ber\": 0.", "\"ber\": 0.0"), "bit_errors over bits"),
        (json.replace("\"dsm\"", "\"ofdm\""), "invalid value 'ofdm'"),
        (json[..200].into(), "this is not JSON"),
        (String::new(), "no simulated points"),
    ] {
        sandbox.write("damaged", damaged);
        sandbox.run("verify damaged").exits(2).says(message);
    }
}

#[test]
fn an_interrupted_run_keeps_its_points_and_the_file_that_was_there() {
    let sandbox = Sandbox::new();
    sandbox.write("old.json", "precious");
    let child =
        sandbox.start("ber --snr-db 10,150 --trials 1e12 --threads 1 --output new.csv --output old.json");
    let saved = (0..6000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        sandbox.path("old.json.partial").metadata().is_ok_and(|file| file.len() > 0)
    });
    let run = interrupt(child).exits(1);
    assert!(saved && run.text().contains("after 1 of 2 points"));
    assert_eq!(text(&sandbox, "old.json"), "precious");
    assert_eq!(sandbox.names(), ["new.csv.partial", "old.json", "old.json.partial"]);
    assert_eq!(text(&sandbox, "new.csv.partial").lines().count(), 2);
    for name in ["new.csv.partial", "old.json.partial"] {
        std::fs::rename(sandbox.path(name), sandbox.path("renamed")).unwrap();
        sandbox.run("verify renamed").exits(2).says("is unfinished");
    }
}

#[test]
fn bad_usage_is_refused_before_any_work() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "");
    for (arguments, message) in [
        ("ber --env canyon --snr-db 10", "cannot be used with"),
        ("ber --k-factor -1", "out of range"),
        ("ber --power-dbm 5:1:0", "does not reach its end"),
        ("ber --power-dbm 0:0.1:9 --ue-x 0:0.1:9", "at most 1000"),
        ("ber --ue-x 16", "outside the area"),
        ("ber --scheme sm --nt 3", "--nt 1, 2 or 4"),
        ("ber --detector exhaustive --nt 6", "use --detector lcml"),
        ("ber --trials 0", "out of range"),
        ("ber --set radio.noise_figure=off", "needs noise"),
        ("ber --output a.txt", ".csv or .json"),
        ("ber --plot missing/a.png", "cannot write"),
        ("theory --nt 7", "1 to 6"),
        ("theory --pair 012:000,102:000", "each of the taps"),
        ("theory --pair 0123:0000,0123:0008", "from 0 to 7"),
        ("theory --pair 0123:0100,0123:0100", "the same"),
        ("reproduce --output file", "cannot make the folder"),
    ] {
        sandbox.run(arguments).exits(2).says(message);
    }
    sandbox.run("ber --snr-db 0 --csi aged").exits(0).says("--csi has no effect");
    assert_eq!(sandbox.names(), ["file"]);
}

#[test]
fn theory_gives_the_bounds_a_pair_and_the_closed_forms() {
    let sandbox = Sandbox::new();
    let arguments = "theory --nt 4 --psk 2 --nr 2 --k-factor 12 --snr-db 25,0 --env canyon --json";
    let result = sandbox
        .run(&format!("{arguments} --pair 0123:0000,0123:0010 --distance 16 --plot a.png"))
        .exits(0)
        .json();
    let near =
        |value: f64, expected: f64| assert!((value / expected - 1.0).abs() < 1e-4, "{value} for {expected}");
    near(points(&result, "reference_sum")[0], 1.72647e-3);
    near(points(&result, "union_bound")[0], 1.47046e-3);
    near(points(&result, "conditional_pep")[1], 0.022_750);
    near(result["pair_terms"]["coding_gain"].as_f64().unwrap(), 4.0 / 104.0);
    near(result["pair_terms"]["los_term"].as_f64().unwrap(), (-24f64).exp());
    near(result["sweep_overhead"].as_f64().unwrap(), 404.0 / 5e8);
    assert_eq!(result["diversity_order"], 2);
    assert!(sandbox.read("a.png").starts_with(b"\x89PNG"));
}

#[test]
fn the_quick_reproduction_has_every_figure_and_a_verdict_on_each_claim() {
    let sandbox = Sandbox::new();
    let result = sandbox.run("reproduce --quick --json").exits(0).json();
    let page = text(&sandbox, "reproduction/report.html");
    for name in ["environments", "canyon", "coherent", "link", "dstbc", "theory", "complexity"] {
        assert!(page.contains(&text(&sandbox, &format!("reproduction/{name}.svg"))));
        assert!(text(&sandbox, &format!("reproduction/{name}.csv")).lines().count() > 8);
    }
    assert!(!page.contains("src=") && !page.contains("<link") && !page.contains("NaN"));
    let claims = result["claims"].as_array().unwrap();
    let verdict = |start: &str| {
        &claims.iter().find(|claim| claim["claim"].as_str().unwrap().starts_with(start)).unwrap()["verdict"]
    };
    assert_eq!([verdict("The office is best"), verdict("LC-ML decides"), verdict("The cap")], ["agrees"; 3]);
    assert_eq!([verdict("The factory is best"), verdict("Coherent SM")], ["differs"; 2]);
    sandbox.run("verify reproduction/dstbc.csv").exits(0);
}

#[test]
fn a_coded_curve_counts_frames_and_is_verified_with_its_code() {
    let (sandbox, flags) = (Sandbox::new(), "ber --k-factor inf --nt 1 --psk 2 --nr 1 --snr-db -1,3 --json");
    let coded = format!("{flags} --fec ldpc-1/2 --frame-bytes 100 --trials 64 --output coded.csv");
    let result = sandbox.run(&coded).exits(0).json();
    assert_eq!((points(&result, "fer"), points(&result, "ber")[1]), (vec![1.0, 0.0], 0.0), "{result}");
    assert!(result["fec"] == "ldpc-1/2" && result["points"][1]["bits"] == 64 * 800, "{result}");
    sandbox.run("verify coded.csv").exits(0);
    sandbox.write("other.csv", text(&sandbox, "coded.csv").replace("ldpc-1/2", "ldpc-5/6"));
    sandbox.run("verify other.csv").exits(1);

    let uncoded = sandbox.run(flags).exits(0).json();
    assert!(points(&uncoded, "ber")[1] > 0.05 && uncoded["points"][1].get("fer").is_none(), "{uncoded}");
}
