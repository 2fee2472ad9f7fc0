//! Flags and keys: the forms that their values take, and the warning for one that has no effect.

use crate::sandbox::Sandbox;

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
    for (command, flag, reason) in [
        ("link --frames 2", "--track t.svg", "one-way"),
        ("link --frames 2", "--timeout 3", "one-way"),
        ("link --frames 2", "--set channel.frame_loss=0.5", "two-way"),
        ("link --frames 2", "--set device.frequency=1G", "a real radio"),
        ("link --frames 2", "--set waveform.rolloff=0.2", "rrc"),
        ("check --set modem.psk=4", "--psk 2", "--set modem.psk overrides it"),
        ("rx --replay one", "--nr 2", ""),
        ("rx --replay one", "--psk 4", "the sender"),
        ("rx --replay one", "--freq 1G", "a real radio"),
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
fn help_lists_only_the_flags_that_count() {
    let help = |command: &str| Sandbox::new().run(&format!("{command} --help")).exits(0).text();
    let (rx, tx) = (help("rx"), help("tx"));
    assert!(rx.contains("--detector <") && !rx.contains("--psk <") && !rx.contains("--power-dbm <"));
    assert!(tx.contains("--psk <") && !tx.contains("--detector <") && !tx.contains("--nr <"));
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
fn a_range_may_leave_out_its_step_and_one_with_the_step_last_draws_a_warning() {
    let sandbox = Sandbox::new();
    let points = |range: &str| {
        let (json, warnings) = outcome(&sandbox, &format!("theory --nt 2 --psk 2 --snr-db {range}"));
        (json["points"].as_array().unwrap().len(), warnings.contains("the step goes in the middle"))
    };
    assert_eq!(["0:30", "0:5:30", "0:7:30"].map(points), [(31, false), (7, false), (5, false)]);
    assert_eq!(["0:30:5", "-10:10:2"].map(points), [(1, true), (2, true)]);
    sandbox.run("theory --snr-db 10:30:5").exits(2).says("10:5:30");
}

#[test]
fn a_repeated_tap_an_empty_flowgraph_and_the_air_frequency_are_named() {
    let sandbox = Sandbox::new();
    sandbox.run("check --taps 3,3,4,5").exits(2).says("error: --taps: ").says("lists tap 3 twice");
    sandbox.write("empty.toml", "# nothing yet\n");
    sandbox.run("check empty.toml").exits(0).says("is empty");
    sandbox.write("tuned.toml", "[device]\nfrequency = \"2.4 GHz\"\n");
    let run = sandbox.run("check tuned.toml").exits(0);
    assert!(run.text().contains("GHz on the air") && run.stderr.is_empty(), "{}", run.text());
    assert_eq!(sandbox.run("check tuned.toml --json").json()["air_frequency_hz"], 16.95e9);
}
