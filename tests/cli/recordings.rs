//! `tx --record`, `emulate` and `rx --replay`.

use std::io::{BufRead, BufReader, Write};

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::sandbox::{Sandbox, interrupt};

/// The bytes of one 1500-byte frame in the two-antenna recording.
const FRAME: usize = 3223 * 4 * 2 * 8;

/// Returns a sandbox with a five-frame payload in `in`, and its transmit and receive recordings `sent` and
/// `heard`.
fn recorded() -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    let input = sandbox.input(7000);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent.sigmf-meta --record heard").exits(0);
    (sandbox, input)
}

fn meta(sandbox: &Sandbox, name: &str) -> Value {
    serde_json::from_slice(&sandbox.read(&format!("{name}.sigmf-meta"))).unwrap()
}

fn parts(sandbox: &Sandbox, name: &str) -> Vec<f32> {
    sandbox
        .read(&format!("{name}.sigmf-data"))
        .as_chunks()
        .0
        .iter()
        .map(|&bytes| f32::from_le_bytes(bytes))
        .collect()
}

fn write_recording(sandbox: &Sandbox, global: Value, captures: Value, data: &[u8]) {
    sandbox.write(
        "other.sigmf-meta",
        json!({"global": global, "captures": captures, "annotations": []}).to_string(),
    );
    sandbox.write("other.sigmf-data", data);
}

#[test]
fn tx_emulate_and_rx_in_a_row_return_the_file() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(10_000);
    let sent = sandbox.run("tx --input in --taps 8,6,7 --psk 4 --sps 5 --pulse hann --symbol-rate 1M --frame-bytes 3000 --record run.1 --json");
    assert_eq!(sent.exits(0).json()["frames_sent"], 4);
    let codes = sandbox.read("run.1.taps");
    assert_eq!(codes.len() * 5 * 8, sandbox.read("run.1.sigmf-data").len());
    assert!(codes[..206] == [9; 206] && codes[206..209] == [9, 7, 8] && codes.last() == Some(&0));

    sandbox.run("emulate --replay run.1 --record heard --env factory --nr 3 --record-type ci16_le").exits(0);
    for name in ["heard", "heard.sigmf-meta", "heard.sigmf-data"] {
        let result =
            sandbox.run(&format!("rx --replay {name} --output out --record copy --json")).exits(0).json();
        assert!(
            sandbox.read("out") == input
                && (result["carrier_offset_hz"].as_f64().unwrap() - 40e3).abs() < 20.0
        );
        assert_eq!(
            json!(["frames_ok", "frames_bad", "frames_missing"].map(|key| &result[key])),
            json!([4, 0, 0])
        );
    }
    let starts = |name| -> Vec<_> {
        let annotations = meta(&sandbox, name)["annotations"].as_array().unwrap().clone();
        annotations.iter().map(|annotation| annotation["core:sample_start"].as_i64().unwrap()).collect()
    };
    assert_eq!((starts("copy").len(), starts("copy")), (4, starts("heard")));
    assert!(starts("heard").iter().zip(starts("run.1")).all(|(heard, sent)| (heard - sent).abs() <= 2));
}

#[test]
fn link_and_emulate_see_the_same_channel() {
    let sandbox = Sandbox::new();
    sandbox.input(3000);
    let link = sandbox.run("link --no-arq --input in --env canyon --seed 9 --json").exits(0).json();
    assert_eq!(
        sandbox.run("tx --input in --env canyon --seed 9 --record sent --json").json()["taps"],
        link["taps"]
    );
    sandbox.run("emulate --replay sent --record heard --env canyon --seed 9").exits(0);
    assert_eq!(sandbox.run("rx --replay heard --json").exits(0).json()["snr_db"], link["snr_db"]);
}

#[test]
fn every_datatype_decodes_in_either_byte_order_and_with_few_bits() {
    let (sandbox, input) = recorded();
    let parts = parts(&sandbox, "heard");
    let integer = |bytes: usize, bits: i32, unsigned: bool| {
        let half = 2f64.powi(bits - 1);
        move |part: f32| {
            (((f64::from(part) + f64::from(u8::from(unsigned))) * half).round() as i64).to_le_bytes()[..bytes]
                .to_vec()
        }
    };
    let check = |name: &str, encode: &dyn Fn(f32) -> Vec<u8>| {
        for order in ["le", "be"] {
            let encode =
                |&part| if order == "le" { encode(part) } else { encode(part).into_iter().rev().collect() };
            let global = json!({"core:datatype": format!("{name}_{order}"), "core:num_channels": 2, "core:version": "0.0.1"});
            write_recording(&sandbox, global, json!([]), &parts.iter().flat_map(encode).collect::<Vec<_>>());
            assert!(sandbox.run("rx --replay other --output -").exits(0).stdout == input, "{name}_{order}");
        }
    };
    check("cf32", &|part| (part * 3e4).to_le_bytes().into());
    check("cf64", &|part| f64::from(part).to_le_bytes().into());
    for (bytes, bits) in [(1, 8), (2, 16), (2, 12), (4, 32), (4, 24)] {
        check(&format!("ci{}", 8 * bytes), &integer(bytes, bits, false));
        check(&format!("cu{}", 8 * bytes), &integer(bytes, bits, true));
    }
}

#[test]
fn headers_captures_and_another_data_file_are_followed() {
    let (sandbox, input) = recorded();
    let data = sandbox.read("heard.sigmf-data");
    sandbox.write(
        "capture.bin",
        [&[0xff; 37], &data[..16 * 20_000], &[0xff; 5], &data[16 * 20_000..], &[0xff; 3]].concat(),
    );
    let global = json!({"core:datatype": "cf32_le", "core:num_channels": 2, "core:dataset": "capture.bin", "core:trailing_bytes": 3, "acme:x": {}});
    let captures = json!([{"core:sample_start": 0, "core:header_bytes": 37}, {"core:sample_start": 20_000, "core:header_bytes": 5}]);
    write_recording(&sandbox, global, captures, &[]);
    let run = sandbox.run("rx --replay other --output -").exits(0);
    assert!(run.stdout == input && !run.stderr.contains("truncated"));
}

#[test]
fn bare_samples_decode_from_a_file_and_from_a_pipe() {
    let (sandbox, input) = recorded();
    let data = sandbox.read("heard.sigmf-data");
    sandbox.write("bare.dat", &data);
    let flags = "--datatype fc32 --channels 2 --output -";
    assert!(
        sandbox
            .run(&format!("rx --replay bare.dat {flags} --sample-rate 8M --symbol-rate 2M"))
            .exits(0)
            .says("40 kHz")
            .stdout
            == input
    );
    assert!(
        sandbox
            .pipe(&format!("rx --replay - {flags} --sps 4"), &data)
            .exits(0)
            .says("2.00% of the symbol rate")
            .stdout
            == input
    );

    let mut child = sandbox.start("rx --replay - --datatype fc32 --channels 2 --output out --json -v");
    child.stdin.as_mut().unwrap().write_all(&data[..FRAME * 5 / 2]).unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().starts_with("frame 1: good")));
    assert_eq!(interrupt(child).exits(1).json()["frames_ok"], 2);
    assert!(sandbox.read("out.partial").starts_with(&input[..3000]));
}

#[test]
fn a_truncated_recording_decodes_as_far_as_it_goes() {
    let (sandbox, input) = recorded();
    let data = sandbox.read("heard.sigmf-data");
    for length in [2 * FRAME + 160, 2 * FRAME + 163] {
        sandbox.write("heard.sigmf-data", &data[..length]);
        let result =
            sandbox.run("rx --replay heard --output out --json").exits(1).says("is truncated").json();
        assert!(sandbox.read("out.partial") == input[..3000] && result["truncated"] == true);
    }
}

#[test]
fn missing_and_damaged_frames_leave_zeros_and_a_second_transfer_is_left_out() {
    let (sandbox, mut expected) = recorded();
    let mut data = sandbox.read("heard.sigmf-data");
    data[FRAME * 7 / 2..][..4000].fill(0);
    sandbox.write("heard.sigmf-data", [&data[FRAME..], &data].concat());
    let result = sandbox.run("rx --replay heard --output out --json").exits(1).says("later transfer").json();
    assert_eq!(
        json!(["frames_ok", "frames_bad", "frames_missing"].map(|key| &result[key])),
        json!([3, 1, 1])
    );
    expected[..1500].fill(0);
    expected[4500..6000].fill(0);
    assert!(sandbox.read("out.partial") == expected);
}

#[test]
fn when_nothing_decodes_it_says_what_it_saw_and_keeps_the_old_output() {
    let (sandbox, _) = recorded();
    sandbox.write("out", "precious");
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut noise = |level: f32| {
        (0..40_000).map(|_| (0..6).map(|_| random.random_range(-level..level)).sum()).collect::<Vec<f32>>()
    };
    let clipped = parts(&sandbox, "heard").iter().map(|part| (part * 100.0).clamp(-1.0, 1.0)).collect();
    for (parts, seen) in [
        (vec![], "no signal"),
        (noise(1e-4), "no signal"),
        (clipped, "clipping"),
        (noise(0.1), "without a preamble"),
    ] {
        sandbox.write("bare", parts.iter().flat_map(|part| part.to_le_bytes()).collect::<Vec<_>>());
        sandbox.run("rx --replay bare --datatype cf32 --channels 2 --output out").exits(1).says(seen);
    }
    sandbox.run("rx --replay heard --sps 7 --output out").exits(1).says("check --sps");
    // Decode the transmit recording directly, like a cable loopback with no switch. The taps then look
    // identical.
    sandbox.run("rx --replay sent --output out").exits(1).says("--nt 1");
    assert_eq!(sandbox.read("out"), b"precious");
}

#[test]
fn what_cannot_be_replayed_is_refused_with_its_cause() {
    let (sandbox, _) = recorded();
    for (key, value, cause) in [
        ("core:datatype", json!("rf32_le"), "real-valued"),
        ("core:datatype", json!("cq15"), "unknown"),
        ("core:num_channels", json!(8), "8 channels"),
        ("core:num_channels", json!(0), "0 channels"),
        ("core:sample_rate", json!("fast"), "core:sample_rate"),
        ("core:dataset", json!("gone.bin"), "gone.bin\" is missing"),
        ("core:dataset", json!("../gone.bin"), "same folder"),
        ("padsm:sps", json!(1000), "3 to 256"),
        ("core:extensions", json!([{"name": "padsm", "version": "2.0.0"}]), "later padsm"),
    ] {
        let mut global = meta(&sandbox, "heard")["global"].clone();
        global[key] = value;
        write_recording(&sandbox, global, json!([]), &[]);
        sandbox.run("rx --replay other").exits(2).says(cause);
    }
    for (arguments, cause) in [
        ("rx --replay nothing", "no recording"),
        ("rx --replay in", "give --datatype"),
        ("rx --replay in --datatype cf32 --sample-rate 10M --symbol-rate 1k", "the limit is 256"),
        ("rx --replay heard --output heard.sigmf-data", "would overwrite"),
        ("rx --replay heard --record heard", "would overwrite"),
        ("emulate --replay heard --record again", "not a waveguide feed"),
        ("emulate --replay sent --record heard --set geometry.taps=5", "taps 0 to 4"),
    ] {
        sandbox.run(arguments).exits(2).says(cause);
    }
    sandbox.run("rx --replay heard").exits(0);
    assert!(!sandbox.names().iter().any(|name| name.starts_with('.')));
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_grow_with_the_recording() {
    let (sandbox, _) = recorded();
    let data = sandbox.read("heard.sigmf-data");
    let mut child = sandbox.start("rx --replay - --datatype cf32 --channels 2");
    for _ in 0..300_000_000 / data.len() {
        child.stdin.as_mut().unwrap().write_all(&data).unwrap();
    }
    let peak = crate::sandbox::peak_memory(&child);
    assert!(child.wait().unwrap().success() && peak < 30.0, "{peak} MB");
}

/// The expected checksums come from a separate implementation of `docs/reference/air-format.md`. Users'
/// stored recordings rely on this format staying fixed.
#[test]
fn the_air_format_is_version_5() {
    let sandbox = Sandbox::new();
    sandbox.write("in", Vec::from_iter(0..250));
    for (fec, fingerprint) in
        [("none", 0x3325_a750), ("1/2", 0xe2e9_bb8b), ("3/4", 0x9a96_322c), ("ldpc-1/2", 0xfb7f_aad1)]
    {
        sandbox
            .run(&format!("tx --input in --frame-bytes 200 --taps 3,4,5,6 --fec {fec} --record sent"))
            .exits(0);
        let mut bytes = sandbox.read("sent.taps");
        bytes.extend(parts(&sandbox, "sent").iter().map(|part| (part * 16.0).round() as i8 as u8));
        assert_eq!(crc32fast::hash(&bytes), fingerprint, "{fec}");
    }
}

#[test]
fn a_test_pattern_never_replaces_the_output() {
    let sandbox = Sandbox::new();
    sandbox.write("out", "precious");
    sandbox.run("tx --frames 3 --nt 1 --record sent").exits(0);
    for output in ["out", "-"] {
        let run = sandbox.run(&format!("rx --replay sent --output {output}")).exits(1).says("test pattern");
        assert!(sandbox.read("out") == b"precious" && !run.stdout.contains(&0));
    }
    assert_eq!(sandbox.run("rx --replay sent --json").exits(0).json()["bit_errors"], 0);
}

#[test]
fn the_passes_of_a_repeating_transfer_are_listed_and_any_can_be_had() {
    let (sandbox, input) = recorded();
    let data = sandbox.read("heard.sigmf-data");
    sandbox.write("heard.sigmf-data", [&data[FRAME * 5 / 2..], &data, &data].concat());
    let result = sandbox.run("rx --replay heard --json").exits(1).says("give --transfer 2").json();
    let summary = |transfer: &Value| json!(["first_frame", "frames_ok", "whole"].map(|key| &transfer[key]));
    let transfers = Value::from_iter(result["transfers"].as_array().unwrap().iter().map(summary));
    assert_eq!(transfers, json!([[3, 2, false], [0, 5, true], [0, 5, true]]));
    for transfer in [2, 3] {
        assert!(
            sandbox.run(&format!("rx --replay heard --transfer {transfer} --output -")).exits(0).stdout
                == input
        );
    }
    sandbox.run("rx --replay heard --transfer 4 --output out").exits(1).says("the input holds 3");
    assert!(!sandbox.path("out").exists());
}

#[test]
fn any_sample_rate_decodes_and_so_does_a_recording_made_from_it() {
    let sandbox = Sandbox::new();
    let input = sandbox.input(2000);
    // Record at 50 samples per slot, and keep every `step`th sample to get a fractional rate.
    sandbox.run("tx --input in --nt 1 --sps 50 --record sent").exits(0);
    let data = sandbox.read("sent.sigmf-data");
    for (step, flags) in [(13, ""), (16, "--sps 4"), (3, "")] {
        let global = json!({"core:datatype": "cf32_le", "core:sample_rate": 100e6 / step as f64});
        write_recording(
            &sandbox,
            global,
            json!([]),
            &Vec::from_iter(data.chunks(8).step_by(step).flatten().copied()),
        );
        let run =
            sandbox.run(&format!("rx --replay other --symbol-rate 2M {flags} --record copy --output -"));
        assert!(run.exits(0).says("resampled from").stdout == input);
        assert!(sandbox.run("rx --replay copy --output -").exits(0).says("2 Msym/s").stdout == input);
    }
    sandbox.run("rx --replay other").exits(1).says("give it with --symbol-rate");
    sandbox.run("rx --replay other --symbol-rate 12M").exits(2).says("the least is 3");
    sandbox.run("rx --replay sent --symbol-rate 1M").exits(2).says("--sps says 50");
}

#[test]
fn an_inverted_spectrum_and_a_diagnosis_are_reported() {
    let (sandbox, input) = recorded();
    assert_eq!(sandbox.run("rx --replay heard --json").json()["inverted"], false);
    let swapped = parts(&sandbox, "heard")
        .chunks(2)
        .flat_map(|iq| [iq[1], iq[0]])
        .flat_map(f32::to_le_bytes)
        .collect::<Vec<_>>();
    sandbox.write("heard.sigmf-data", swapped);
    assert_eq!(sandbox.run("rx --replay heard --json").exits(0).json()["inverted"], true);
    assert!(sandbox.run("rx --replay heard --output -").says("spectrum is inverted").stdout == input);
    assert_eq!(sandbox.run("rx --replay sent --json").exits(1).json()["diagnosis"], "switch");
    assert!(sandbox.run("rx --replay sent").text().contains("Diagnosis    switch"));
}

#[test]
fn any_number_of_threads_gives_the_same_output_log_and_report() {
    let sandbox = Sandbox::new();
    sandbox.input(400_000);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard --power-dbm -24.7").exits(0);
    let [alone, shared] = [1, 3].map(|threads| {
        let flags = format!("--threads {threads} --output out --frame-log log --json");
        let run = sandbox.run(&format!("rx --replay heard {flags}")).exits(1);
        (run.json(), run.stderr, sandbox.read("out.partial"), sandbox.read("log"))
    });
    assert!(alone == shared && alone.0["frames_ok"].as_u64() > Some(50), "{} and {}", alone.0, shared.0);
}
