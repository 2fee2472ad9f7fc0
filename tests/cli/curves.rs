//! `curve`, the regression gates, surveys, and their figures.

use crate::sandbox::Sandbox;

fn text(sandbox: &Sandbox, name: &str) -> String {
    String::from_utf8(sandbox.read(name)).unwrap()
}

#[test]
fn the_exit_status_follows_the_limits() {
    let sandbox = Sandbox::new();
    let weak = "--power-dbm -27 --frames 40";
    let result = sandbox.run(&format!("link {weak} --json")).exits(1).json();
    assert!(result["fer"].as_f64() > Some(0.5) && result["decoded_ber"] == result["ber"], "{result}");
    for (limits, status) in [
        ("--max-ber 1e-3", 0),
        ("--max-ber 1e-5", 1),
        ("--max-fer 1", 0),
        ("--max-ber 1e-3 --max-fer 0.1", 1),
    ] {
        sandbox.run(&format!("link {weak} {limits}")).exits(status);
    }
    let coded = sandbox.run(&format!("link {weak} --fec 1/2 --max-ber 0 --json")).exits(0).json();
    assert!(coded["ber"].as_f64() > Some(0.0) && coded["decoded_ber"] == 0.0, "{coded}");
    sandbox.run("link --power-dbm -70 --frames 5 --max-ber 0.4").exits(1);
    sandbox.input(100);
    sandbox.run("link --input in --max-ber 0.1").exits(2);

    sandbox.run("tx --frames 20 --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard --power-dbm -27").exits(0);
    sandbox.run("rx --replay heard --max-ber 1e-3 --margin margin.svg").exits(0);
    assert!(text(&sandbox, "margin.svg").contains("index bits"));
    sandbox.run("rx --replay heard --max-fer 0.1").exits(1);
    let samples = sandbox.read("heard.sigmf-data");
    sandbox.write("heard.sigmf-data", &samples[..samples.len() / 32 * 16]);
    assert!(sandbox.run("rx --replay heard --max-ber 1e-1").exits(1).text().contains("end did not arrive"));
}

#[test]
fn a_curve_refuses_a_key_or_a_value_before_it_runs() {
    let sandbox = Sandbox::new();
    for (flags, message) in [
        ("--vary radio.power", "no values"),
        ("--vary rolloff=0.2,0.3", "rrc pulse"),
        ("--vary gain=0:10", "a real radio"),
        ("--vary position=1,99", "outside the area"),
        ("--vary nt=1.5", "fraction"),
        ("--vary power=0 --seeds 20 --frames 10", "20 seeds"),
    ] {
        sandbox.run(&format!("curve {flags} --output curve.csv")).exits(2).says(message);
    }
    assert!(sandbox.names().is_empty());
}

#[test]
fn verify_tests_a_changed_flowgraph_and_reads_a_curve_from_a_spreadsheet() {
    let sandbox = Sandbox::new();
    sandbox.write("link.toml", "[radio]\nnoise_figure = 7\n[modem]\nfec = \"3/4\"\nframe_bytes = 200");
    sandbox.run("curve link.toml --vary power=-32.5 --psk 4 --seeds 3 --frames 300 --output a.csv").exits(0);
    let mut writer = csv::WriterBuilder::new().delimiter(b';').from_writer(Vec::new());
    for row in
        csv::ReaderBuilder::new().has_headers(false).from_path(sandbox.path("a.csv")).unwrap().records()
    {
        let comma =
            |cell: &str| if cell.parse::<f64>().is_ok() { cell.replace('.', ",") } else { cell.into() };
        writer.write_record(row.unwrap().iter().map(comma)).unwrap();
    }
    sandbox.write("b.csv", writer.into_inner().unwrap());
    sandbox.run("verify b.csv --flowgraph link.toml").exits(0);
    sandbox.write("link.toml", text(&sandbox, "link.toml").replace("= 7", "= 8"));
    assert!(sandbox.run("verify b.csv").exits(1).text().contains("new values of radio.noise_figure"));
    sandbox.run("verify b.csv --flowgraph link.toml").exits(1);
}

#[test]
fn results_of_all_three_commands_share_a_figure_with_their_labels_as_text() {
    let sandbox = Sandbox::new();
    sandbox.run("curve --vary power=-33,-31 --output curve.json").exits(0);
    sandbox.run("ber --snr-db 10,15 --output ber.csv").exits(0);
    sandbox.run("theory --output theory.json").exits(0);
    let files = "curve.json ber.csv theory.json";
    let run = sandbox.run(&format!("plot {files} --label <b>&$x_1$ --size column --output a.svg")).exits(0);
    assert!(run.stderr.is_empty());
    let svg = text(&sandbox, "a.svg");
    let (metadata, drawn) = svg.split_once("</metadata>").unwrap();
    assert!(metadata.contains("k_factor=12") && !drawn.contains("k_factor") && !svg.contains("<b>"));
    assert!(
        ["&lt;b&gt;&amp;$x_1$, symbol-level LC-ML", "\nber\n", "\ntheory, union bound\n", "SNR (dB)"]
            .iter()
            .all(|text| drawn.contains(text)),
        "{svg}"
    );
    sandbox.run(&format!("plot {files} --show fer --output a.svg")).exits(2).says("only `padsm curve`");
    sandbox.run("plot curve.json --output a.svg --psk 4").exits(0).says("--psk has no effect");
}

#[test]
fn a_survey_grows_place_by_place_and_is_drawn_as_a_heat_map() {
    let sandbox = Sandbox::new();
    let sweep = |flags: &str| {
        sandbox.run(&format!("sweep --select nearest --nt 1 --append --output survey.csv {flags}"))
    };
    sweep("--position 2").exits(0);
    // Edit the file as a spreadsheet would save it, with a column added by the user.
    let edited = text(&sandbox, "survey.csv").replace(", ", " ").replace(',', ";").replace('\n', ";note\r\n");
    sandbox.write("survey.csv", edited.trim_end());
    sweep("--position 13").exits(0);
    let survey = text(&sandbox, "survey.csv");
    let chosen = survey.lines().map(|line| Vec::from_iter(line.split(';'))).filter(|cells| cells[4] == "1");
    assert_eq!(Vec::from_iter(chosen.map(|cells| [cells[0], cells[2]])), [["2", "2"], ["13", "13"]]);
    assert_eq!(survey.matches("note").count(), 17);

    sweep("").exits(2).says("add --position");
    sweep("--position 99").exits(2).says("outside the area");
    assert_eq!(text(&sandbox, "survey.csv"), survey);
    sandbox.run("select survey.csv").exits(2).says("--rows x_m=2");
    sandbox.run("plot survey.csv --output survey.svg").exits(0);
    let svg = text(&sandbox, "survey.svg");
    assert!(svg.contains("RSSI (dBm)") && svg.matches("<circle").count() == 4, "{svg}");
}

#[test]
fn verify_tests_the_flowgraph_as_it_is_now_and_keeps_the_saved_value_of_other_keys() {
    let sandbox = Sandbox::new();
    let write =
        |radio: &str| sandbox.write("f.toml", format!("[modem]\nframe_bytes = 100\n[radio]\n{radio}"));
    let tested = |flags: &str, status: i32| {
        let curve =
            sandbox.run(&format!("verify c.json --json {flags}")).exits(status).json()["curves"][0].take();
        format!("{} {}", curve["source"], curve["changed"])
    };
    write("noise_figure = 3\npower = -90");
    sandbox.run("curve f.toml --power-dbm -33 --vary radio.delay=1,2 --frames 32 --output c.json").exits(0);
    assert_eq!(tested("", 0), r#""file" []"#);
    // Saved values must not be replaced by the defaults, such as the 7 dB noise figure or the default power.
    write("");
    assert_eq!(tested("", 0), r#""file" []"#);
    write("noise_figure = 16\npower = -90");
    assert_eq!(tested("", 1), r#""file" ["radio.noise_figure"]"#);
    assert_eq!(tested("--saved", 0), r#""saved" []"#);
    write("power = -40");
    assert_eq!(tested("", 1), r#""file" ["radio.power"]"#);
    write("power = loud");
    sandbox.run("verify c.json").exits(2).says("f.toml, line 4");
    std::fs::remove_file(sandbox.path("f.toml")).unwrap();
    assert_eq!(tested("", 0), r#""file_missing" []"#);
    assert!(
        sandbox.run("verify c.json").text().contains("better; the flowgraph file is gone, so the saved keys")
    );
}

#[test]
fn the_mutual_information_bounds_the_goodput_and_is_drawn_over_it() {
    let sandbox = Sandbox::new();
    let curve = "curve --vary radio.power=-39,-34,-20 --fec ldpc-1/2 --frames 8 --output curve.csv --json";
    let result = sandbox.run(curve).exits(0).json();
    let column = |key: &str| [0, 1, 2].map(|point| result["points"][point][key].as_f64().unwrap());
    let (gmi, goodput) = (column("gmi_bits"), column("goodput_bps"));
    assert!(gmi[0] < 2.0 && (2.0..3.9).contains(&gmi[1]) && gmi[2] > 3.99, "{gmi:?}");
    assert!(goodput[0] == 0.0 && goodput[1] > 0.0 && goodput[1] < column("gmi_bps")[1], "{result}");
    assert!((column("gmi_bps")[1] / gmi[1] - 2e6).abs() < 1.0);
    for (measure, label) in [("goodput", "mutual information"), ("gmi", "bits per slot")] {
        sandbox.run(&format!("plot curve.csv --show {measure} --output {measure}.svg")).exits(0);
        assert!(text(&sandbox, &format!("{measure}.svg")).contains(label));
    }
}

/// A channel file whose eight taps rise by 0.03 dB each, so that a single sweep's noise would choose among them.
pub fn near_equal_taps() -> String {
    let row = |index: usize| {
        let (tap, antenna) = (index / 2, index % 2);
        format!("{tap},{antenna},{},{}\n", -60.0 + 0.03 * tap as f64, antenna * tap * 85 % 360)
    };
    (0..16).map(row).fold("tap,antenna,gain_db,phase_deg\n".into(), |text, row| text + &row)
}

#[test]
fn link_and_curve_pick_the_same_near_equal_taps_on_every_seed() {
    let sandbox = Sandbox::new();
    sandbox.write("channel.csv", near_equal_taps());
    let curve = sandbox.run("curve --measured channel.csv --vary power=-28,0 --seeds 2 --frames 2 --json");
    let points = curve.exits(0).json()["points"].take();
    for (point, seed) in points.as_array().unwrap().iter().flat_map(|point| [(point, 2), (point, 7)]) {
        let flags = format!("--seed {seed} --power-dbm {} --frames 1 --json", point["value"]);
        let link = sandbox.run(&format!("link --measured channel.csv {flags}")).json();
        assert_eq!([&link["taps"], &point["taps"]], [&serde_json::json!([0, 1, 2, 3]); 2], "{flags}");
    }
    let drawn = sandbox.run("curve --vary power=0 --seeds 4 --frames 4 --json").exits(0).json();
    assert!(drawn["points"][0].get("taps").is_none());
}

#[test]
fn a_family_over_the_true_snr_is_saved_verified_and_drawn() {
    let sandbox = Sandbox::new();
    let small = "--frames 6 --set modem.frame_bytes=200";
    let family = format!(
        "curve --vary snr=12,20 --vary modem.wideband=false,true --seeds 3 {small} --output f.csv --json"
    );
    let result = sandbox.run(&family).exits(0).json();
    let points = result["points"].as_array().unwrap();
    assert_eq!(
        (points.len(), &result["family"], &points[2]["family_value"]),
        (4, &"modem.wideband".into(), &"true".into())
    );
    // The receiver measures the SNR that was asked for, whatever each seed's channel.
    for point in &points[..2] {
        assert!(
            (point["snr_db"].as_f64().unwrap() - point["value"].as_f64().unwrap()).abs() < 0.7,
            "{point}"
        );
    }
    assert!(points[0]["model"] == "symbol-level LC-ML" && points[2]["model_ber"].is_null());
    assert!(sandbox.run("verify f.csv").exits(0).text().contains("all 4 points"));

    let speed =
        sandbox.run(&format!("curve --vary speed=0.1,1 --vary snr=15 {small} --output speed.json --json"));
    assert!((speed.exits(0).json()["points"][0]["snr_db"].as_f64().unwrap() - 15.0).abs() < 1.5);
    sandbox.run(&format!("curve --vary phase_noise=10,100 {small} --output noise.json")).exits(0);
    sandbox.run("plot f.csv speed.json noise.json --log-x --ylim 1e-5,1 --output all.svg").exits(0);
    let svg = String::from_utf8(sandbox.read("all.svg")).unwrap();
    assert_eq!(svg.matches("Bit error rate").count(), 3);
    assert!(
        svg.contains("f, wideband = false, symbol-level LC-ML") && !svg.contains("true, symbol-level"),
        "{svg}"
    );
    sandbox.run("plot f.csv --size column --output f.pdf").exits(0);
    assert!(sandbox.read("f.pdf").starts_with(b"%PDF"));

    for (flags, cause) in [
        ("snr=1 --vary power=1", "both set the SNR"),
        ("psk=2 --vary psk=4", "twice"),
        ("snr=1 --vary fec=x", "fec"),
    ] {
        sandbox.run(&format!("curve --vary {flags}")).exits(2).says(cause);
    }
}
