//! The files that a run reads and writes. No output may overwrite an input, and an output gets its final name
//! only when it is complete.

mod flusher;
pub mod foreign;
pub mod guard;
mod mapping;
mod output;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::Serializer;

pub use guard::Guard;
pub use mapping::Mapping;
#[cfg(all(feature = "cli", target_os = "linux"))]
pub use mapping::allow_mapping;

pub use output::{Output, PARTIAL, discard_unfinished};
pub use padsm_common::pipe::Pipe;

use padsm_common::error::{Error, Result, require};

/// Opens a file for reading and registers it with the overwrite guard. `kind`, such as "flowgraph", names it
/// in error messages.
pub fn open_file(path: &Path, kind: &str) -> Result<File> {
    let file = File::open(path).map_err(|cause| {
        Error::Invalid(format!("cannot open the {kind} {path:?}: {cause}; check the path"))
    })?;
    guard::reads(path).map(|()| file)
}

/// An input that has been opened.
pub struct Opened {
    pub input: Box<dyn Read + Send>,
    /// For a regular file: a second handle, which shares its position with `input`, and the size.
    pub file: Option<File>,
    pub size: Option<u64>,
}

/// Opens a file, or standard input for `-`.
pub fn open_input(path: &Path) -> Result<Opened> {
    if path == Path::new("-") {
        guard::reads(path)?;
        return Ok(Opened { input: Box::new(io::stdin()), file: None, size: None });
    }
    let file = open_file(path, "input")?;
    let metadata = file.metadata().map_err(Error::io("cannot read the input"))?;
    require!(!metadata.is_dir(), "the input {path:?} is a folder; name a file, or pipe an archive into -");
    let size = metadata.is_file().then_some(metadata.len());
    let copy = size.map(|_| file.try_clone()).transpose().map_err(Error::io("cannot read the input"))?;
    Ok(Opened { input: Box::new(file), file: copy, size })
}

pub fn is_standard_output(path: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| path == Path::new(name))
}

/// Returns the absolute form of `path`, with links and `..` resolved in its folder part. The file itself need
/// not exist.
fn in_real_folder(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
    Ok(folder.zip(path.file_name()).map(|(folder, name)| folder.join(name)).unwrap_or(path))
}

/// The relative path from the folder of `file` to `target`.
pub fn seen_from(file: &Path, target: &Path) -> PathBuf {
    let (Ok(file), Ok(target)) = (in_real_folder(file), in_real_folder(target)) else { return target.into() };
    let mut folders = file.ancestors().skip(1).enumerate();
    let way = folders.find_map(|(up, folder)| {
        Some(PathBuf::from_iter(vec![".."; up]).join(target.strip_prefix(folder).ok()?))
    });
    way.unwrap_or(target)
}

/// Serialises a path as lossy UTF-8. Use it with `#[serde(serialize_with)]`, because serde fails on a path
/// that is not valid UTF-8.
pub fn lossy<S: Serializer>(path: &Path, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    serializer.serialize_str(&path.to_string_lossy())
}

/// Like [`lossy`] for an optional path.
pub fn lossy_option<S: Serializer>(
    path: &Option<PathBuf>,
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&path.as_deref().map(Path::to_string_lossy), serializer)
}
