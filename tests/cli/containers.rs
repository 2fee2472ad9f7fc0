//! Tests `rx --replay` on WAV, `.npy`, SigMF collections and archives, and its errors for formats that it
//! recognises but cannot read.

use padsm::recording::{Format, Reader};
use serde_json::json;

use crate::sandbox::Sandbox;

/// Returns a sandbox with the payload file `in` and its recording `heard`, that payload, and the recording's
/// interleaved I and Q values for both antennas.
fn recorded() -> (Sandbox, Vec<u8>, Vec<f32>) {
    let sandbox = Sandbox::new();
    let input = sandbox.input(2000);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    let data = sandbox.read("heard.sigmf-data");
    (sandbox, input, data.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect())
}

fn floats(parts: impl IntoIterator<Item = f32>) -> Vec<u8> {
    parts.into_iter().flat_map(f32::to_le_bytes).collect()
}

fn antenna(parts: &[f32], index: usize) -> Vec<u8> {
    floats(parts.chunks(2).skip(index).step_by(2).flatten().copied())
}

fn chunk(name: &str, body: &[u8]) -> Vec<u8> {
    [name.as_bytes(), &(body.len() as u32).to_le_bytes(), body, &[0][..body.len() % 2]].concat()
}

/// Builds a WAV `fmt ` chunk for a sample rate of 8 MS/s.
fn format(tag: u16, channels: u16, bits: u16) -> Vec<u8> {
    chunk(
        "fmt ",
        [tag, channels, 0x1200, 0x7a, 0, 0, channels * bits / 8, bits].map(u16::to_le_bytes).as_flattened(),
    )
}

fn wav(magic: &str, chunks: &[&[u8]]) -> Vec<u8> {
    chunk(magic, &[b"WAVE", &chunks.concat()[..]].concat())
}

fn npy(element: &str, fortran: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{element}', 'fortran_order': {fortran}, 'shape': ({shape}), }}\n");
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), data].concat()
}

fn archive(sandbox: &Sandbox, names: &[&str]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for name in names {
        archive.append_path_with_name(sandbox.path(name), format!("run/{name}")).unwrap();
    }
    archive.into_inner().unwrap()
}

/// Asserts that `rx` decodes both antennas with no warning, and that its CFO in Hz is right, which shows that
/// it read the sample rate.
#[track_caller]
fn decodes(sandbox: &Sandbox, arguments: &str, input: &[u8]) {
    let run = sandbox.run(&format!("rx {arguments} --output out --json")).exits(0);
    assert!(sandbox.read("out") == input && run.stderr.is_empty() && run.json()["nr"] == 2, "{}", run.stderr);
    assert!((run.json()["carrier_offset_hz"].as_f64().unwrap() - 40e3).abs() < 100.0);
}

#[test]
fn wav_files_of_every_width_decode_at_their_own_rate_whatever_their_name() {
    let (sandbox, input, parts) = recorded();
    let integers = |bytes: usize| -> Vec<u8> {
        let word = |part: f32| {
            ((f64::from(part) * 2f64.powi(31)) as i32 ^ if bytes == 1 { i32::MIN } else { 0 }).to_le_bytes()
        };
        parts.iter().flat_map(|&part| word(part)[4 - bytes..].to_vec()).collect()
    };
    let doubles = parts.iter().flat_map(|&part| f64::from(part).to_le_bytes()).collect();
    let widths = [1, 2, 3, 4].map(|bytes| (1, 8 * bytes as u16, integers(bytes)));
    for (tag, bits, data) in widths.into_iter().chain([(3, 32, floats(parts.clone())), (3, 64, doubles)]) {
        let (before, after) = (chunk("auxi", b"odd"), chunk("LIST", &[0x7f; 5]));
        sandbox.write("x", wav("RIFF", &[&before, &format(tag, 4, bits), &chunk("data", &data), &after]));
        decodes(&sandbox, "--replay x", &input);
    }
    let data = integers(2);
    // A recorder that was killed has written more samples than its header says.
    sandbox.write(
        "x",
        [&wav("RIFF", &[&format(1, 4, 16), &chunk("data", &data[..800])]), &data[800..]].concat(),
    );
    decodes(&sandbox, "--replay x", &input);
    let sizes = chunk("ds64", [0, data.len() as u64, 0].map(u64::to_le_bytes).as_flattened());
    let long =
        wav("RF64", &[&sizes, &format(1, 4, 16), b"data\xff\xff\xff\xff", &data, &chunk("id3 ", b"tag")]);
    sandbox.write("x", &long);
    decodes(&sandbox, "--replay x", &input);
    assert!(sandbox.pipe("rx --replay - --output -", &long).exits(0).stdout == input);
    sandbox.write("x", &long[..long.len() * 9 / 10]);
    sandbox.run("rx --replay x").exits(1).says("is truncated");
}

#[test]
fn npy_arrays_decode_in_either_order_of_their_axes() {
    let (sandbox, input, parts) = recorded();
    let (count, planes) = (parts.len() / 4, [antenna(&parts, 0), antenna(&parts, 1)].concat());
    for file in [
        npy("<c8", "False", &format!("{count}, 2"), &floats(parts.clone())),
        npy("<f4", "False", &format!("{count}, 2, 2"), &floats(parts.clone())),
        npy("<c8", "False", &format!("2, {count}"), &planes),
        npy("<c8", "True", &format!("{count}, 2"), &planes),
    ] {
        sandbox.write("x", file);
        decodes(&sandbox, "--replay x --sample-rate 8M", &input);
    }
    sandbox.write("x", sandbox.read("x").repeat(2));
    sandbox.run("rx --replay x").exits(2).says("more data after its array");
}

#[test]
fn a_file_for_each_antenna_a_collection_and_an_archive_decode() {
    let (sandbox, input, parts) = recorded();
    for (index, name) in ["a", "b"].iter().enumerate() {
        let meta = json!({"global": {"core:datatype": "cf32_le", "core:sample_rate": 8e6}});
        sandbox.write(&format!("{name}.sigmf-meta"), meta.to_string());
        sandbox.write(&format!("{name}.sigmf-data"), antenna(&parts, index));
    }
    let collection = json!({"collection": {"core:streams": [{"name": "a"}, {"name": "b"}]}});
    sandbox.write("both.sigmf-collection", collection.to_string());
    let pair = ["a.sigmf-data", "a.sigmf-meta", "b.sigmf-meta", "b.sigmf-data"];
    sandbox.write("one.sigmf", archive(&sandbox, &["heard.sigmf-data", "heard.sigmf-meta"]));
    sandbox.write("two.tar", archive(&sandbox, &[&pair[..], &["both.sigmf-collection"]].concat()));
    for name in ["a --replay b", "both.sigmf-collection", "both", "one.sigmf", "one", "two.tar"] {
        decodes(&sandbox, &format!("--replay {name}"), &input);
    }

    sandbox.write("loose.sigmf", archive(&sandbox, &pair));
    sandbox.run("rx --replay loose.sigmf").exits(2).says("holds 2 recordings");
    sandbox.run("rx --replay heard --replay heard --replay a").exits(2).says("5 channels");
    sandbox.run("rx --replay a --nr 2").says("--nr has no effect");
    assert!(sandbox.run("rx --replay heard --nr 2").exits(0).stderr.is_empty());
    sandbox.write("b.sigmf-data", &antenna(&parts, 1)[..8000]);
    sandbox.run("rx --replay a --replay b").says("the shorter recording is padded");
    sandbox.write("b.sigmf-meta", r#"{"global": {"core:datatype": "cf32_le", "core:sample_rate": 4e6}}"#);
    sandbox.run("rx --replay a --replay b").exits(2).says("made together");
}

#[test]
fn offsets_and_gaps_in_sigmf_line_the_files_up() {
    let (sandbox, input, parts) = recorded();
    let ([a, b], half) = ([0, 1].map(|index| antenna(&parts, index)), parts.len() / 8);
    let write = |name: &str, data: &[u8], offset: Option<usize>, captures| {
        let global = json!({"core:datatype": "cf32_le", "core:sample_rate": 8e6, "core:offset": offset});
        sandbox.write(
            &format!("{name}.sigmf-meta"),
            json!({"global": global, "captures": captures}).to_string(),
        );
        sandbox.write(&format!("{name}.sigmf-data"), data);
    };
    let read = |names: &[&str]| {
        let mut reader =
            Reader::open_with(names.iter().map(|name| sandbox.path(name)), &Format::default()).unwrap();
        let mut bytes = Vec::new();
        while let Some(piece) = reader.read().unwrap() {
            bytes.extend(floats(piece.iter().flat_map(|sample| [sample.re, sample.im])));
        }
        assert_eq!(reader.length(), Some(reader.position()));
        bytes
    };
    // Two antennas, each in two parts, given in any order of time.
    for (name, data) in [("a", &a), ("b", &b)] {
        write(&format!("{name}0"), &data[..8 * half], Some(70), json!([]));
        write(
            &format!("{name}1"),
            &data[8 * half..],
            Some(70 + half),
            json!([{"core:sample_start": 70 + half}]),
        );
    }
    decodes(&sandbox, "--replay a1 --replay b1 --replay a0 --replay b0", &input);

    // The second antenna starts 100 samples late, and loses 364 samples later on.
    let epoch = 1u64 << 57;
    let capture =
        |start: u64, index: u64| json!({"core:sample_start": start, "core:global_index": epoch + index});
    write("a", &a, None, json!([capture(0, 1)]));
    write("b", &[&b[800..8000], &b[8 * 1364..]].concat(), None, json!([capture(0, 101), capture(900, 1365)]));
    let is_lost = |index: usize| index % 4 >= 2 && (index / 4 < 100 || (1000..1364).contains(&(index / 4)));
    assert!(
        read(&["a", "b"])
            == floats((0..parts.len()).map(|index| if is_lost(index) { 0.0 } else { parts[index] }))
    );
    write("gap", &a[..1600], None, json!([capture(0, 0), capture(100, 1 << 50)]));
    assert_eq!(read(&["gap"]).len(), 1600 + 8 * 65536);

    for (key, values, flag) in [
        ("core:datetime", json!(["2024-05-01T10:00:00Z", "2024-05-01T10:00:01Z"]), "--aligned"),
        ("core:frequency", json!([2.4e9, 2.45e9]), "--aligned"),
        ("core:sample_rate", json!([8e6, 4e6]), "--sample-rate 8M"),
    ] {
        write("a", &a, None, json!([{key: values[0]}]));
        write("b", &b, None, json!([{key: values[1]}]));
        sandbox.run("rx --replay a --replay b").exits(2).says(key);
        decodes(&sandbox, &format!("--replay a --replay b {flag}"), &input);
    }
    sandbox.run("rx --replay a --replay a").exits(2).says("given twice");
}

#[test]
fn other_formats_are_named_with_the_way_to_convert_them() {
    let sandbox = Sandbox::new();
    for (head, advice) in [
        (&b"\x1f\x8b\x08\x00"[..], "gzip -dc"),
        (b"\xfd7zXZ\x00", "xz -dc"),
        (b"PK\x03\x04 [Content_Types].xml", "Excel workbook"),
        (b"MATLAB 5.0 MAT-file", "scipy.io.loadmat"),
        (b"\x09\x07\x02\x00\x04strt\x0b\x09\x07\x02\x00\x07rx_rate", "File Meta Source"),
        (&wav("RIFF", &[&format(1, 1, 16), &chunk("data", &[1; 8])]), "needs I and Q"),
        (&npy("<f8", "False", "100,", &[]), "real numbers"),
    ] {
        sandbox.write("x", [head, &[0; 800]].concat());
        sandbox.run("rx --replay x").exits(2).says(advice);
        if !head.starts_with(b"\x93") {
            sandbox.run("rx --replay x --datatype cf32").exits(2).says(advice);
        }
    }
    sandbox.write("x", b"PK\x03\x04 [Content_Types].xml");
    sandbox.run("select x").exits(2).says("save it as CSV");
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_grow_with_a_container() {
    use std::io::Write;

    let (sandbox, _, parts) = recorded();
    let (data, endless) = (floats(parts), wav("RIFF", &[&format(3, 4, 32), b"data\xff\xff\xff\xff"]));
    for header in [endless, npy("<c8", "False", "1000000000, 2", &[])] {
        let mut child = sandbox.start("rx --replay -");
        child.stdin.as_mut().unwrap().write_all(&header).unwrap();
        for _ in 0..100_000_000 / data.len() {
            child.stdin.as_mut().unwrap().write_all(&data).unwrap();
        }
        let peak = crate::sandbox::peak_memory(&child);
        assert!(child.wait().unwrap().success() && peak < 30.0, "{peak} MB");
    }
}
