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
