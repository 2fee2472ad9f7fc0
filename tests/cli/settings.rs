//! Tests flags and keys: the forms that their values take, and the warning for a setting that has no effect.

use crate::sandbox::{Run, Sandbox};

/// The JSON of a command without the keys that depend on the wall clock, and its standard error.
fn outcome(sandbox: &Sandbox, arguments: &str) -> (serde_json::Value, String) {
    let run = sandbox.run(&format!("{arguments} --json"));
    assert!(run.status < 2, "{arguments}: {}", run.stderr);
    let mut json = run.json();
    json.as_object_mut().unwrap().retain(|key, _| !["elapsed_s", "real_time_factor"].contains(&&**key));
    (json, run.stderr)
}

#[test]
fn a_setting_without_effect_draws_a_warning_that_names_it() {
    let sandbox = Sandbox::new();
    sandbox.run("tx --frames 2 --nt 1 --record one").exits(0);
    sandbox.run("link --frames 2 --no-arq --track t.svg").exits(2).says("--no-arq");
    for (command, flag, reason) in [
        ("link --frames 2", "--timeout 3", "one-way"),
        ("link --frames 2", "--set channel.frame_loss=0.5", "two-way"),
        ("link --frames 2", "--set device.bandwidth=1M", "a real radio"),
        ("link --frames 2", "--set waveform.rolloff=0.2", "rrc"),
        ("check --set modem.psk=4", "--psk 2", "--set modem.psk overrides it"),
        ("rx --replay one", "--nr 2", ""),
        ("rx --replay one", "--psk 4", "the sender"),
        ("rx --replay one", "--set device.bandwidth=1M", "a real radio"),
        ("rx --replay one", "--timeout 1", "a real radio"),
        ("tx --frames 1 --taps 1,2 --record two", "--power-dbm 3", "the emulator"),
        ("sweep", "--fec 1/2", "the sender"),
        ("sweep", "--interval 1", "--count"),
    ] {
        let (plain, given) = (outcome(&sandbox, command), outcome(&sandbox, &format!("{command} {flag}")));
        let name = flag.split_once(if flag.starts_with("--set") { '=' } else { ' ' }).unwrap().0;
        let warning = given.1.lines().find(|line| line.contains(&format!("{name} has no effect")));
        assert!(warning.is_some_and(|line| line.contains(reason)), "{command} {flag}: {}", given.1);
        assert!(!plain.1.contains("no effect"), "{command}: {}", plain.1);
        assert_eq!(plain.0, given.0, "{command} {flag}");
    }
}

#[test]
fn the_keys_that_are_said_to_have_no_effect_change_nothing() {
    const CHANGES: &str = "modem.nr=1 modem.psk=4 modem.fec=1/2 modem.detector=feedback waveform.rolloff=0.5 \
        waveform.symbol_rate=1M selection.dwell=16 selection.discard=9 selection.hysteresis=0 radio.power=-7 \
        radio.noise_figure=12 radio.clock_offset=70ppm radio.delay=3.3 radio.phase_noise=300 radio.latency=1ms \
        radio.spur_offset=300k switch.skew=0.2 switch.control_lines=unmatched channel.seed=5 channel.speed=20 \
        channel.air_frequency=10G channel.frame_loss=0.3 channel.path_loss=false channel.shadowing=off \
        channel.echoes=50ns channel.measured_offset=-5 geometry.ue=2,1,1 geometry.positions=1,2,3,4,6,8,9,14 \
        geometry.guide_index=3 geometry.exponent_los=2 sweep_file.first_tap=0 device.frequency=1G";
    let sandbox = Sandbox::new();
    let rows = (0..8).map(|tap| format!("{tap},{}\n", -60 - tap));
    sandbox.write("sweep.csv", rows.fold("tap,rssi_db\n".to_owned(), |text, row| text + &row));
    for command in [
        "link --frames 1 --frame-bytes 50",
        "link --frames 1 --frame-bytes 50 --measured sweep.csv",
        "check --frame-bytes 50",
        "sweep --repeats 1",
        "theory --nt 2 --snr-db 10",
        "ber --trials 100 --snr-db 5 --scheme sm --csi aged",
        "ber --trials 100 --power-dbm -20",
        "ber --trials 100 --power-dbm -40 --measured sweep.csv --scheme sm --csi aged",
    ] {
        let with = |changes: &[&str]| {
            outcome(
                &sandbox,
                &changes.iter().fold(command.to_owned(), |line, change| line + " --set " + change),
            )
        };
        let mut changes = Vec::from_iter(CHANGES.split_whitespace());
        let warnings = with(&changes).1;
        changes.retain(|change| {
            warnings.contains(&format!("{} has no effect", change.split('=').next().unwrap()))
        });
        assert!(changes.len() > 3, "{command}");
        assert_eq!(with(&changes).0, with(&[]).0, "{command}: {changes:?}");
    }
}

#[test]
fn the_speed_ages_the_estimate_of_a_measured_channel_and_is_saved() {
    let sandbox = Sandbox::new();
    sandbox.write("s.csv", "tap,rssi_db\n0,-60\n1,-63\n2,-66\n3,-69\n");
    let command = "ber --measured s.csv --scheme sm --csi aged --power-dbm -20 --trials 20000 --errors 1e9";
    let (moving, warnings) =
        outcome(&sandbox, &format!("{command} --set channel.speed=10 --output moving.csv"));
    let (still, _) = outcome(&sandbox, command);
    let [moving_ber, still_ber] = [&moving, &still].map(|json| json["points"][0]["ber"].as_f64().unwrap());
    assert!(
        !warnings.contains("no effect") && moving_ber > 2.0 * still_ber,
        "{moving_ber} {still_ber} {warnings}"
    );
    sandbox.run("verify moving.csv").exits(0);
    let events = sandbox.command(&format!("{command} --json --set")).arg("channel.events=0 to 1 s").output();
    assert_eq!(Run::from(events.unwrap()).says("has no effect").json(), still);
}

#[test]
fn ber_says_what_it_averages_over_and_at_which_symbol_rate() {
    let sandbox = Sandbox::new();
    for (flags, over, words) in [
        ("", "channels", "average over random channels at 50 Msym/s"),
        (
            "--trials-per-draw all --set waveform.symbol_rate=2M",
            "scatter",
            "scatter of one channel at 2 Msym/s",
        ),
        ("--trials-per-draw all --beacon-fading frozen", "noise", "one fixed channel at 50 Msym/s"),
    ] {
        let run =
            sandbox.run(&format!("ber --power-dbm -24 --trials 100 --output b.json --plot b.svg {flags}"));
        let (summary, figure) = (run.exits(0).text(), String::from_utf8(sandbox.read("b.svg")).unwrap());
        assert!(summary.contains(words) && figure.contains(words), "{summary}");
        let saved: serde_json::Value = serde_json::from_slice(&sandbox.read("b.json")).unwrap();
        assert!(saved["averaged_over"] == over && saved["waveform.symbol_rate"].is_number());
    }
}

#[test]
fn help_lists_only_the_flags_that_count() {
    let help = |command: &str| Sandbox::new().run(&format!("{command} --help")).exits(0).text();
    let (rx, tx) = (help("rx"), help("tx"));
    assert!(rx.contains("--detector <") && !rx.contains("--psk <") && !rx.contains("--power-dbm <"));
    assert!(tx.contains("--psk <") && !tx.contains("--detector <"));
}

#[test]
fn values_are_taken_as_people_write_them() {
    let sandbox = Sandbox::new();
    for (written, plain) in [
        ("--symbol-rate 1MHz", "--symbol-rate 1e6"),
        ("--set switch.skew=100ns", "--set switch.skew=0.2"),
        ("--set switch.settling=0.25slot", "--set switch.settling=125ns"),
        ("--set selection.dwell=8us", "--set selection.dwell=16"),
        ("--set radio.carrier_offset=20ppm", "--set radio.carrier_offset=339kHz"),
        ("--seed 1e3 --frame-bytes 1kB", "--seed 1000 --frame-bytes 1000"),
        ("--taps 3:6", "--taps 3,4,5,6"),
    ] {
        let [written, plain] =
            [written, plain].map(|flags| outcome(&sandbox, &format!("link --frames 2 {flags}")));
        assert_eq!(written, plain);
    }
}

#[test]
fn a_range_may_leave_out_its_step_and_one_that_may_have_the_step_last_is_refused() {
    let sandbox = Sandbox::new();
    let theory = |range: &str| sandbox.run(&format!("theory --nt 2 --psk 2 --snr-db {range} --json"));
    let points = |range: &str| theory(range).exits(0).json()["points"].as_array().unwrap().len();
    assert_eq!(["0:30", "0:5:30", "0:7:30"].map(points), [31, 7, 5]);
    for (range, meant) in [("0:30:5", "0:5:30"), ("-10:10:2", "-10:2:10"), ("10:30:5", "10:5:30")] {
        theory(range).exits(2).says(meant);
    }
}

#[test]
fn set_takes_whatever_a_file_takes() {
    let sandbox = Sandbox::new();
    let link = |arguments: &[&str]| {
        let output = sandbox.command("link --frames 3 --json").args(arguments).output().unwrap();
        let json = Run::from(output).json();
        [json["taps"].clone(), json["rssi_dbm"].clone(), json["frames_ok"].clone()]
    };
    let plain = link(&[]);
    for (section, key, value) in [
        ("channel", "events", r#"["1 s to 3 s", "0 s to 5 s on taps 4-9 by 20 dB"]"#),
        ("channel", "events", r#""0 s to 1 s on taps 3,7 by 20 dB""#),
        ("selection", "taps", "[\n 0x1, # the first\n 2, '3', 4,\n]"),
        ("selection", "taps", "10:13"),
        ("channel", "seed", "1_000"),
        ("radio", "power", "'''-9 dBm'''"),
        ("geometry", "ue", r#"["50 cm", 3, 1.5] # near the feed"#),
    ] {
        sandbox.write("own.toml", format!("[{section}]\n{key} = {value}"));
        let set = link(&["--set", &format!("{section}.{key}={value}")]);
        assert!(set == link(&["own.toml"]) && set != plain, "{value}");
    }
    let levels = |json: &serde_json::Value| serde_json::from_value::<Vec<f64>>(json.clone()).unwrap();
    let blocked = link(&["--set", "channel.events=0 s to 1 s on taps 3,7 by 10 dB"]);
    let losses = levels(&plain[1]).into_iter().zip(levels(&blocked[1])).map(|(before, after)| before - after);
    assert_eq!(Vec::from_iter(losses.zip(0..).filter(|(loss, _)| *loss > 5.0).map(|(_, tap)| tap)), [3, 7]);
}

#[test]
fn env_does_not_undo_a_flowgraph() {
    let sandbox = Sandbox::new();
    sandbox.write("own.toml", "[radio]\npower = -9\n");
    sandbox
        .run("check own.toml --env canyon")
        .exits(2)
        .says("line 2")
        .says("--set channel.environment=canyon");
    sandbox.write("own.toml", "[radio]\nspur = -40\n");
    assert_eq!(sandbox.run("check own.toml --env canyon --json").exits(0).json()["power_dbm"], 20.0);
}

#[test]
fn a_repeated_tap_an_empty_flowgraph_and_the_air_frequency_are_named() {
    let sandbox = Sandbox::new();
    sandbox.run("check --taps 3,3,4,5").exits(2).says("error: --taps: ").says("lists tap 3 twice");
    sandbox.write("empty.toml", "# nothing yet\n");
    sandbox.run("check empty.toml").exits(0).says("is empty");
    sandbox.write("blank.toml", "\n");
    sandbox.run("check blank.toml").exits(2).says("is blank");
    sandbox.write("tuned.toml", "[device]\nfrequency = \"2.4 GHz\"\n");
    let run = sandbox.run("check tuned.toml").exits(0);
    assert!(run.text().contains("GHz on the air") && run.stderr.is_empty(), "{}", run.text());
    assert_eq!(sandbox.run("check tuned.toml --json").json()["air_frequency_hz"], 2.4e9);
}
