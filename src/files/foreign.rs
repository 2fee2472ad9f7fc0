//! Formats that padsm does not read, told by their first bytes, each with the way to convert it.

use std::path::Path;

use padsm_common::error::{Error, Result};

/// The bytes at the start of a file that tell its format. A tar header is the longest that is needed.
pub const HEAD: usize = 512;

/// What a file was expected to hold, which decides the advice.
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

/// Refuses a file whose `head` is that of a known format. `name` is what the message calls it.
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
    // Raw samples can start with any bytes, so only the signatures of the formats below count.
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
        // The head is too short to tell one Office document from another.
        "zip" | "xlsx" | "ods" | "xls" | "doc" | "msi" => {
            ("an Excel workbook or another spreadsheet", workbook)
        }
        "flac" => ("FLAC audio", "convert it to WAV, with sox FILE NEW.wav"),
        // `infer` does not know the formats of science and SDR.
        _ if head.starts_with(b"MATLAB 7.3") => (
            "a MATLAB 7.3 .mat file",
            for_samples("load it with h5py, and write the samples with numpy.save"),
        ),
        // Version 4 has no signature, only a small type code and the sizes.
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
        // Its header is a serialised dictionary, in which each key follows its length.
        _ if has(b"\x00\x07rx_rate") && has(b"\x00\x04strt") => {
            ("from GNU Radio's File Meta Sink", FILE_META_SINK)
        }
        _ => return None,
    })
}
