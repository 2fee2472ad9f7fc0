//! Finds the recording that a path names, and detects its format from its content.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use super::meta::Meta;
use super::part::{Input, Part, unblocked};
use super::sigmf::{self, Folder};
use super::{DATA, Format, META, Name, npy, unreadable, wav};
use crate::files::foreign::{self, Expected, HEAD};
use crate::files::{self, Opened};
use padsm_common::error::{Error, Result, require};

/// Opens the parts of the recording at `path`, and adds all its files to `files`.
pub fn open(path: &Path, format: &Format, files: &mut Vec<PathBuf>) -> Result<Vec<Part>> {
    let (name, is_stdin) = (Name::new(path), path == Path::new("-"));
    if !is_stdin && (name.file(META).exists() || path == name.file(META)) {
        return Ok(vec![Folder::Disk.recording(&name.file(META), &name, files)?]);
    }
    let candidates = [path.into(), name.file(DATA), name.file(".sigmf"), name.file(".sigmf-collection")];
    let found = candidates.iter().find(|path: &&PathBuf| is_stdin || path.exists() && !path.is_dir());
    let Some(path) = found else {
        require!(!path.is_dir(), "{path:?} is a folder; name a recording in it");
        return Err(Error::Invalid(format!(
            "there is no recording {path:?}, with or without {META}; check the path"
        )));
    };
    files.push(path.clone());
    let label = if is_stdin { "standard input".into() } else { format!("{path:?}") };
    let Opened { mut input, file, size } = files::open_input(path)?;

    // Reading the head of a pipe blocks, so skip that if the datatype is given.
    let mut head = Vec::new();
    if size.is_some() || format.datatype.is_none() && !(is_stdin && io::stdin().is_terminal()) {
        input.by_ref().take(HEAD as u64).read_to_end(&mut head).map_err(unreadable(path))?;
    }
    let mut input: Input = Box::new(io::Cursor::new(head.clone()).chain(input));
    foreign::refuse(&label, path, &head, Expected::Samples)?;
    let in_file = || {
        require!(
            size.is_some(),
            "{label} is a pipe, and this format is read only from a file; save it first"
        );
        Ok(())
    };
    let blame = |problem: String| Error::Invalid(format!("{label} {problem}"));

    // The metadata, the bytes before the samples, and the bytes of the samples if they are known.
    let (meta, offset, bytes) = if wav::is_wav(&head) {
        wav::read_header(&mut input, size).map_err(blame)?
    } else if head.starts_with(npy::MAGIC) {
        let array = npy::read_header(&mut input, format).map_err(blame)?;
        let end = array.offset.saturating_add(array.bytes.saturating_mul(array.planes));
        require!(
            size.is_none_or(|size| size <= end),
            "{label} has more data after its array, as when numpy.save is called twice on one file; load the arrays, \
             and save them as one"
        );
        if array.planes > 1 {
            in_file()?;
            let plane = |index| {
                let offset = array.offset.saturating_add(array.bytes.saturating_mul(index));
                Part::within(path, offset, array.bytes, array.meta.clone())
            };
            return (0..array.planes).map(plane).collect();
        }
        (array.meta, array.offset, Some(array.bytes))
    } else if head.get(257..262) == Some(b"ustar") {
        return in_file().and_then(|()| sigmf::archive(path));
    } else if let Some(text) = as_text(&head) {
        if text.starts_with('{') {
            return in_file().and_then(|()| sigmf::json(path, files));
        }
        return Err(blame(
            "is text, not samples; load it in Python, and write a complex array with numpy.save".into(),
        ));
    } else if let Some(datatype) = format.datatype {
        (Meta::bare(datatype, 1), 0, None)
    } else {
        let detached = name.file(".hdr");
        let source = if is_stdin { label } else { format!("{label}, which has no {META} file,") };
        let hint = match detached.exists() {
            true => format!(
                ". If GNU Radio's File Meta Sink wrote {detached:?}, gr_read_file_metadata -D shows it"
            ),
            false => String::new(),
        };
        return Err(Error::Invalid(format!(
            "{source} does not say how its samples are stored; give --datatype, such as cf32_le{hint}"
        )));
    };
    let (input, place) = (unblocked(input, size)?, file.map(|file| (file, offset)));
    let size = [size.map(|size| size.saturating_sub(offset)), bytes].into_iter().flatten().min();
    Ok(vec![Part { path: path.clone(), input, size, place, meta }])
}

/// Returns the start of a file as text if it looks like JSON or lines of text. Binary samples soon contain
/// unprintable bytes, and give `None`.
fn as_text(head: &[u8]) -> Option<&str> {
    let text = head.utf8_chunks().next().filter(|chunk| chunk.valid().len() + 4 > head.len())?.valid();
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let printable = text.chars().all(|c| !c.is_control() || c.is_ascii_whitespace());
    let has_lines = text.contains('\n') && text.contains(|c: char| c.is_ascii_digit());
    (printable && (has_lines || text.starts_with('{') && text.contains('"'))).then_some(text)
}
