//! `--frame-log`, `--sweep-log` and `link --record`, and the figure of a log.

use serde_json::{Value, json};

use crate::sandbox::Sandbox;

pub fn lines(sandbox: &Sandbox, name: &str) -> Vec<Value> {
    let text = String::from_utf8(sandbox.read(name)).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number"))
}

#[test]
fn a_line_has_the_channel_of_its_own_taps_and_the_first_has_the_settings() {
    let sandbox = Sandbox::new();
    let rows = "0,0,-60,0\n0,1,-66,90\n1,0,-90,0\n1,1,-90,0\n2,0,-54,45\n2,1,-60,-90\n";
    sandbox.write("channel.csv", format!("tap,antenna,gain_db,phase_deg\n{rows}"));
    let link = format!("link --measured {} --nt 2 --frames 3", sandbox.path("channel.csv").display());
    let result = sandbox.run(&format!("{link} --frame-log log --power-dbm -10 --json")).exits(0).json();
    let lines = lines(&sandbox, "log");
    assert!(lines[0]["settings"]["channel.measured"] == "channel.csv" && lines[1].get("settings").is_none());
    assert_eq!(lines[0]["padsm_version"], env!("CARGO_PKG_VERSION"));
    let line = &lines[2];
    assert_eq!(json!([line["taps"], line["nt"], line["psk"], line["fec"]]), json!([[2, 0], 2, 8, "none"]));
    assert!((number(&line["time_s"]) / number(&result["air_time_s"]) - 2.0 / 3.0).abs() < 0.01, "{line}");
    assert!((number(&line["true_snr_db"]) - number(&line["snr_db"])).abs() < 1.5, "{line}");
    let gain = |antenna: usize, tap: usize| {
        let parts = &line["channel"][antenna][tap];
        num_complex::Complex64::new(number(&parts[0]), number(&parts[1]))
    };
    for (antenna, tap, db, degrees) in [(0, 1, -6.0, -45.0), (1, 0, -6.0, -135.0), (1, 1, -12.0, 45.0)] {
        let truth = num_complex::Complex64::from_polar(10f64.powf(db / 20.0), f64::to_radians(degrees));
        assert!((gain(antenna, tap) / gain(0, 0) - truth).norm() < 0.03, "{line}");
    }
}

#[test]
fn frames_that_were_sent_and_not_heard_get_a_line_at_their_time() {
    let sandbox = Sandbox::new();
    sandbox.write("wall.toml", "[modem]\nframe_bytes = 100\n[channel]\nevents = [\"2 ms to 3 ms\"]");
    let result =
        sandbox.run("link wall.toml --frames 30 --frame-log log --record heard --json").exits(1).json();
    sandbox.run("rx --replay heard --frame-log again").exits(1);
    for name in ["log", "again"] {
        let (lines, period) = (lines(&sandbox, name), number(&result["air_time_s"]) / 30.0);
        let unheard = lines.iter().filter(|line| line["heard"] == false).count();
        assert!(lines.len() == 30 && unheard > 1 && result["frames_missing"] == unheard, "{name}");
        for (index, line) in lines.iter().enumerate() {
            assert!(
                line["frame"] == index && (number(&line["time_s"]) / period - index as f64).abs() < 0.1,
                "{line}"
            );
        }
    }
    sandbox.run("link --power-dbm -70 --frames 3 --frame-log log").exits(1);
    assert_eq!(lines(&sandbox, "log").len(), 3);
}

#[test]
fn a_two_way_log_has_every_frame_and_sweep_of_each_user_and_is_drawn() {
    let sandbox = Sandbox::new();
    let users = "[geometry]\nusers = [[2, 3, 1], [13, 3, 1]]";
    sandbox.write(
        "two.toml",
        format!("[channel]\nframe_loss = 0.1\nevents = [\"50 ms to 60 ms on taps 0-5\"]\n{users}"),
    );
    let logs = "--frame-log log --sweep-log sweeps.csv";
    let result = sandbox
        .run(&format!(
            "link two.toml --nt 4 --psk 8 --fec none --set modem.wideband=false --duration 0.15 {logs} --json"
        ))
        .exits(0)
        .json();
    let lines = lines(&sandbox, "log");
    let count = |key: &str, value: bool| lines.iter().filter(|line| line[key] == value).count();
    assert!(result["frames_sent"] == lines.len() && result["frames_ok"] == count("ok", true), "{result}");
    assert!(count("heard", false) > 0 && result["frames_missing"] == count("heard", false), "{result}");
    let latest = lines.iter().map(|line| number(&line["time_s"])).fold(0.0, f64::max);
    assert!((0.0..0.005).contains(&(number(&result["air_time_s"]) - latest)), "{latest}");
    for (user, x) in [(1, 2.0), (2, 13.0)] {
        let last = lines.iter().rfind(|line| line["user"] == user && line["ok"] == true).unwrap();
        assert!(
            last["position"][0] == x && (number(&last["true_snr_db"]) - number(&last["snr_db"])).abs() < 6.0,
            "{last}"
        );
    }
    let sweeps = csv::Reader::from_path(sandbox.path("sweeps.csv")).unwrap().into_records().count();
    assert_eq!(sweeps as f64, 16.0 * number(&result["sweeps"]));
    sandbox.run("select sweeps.csv --rows user=2").exits(0);

    sandbox.run("plot log --output log.svg").exits(0);
    let svg = String::from_utf8(sandbox.read("log.svg")).unwrap();
    assert!(["Goodput", "SNR", "4×8", "Tap", "user 2", "blocked"].iter().all(|text| svg.contains(text)));
    sandbox.run("link two.toml --duration 0.1 --record heard").exits(2).says("one UE");
}

#[test]
fn the_recording_of_a_two_way_link_gives_its_frames_and_no_file() {
    let sandbox = Sandbox::new();
    sandbox.input(6000);
    let link = sandbox.run("link --input in --record heard --json").exits(0).json();
    let run = sandbox.run("rx --replay heard --output out --json").exits(1).says("two-way link");
    assert!(run.json()["frames_ok"] == link["frames_ok"] && run.json()["transfer_count"] == 1);
    assert!(!sandbox.names().iter().any(|name| name.starts_with("out")));
}
