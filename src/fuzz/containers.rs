//! Fuzz targets for WAV files, `.npy` files, and SigMF archives and collections.

use super::input::{Input, seed};
use super::recording::read_all;
use super::{Target, save};

pub const WAV: Target = Target {
    name: "wav",
    run: run_file,
    seeds: wav_seeds,
    words: "RIFF RIFX RF64 BW64 WAVE fmt data ds64 LIST JUNK auxi",
};

pub const NPY: Target = Target {
    name: "npy",
    run: run_file,
    seeds: npy_seeds,
    words: "True False '<c16' '>f4' '|u1' '<i2' '<U3' '<M8[ns]' '|V0' [('a','<f4')] () (0,) 0x10 0b1 1j - + \\",
};

pub const ARCHIVE: Target = Target {
    name: "archive",
    run: run_archive,
    seeds: archive_seeds,
    words: "ustar ././@LongLink path= size= GNU.sparse ._ ../ \"core:dataset\" \"name\" [] {} null",
};

fn run_file(bytes: &[u8]) -> bool {
    read_all(&save("container", bytes), bytes.len())
}

fn wav_seeds() -> Vec<Vec<u8>> {
    let chunk = |name: &[u8], body: &[u8]| {
        [name, &(body.len() as u32).to_le_bytes(), body, &[0][..body.len() % 2]].concat()
    };
    let format = |tag: u16, channels: u16, bits: u16| {
        [tag, channels, 0x1200, 0x7a, 0, 0, channels * bits / 8, bits, 22, bits, 3, 0, 1]
            .map(u16::to_le_bytes)
    };
    let plain = |tag, channels, bits| chunk(b"fmt ", &format(tag, channels, bits).as_flattened()[..16]);
    let (data, sizes) = (chunk(b"data", &[60; 48]), [0u64, 48, 0].map(u64::to_le_bytes));
    let file = |magic: &[u8], chunks: &[&[u8]]| chunk(magic, &[b"WAVE", &chunks.concat()[..]].concat());
    vec![
        file(b"RIFF", &[&plain(1, 2, 8), &data]),
        file(b"RIFF", &[&chunk(b"LIST", b"odd"), &plain(3, 4, 32), &data]),
        file(b"RIFF", &[&chunk(b"fmt ", format(0xfffe, 2, 24).as_flattened()), &data]),
        file(b"RF64", &[&chunk(b"ds64", sizes.as_flattened()), &plain(1, 2, 16), &data]),
    ]
}

fn npy_seeds() -> Vec<Vec<u8>> {
    let file = |(element, fortran, shape)| {
        let header = format!("{{'descr': '{element}', 'fortran_order': {fortran}, 'shape': {shape}, }}\n");
        [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), &[60; 96]]
            .concat()
    };
    [("<c8", "False", "(12,)"), ("<c8", "True", "(6, 2)"), (">i2", "False", "(2, 12, 2)")].map(file).into()
}

/// Fuzzes the archive reader. If the first byte is 0, the rest is the raw archive. Otherwise the rest gives
/// the members' names and contents, which are packed here because a fuzzer rarely finds a valid tar checksum.
/// A first byte of 2 or more also corrupts one byte of every header.
fn run_archive(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let choice = input.byte();
    let archive = if choice == 0 { input.0.to_vec() } else { pack(input, choice > 1) };
    run_file(&archive)
}

fn pack(mut input: Input, damaged: bool) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    while !input.is_empty() {
        let (name, content, mut header) = (input.part(), input.part(), tar::Header::new_gnu());
        header.set_size(content.len() as u64);
        header.as_old_mut().name.iter_mut().zip(name).for_each(|(place, byte)| *place = *byte);
        if damaged {
            header.as_mut_bytes()[input.below(512)] = input.byte();
        }
        header.set_cksum();
        archive.append(&header, content).unwrap();
    }
    archive.into_inner().unwrap()
}

fn archive_seeds() -> Vec<Vec<u8>> {
    let meta = r#"{"global": {"core:datatype": "ci8", "core:sample_rate": 8e6}, "captures": []}"#;
    let collection = r#"{"collection": {"core:streams": [{"name": "a"}, ["b", "hash"]]}}"#;
    let one = ["a/a.sigmf-meta", meta, "a/a.sigmf-data", "01234567"];
    let two = [&one[..], &["b.sigmf-data", "012345", "b.sigmf-meta", meta, "c.sigmf-collection", collection]];
    let packed = [vec![0], pack(Input(&seed(1, &one)[1..]), false)].concat();
    vec![seed(1, &one), seed(1, &two.concat()), packed]
}
