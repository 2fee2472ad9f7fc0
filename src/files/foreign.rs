//! Recognises file formats that padsm does not read, by their magic bytes, and tells the user how to convert
//! each.

use std::path::Path;

use padsm_common::error::{Error, Result};

/// Number of leading bytes read to identify a file's format. A tar header needs the most.
pub const HEAD: usize = 512;

/// What the caller expected the file to hold. This selects the conversion advice in the error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    Samples,
    Text,
}

const MATLAB: &str = "load it with scipy.io.loadmat and write the samples with numpy.save; or in MATLAB \
    or Octave, fwrite(file, [real(x(:)) imag(x(:))].', 'float32') and give --datatype cf32_le";
const FILE_META_SINK: &str = "pass it from a File Meta Source to a File Sink in GNU Radio, and give that \
    file with --datatype cf32_le; gr_read_file_metadata shows its type and its rate";
const SAVE_AS_CSV: &str = "save it as CSV";

/// Returns an error with conversion advice if `head`, the file's first bytes, matches a known unsupported
/// format. `name` is the file's name in that error.
pub fn refuse(name: &str, path: &Path, head: &[u8], expected: Expected) -> Result<()> {
    let Some((format, advice)) = identify(path, &head[..head.len().min(HEAD)], expected) else {
        return Ok(());
    };
    Err(Error::Invalid(format!("{name} is {format}, which padsm does not read; {advice}")))
}

fn identify(path: &Path, head: &[u8], expected: Expected) -> Option<(&'static str, &'static str)> {
    let has = |text: &[u8]| head.windows(text.len()).any(|window| window == text);
    let named = |extension: &str| path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension));
    let for_samples = |advice| if expected == Expected::Samples { advice } else { SAVE_AS_CSV };
    let workbook = for_samples("save it as CSV, and write its samples as a complex array with numpy.save");
    // Raw samples can start with any bytes, so trust `infer` only for the formats listed here.
    Some(match infer::get(head).map_or("", |kind| kind.extension()) {
        "gz" => ("compressed with gzip", "unpack it first, with gzip -dc FILE > NEW"),
        "xz" => ("compressed with xz", "unpack it first, with xz -dc FILE > NEW"),
        "zst" => ("compressed with zstd", "unpack it first, with zstd -dc FILE > NEW"),
        "bz2" => ("compressed with bzip2", "unpack it first, with bzip2 -dc FILE > NEW"),
        "7z" | "rar" => ("a 7-Zip or RAR archive", "unpack it first, with 7z x FILE"),
        "zip" if has(b".npy") => {
            ("a NumPy .npz archive", for_samples("unzip it, and give the .npy file in it"))
        }
        "zip" if !named("xlsx") && !has(b"[Content_Types]") => ("a zip archive", "unzip it first"),
        // The first bytes do not tell one Office document from another, so assume a spreadsheet.
        "zip" | "xlsx" | "ods" | "xls" | "doc" | "msi" => {
            ("an Excel workbook or another spreadsheet", workbook)
        }
        "flac" => ("FLAC audio", "convert it to WAV, with sox FILE NEW.wav"),
        // The `infer` crate does not know scientific and SDR formats, so check their signatures by hand.
        _ if head.starts_with(b"MATLAB 7.3") => (
            "a MATLAB 7.3 .mat file",
            for_samples("load it with h5py, and write the samples with numpy.save"),
        ),
        // A MATLAB version 4 file has no signature, so recognise it by its extension and its small leading
        // type code.
        _ if head.starts_with(b"MATLAB 5.0") || named("mat") && head.get(2..4) == Some(&[0, 0]) => {
            ("a MATLAB .mat file", for_samples(MATLAB))
        }
        _ if head.starts_with(b"\x89HDF\r\n") => {
            ("an HDF5 file", for_samples("load it with h5py, and write the samples with numpy.save"))
        }
        _ if expected == Expected::Text && head.starts_with(b"\x93NUMPY") => {
            ("a NumPy .npy file", SAVE_AS_CSV)
        }
        _ if expected == Expected::Text => return None,
        _ if head.starts_with(b"riff\x2e\x91\xcf\x11") => {
            ("Wave64 audio", "convert it to WAV, with sox FILE NEW.wav")
        }
        // A File Meta Sink header is a serialised dictionary, in which each key is preceded by its length.
        _ if has(b"\x00\x07rx_rate") && has(b"\x00\x04strt") => {
            ("from GNU Radio's File Meta Sink", FILE_META_SINK)
        }
        _ => return None,
    })
}
