//! Fuzzes the reader of a SigMF recording: its metadata, its samples and its tap file.

use std::path::Path;

use super::input::{Input, seed};
use super::{Target, command, save, scratch};
use crate::recording::Reader;

pub const TARGET: Target = Target {
    name: "recording",
    run,
    seeds,
    words: "cf32 cf64 ci32 ci16 ci8 cu32 cu16 cu8 _be _le rf32 null true [] {} \"capture\" .. hann half-sine",
};

fn seeds() -> Vec<Vec<u8>> {
    let ours = r#"{"global": {"core:datatype": "cf32_le", "core:sample_rate": 8e6, "padsm:sps": 4,
        "padsm:pulse": "rrc", "padsm:rolloff": 0.35, "padsm:guard": 0, "padsm:samples": 12,
        "core:extensions": [{"name": "padsm", "version": "1.0.0"}]}, "captures": [], "annotations": []}"#;
    let foreign = r#"{"global": {"core:datatype": "ci16_be", "core:num_channels": 1.0, "core:offset": 100,
        "core:sample_rate": "8e6", "core:trailing_bytes": 3, "core:dataset": "in.sigmf-data"}, "captures":
        [{"core:sample_start": 100, "core:header_bytes": 4}, {"core:sample_start": 110, "core:header_bytes": 1}]}"#;
    let with = |meta: &str| [0, 1, 2].map(|choice| seed(choice, &[meta.as_bytes(), &[1; 6], &[60; 96]]));
    [with(ours), with(foreign)].concat()
}

fn run(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let (choice, meta, taps, data) = (input.byte(), input.part(), input.part(), input.0);
    let path = save("in.sigmf-meta", meta);
    save("in.sigmf-data", data);
    // Pass no size limit, because `core:dataset` may name any file in the folder.
    let opens = read_all(&path, usize::MAX);
    if !opens || !matches!(choice, 1 | 2) {
        return opens;
    }
    save("in.taps", taps);
    let (name, out) = (if choice == 1 { "rx" } else { "emulate" }, scratch("out"));
    let done = command(&[name, "--replay", path.to_str().unwrap(), "--record", out.to_str().unwrap()]);
    // A recording that padsm has written must open again.
    done && Reader::open(&out).map_or_else(|error| panic!("{error}"), |_| true)
}

/// Returns whether the recording opens. If it does, asserts that it yields whole samples, and no more than
/// `bytes` bytes can hold.
pub fn read_all(path: &Path, bytes: usize) -> bool {
    let Ok(mut reader) = Reader::open(path) else { return false };
    let mut values = 0;
    while let Some(piece) = reader.read().unwrap() {
        values += piece.len();
    }
    assert_eq!(values as u64, reader.position() * reader.channels() as u64);
    assert!(2 * reader.position() <= bytes as u64);
    true
}
