//! `link`, `check` and `bench`.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::{Value, json};

use crate::sandbox::{Sandbox, interrupt};

#[test]
fn with_no_arguments_it_sweeps_sends_and_reports() {
    let text = Sandbox::new().run("link").exits(0).text();
    for expected in ["office", "beacon offset", "Taps", "200 of 200 good", "SNR", "index bits", "PSK bits"] {
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn files_of_every_size_come_out_whole_in_every_environment() {
    let sandbox = Sandbox::new();
    for (length, flags) in [
        (0, ""),
        (1, "--env factory"),
        (1500, "--env canyon"),
        (3001, "--env ideal"),
        (20_000, "--frame-bytes 8192 --nt 6 --psk 16 --nr 4 --power-dbm 10"),
        (700, "--frame-bytes 1 --nt 1 --psk 2 --nr 1 --simd plain"),
        (5000, "--taps 6,7,8 --sps 9 --pulse hann --symbol-rate 1M --set waveform.guard=0.25"),
    ] {
        let input = sandbox.input(length);
        let result = sandbox.run(&format!("link --input in --output out --json {flags}")).exits(0).json();
        assert!(sandbox.read("out") == input, "{length} bytes with {flags}");
        assert_eq!(result["frames_ok"], result["frames_sent"]);
    }
    assert_eq!(sandbox.names(), ["in", "out"]);
}

#[test]
fn at_least_99_of_100_seeds_deliver_100_kb_whole() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(100_000);
    let whole = |seed: &u32| {
        sandbox.pipe(&format!("link --input - --output - --seed {seed}"), &input).stdout == input
    };
    let failed: Vec<_> = (1..=100).filter(|seed| !whole(seed)).collect();
    assert!(failed.len() <= 1, "{failed:?}");
}

#[test]
fn a_seed_repeats_exactly_and_another_does_not() {
    let run =
        |seed| Sandbox::new().run(&format!("link --json --frames 30 --power-dbm -24.5 --seed {seed}")).stdout;
    assert!(run(5) == run(5) && run(5) != run(6));
}

#[test]
fn lost_frames_are_listed_and_leave_zeros() {
    let sandbox = Sandbox::new();
    let mut expected = sandbox.input(150_700);
    let result = sandbox
        .run("link --no-arq --input in --output out --frame-log log --json --power-dbm -24.5")
        .exits(1)
        .json();
    let mut lost = 0;
    for run in result["lost_frames"].as_array().unwrap() {
        for frame in run[0].as_u64().unwrap()..=run[1].as_u64().unwrap() {
            expected.chunks_mut(1500).nth(frame as usize).unwrap().fill(0);
            lost += 1;
        }
    }
    assert!((5..96).contains(&lost) && result["frames_ok"] == 101 - lost, "{result}");
    assert!(sandbox.read("out.partial") == expected);

    let log: Vec<Value> = sandbox.read("log").lines().map(|line| line.unwrap().parse().unwrap()).collect();
    assert_eq!(log.iter().filter(|frame| frame["ok"] == false).count(), lost);
    assert!(log.iter().all(|frame| frame["tap_gain_dbfs"].as_array().unwrap().len() == 4));
}

#[test]
fn the_test_pattern_counts_errors_in_bad_frames_too() {
    let result = Sandbox::new().run("link --test-pattern --frames 20 --power-dbm -30 --json").exits(1).json();
    let count = |key: &str| result[key].as_u64().unwrap();
    assert_eq!((count("frames_bad"), count("psk_bits")), (20, 3 * count("index_bits")));
    assert!(count("bits") >= 20 * 12_000 && count("index_bit_errors") > 0 && count("psk_bit_errors") > 0);
    assert_eq!(count("bit_errors"), count("index_bit_errors") + count("psk_bit_errors"));
}

#[test]
fn a_dead_switch_is_named_and_one_tap_works_without_it() {
    let sandbox = Sandbox::new();
    sandbox
        .run("link --frames 10 --set switch.stuck_at=7")
        .exits(1)
        .says("switch may not be running; try --nt 1");
    sandbox.run("link --frames 10 --set switch.stuck_at=7 --nt 1").exits(0);
    assert!(!sandbox.run("link --frames 10 --power-dbm -28").exits(1).stderr.contains("may not be running"));
}

#[test]
fn bad_usage_gives_status_2_and_leaves_the_output_alone() {
    let sandbox = Sandbox::new();
    sandbox.input(10);
    sandbox.write("out", "precious");
    sandbox.write("bad.toml", "[modem]\n\nnt = 9\n");
    for (arguments, message) in [
        ("--input missing --output out", "cannot open the input"),
        ("--input . --output out", "is a folder"),
        ("--input in --output nowhere/out", "cannot write"),
        ("--input in --output .", "is a folder"),
        ("--output out", "add --input"),
        ("--input in --output - --json", "standard output"),
        ("--input in --frame-log in", "would overwrite"),
        ("--input in --output out bad.toml", "bad.toml, line 3: modem.nt"),
        ("--input in --output out missing.toml", "cannot read the flowgraph"),
        ("--input in --output out /dev/zero", "over the limit"),
        ("--input in --output out --psk 3", "--psk: modem.psk"),
        ("--input in --output out --power-dbm nan", "not a number"),
        ("--input in --output out --taps 1,2 --nt 4", "2 taps are listed but nt is 4"),
        ("--input in --output out --set radio.pwer=1", "did you mean radio.power?"),
        ("--input in --output out --simd mmx", "no vector back end"),
    ] {
        sandbox.run(&format!("link {arguments}")).exits(2).says(message);
    }
    assert_eq!((sandbox.read("out"), sandbox.names().len()), (b"precious".to_vec(), 3));
}

#[test]
fn ctrl_c_on_an_idle_pipe_gives_a_summary_and_keeps_both_files() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(6001);
    sandbox.write("out", "precious");
    let mut child = sandbox.start("link --input - --output out --json --verbose");
    child.stdin.as_mut().unwrap().write_all(&input).unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().starts_with("frame 4: good")));
    let result = interrupt(child).exits(1).json();
    assert_eq!((&result["frames_ok"], &result["interrupted"]), (&json!(5), &json!(true)));
    assert!(sandbox.read("out") == b"precious" && sandbox.read("out.partial") == input);
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_grow_with_the_input() {
    let mut child = Sandbox::new().start("link --input /dev/zero --output -");
    let mut stdout = child.stdout.take().unwrap();
    let mut peak_after = |bytes| {
        std::io::copy(&mut stdout.by_ref().take(bytes), &mut std::io::sink()).unwrap();
        crate::sandbox::peak_memory(&child)
    };
    let (early, late) = (peak_after(1_000_000), peak_after(9_000_000));
    assert!(late < 100.0 && late < early + 4.0, "{early} MB, then {late} MB");
    drop(stdout);
    child.wait().unwrap();
}

#[test]
fn check_gives_the_figures_and_the_warnings() {
    let sandbox = Sandbox::new();
    let ideal = sandbox.run("check --env ideal --json").exits(0).json();
    assert_eq!((&ideal["bit_rate"], &ideal["warnings"]), (&json!(200e6), &json!([])));
    assert!((ideal["occupied_bandwidth_hz"].as_f64().unwrap() / 50e6 - 2.36).abs() < 0.03);
    let text = sandbox.run("check --env canyon --symbol-rate 50M").exits(0).text();
    assert!(text.contains("Link budget") && text.contains("delays spread over"), "{text}");

    // The SNR in the link budget must match the SNR that the receiver measures.
    let budget = sandbox.run("check --nt 1 --power-dbm -20 --json").json()["link_budget"][0]["snr_db"]
        .as_f64()
        .unwrap();
    let measured =
        sandbox.run("link --nt 1 --power-dbm -20 --frames 30 --json").json()["snr_db"].as_f64().unwrap();
    assert!((budget - measured).abs() < 0.3, "{budget}, {measured}");
}

#[test]
fn flags_override_a_file_from_notepad_and_set_overrides_both() {
    let sandbox = Sandbox::new();
    let text = "\u{feff}[modem]\r\nnt = 3\r\npsk = 4\r\nnr = 3\r\n[radio]\r\npower = \"\u{2212}5 dBm\"\r\n";
    sandbox.write("my.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let result = sandbox.run("check my.toml --psk 2 --nr 1 --set modem.nr=4 --json").exits(0).json();
    assert_eq!(json!(["nt", "psk", "nr", "power_dbm"].map(|key| &result[key])), json!([3, 2, 4, -5.0]));
}

#[test]
fn bench_times_frames_only_if_they_decode() {
    let sandbox = Sandbox::new();
    let result = sandbox.run("bench --seconds 0 --json").exits(0).json();
    assert!(
        result["stages"]
            .as_object()
            .unwrap()
            .values()
            .all(|stage| stage["slots_per_s"].as_f64().unwrap() > 0.0)
    );
    sandbox.run("bench --seconds 0 --power-dbm -25").exits(1).says("did not decode");
}
