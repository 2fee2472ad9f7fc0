//! The files of SigMF recordings: alone, in a collection, or in an archive.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde_json::Value;

use super::meta::{self, Meta};
use super::part::Part;
use super::{DATA, META, Name};
use crate::files;
use crate::text::list;
use padsm_common::error::{Error, Result, require};
use padsm_phy::modem::MAX_NR;

/// The most bytes of tar headers and names that are read from an archive: enough for a few thousand files.
const INDEX_LIMIT: u64 = 8 << 20;

/// A file in an archive.
pub struct Member {
    path: PathBuf,
    offset: u64,
    size: u64,
}

/// Where the files of a recording are.
pub enum Folder<'a> {
    Disk,
    Archive(&'a Path, &'a [Member]),
}

/// The top level of a SigMF JSON file. The file is a collection if it has the key `collection`.
#[derive(Deserialize)]
struct Document {
    collection: Option<Collection>,
}

#[derive(Deserialize)]
#[serde(expecting = "a collection object")]
struct Collection {
    #[serde(rename = "core:streams", default)]
    streams: Vec<Value>,
}

impl Folder<'_> {
    /// Opens the recording whose metadata is at `meta_path`, and adds its files on the disk to `files`.
    pub fn recording(&self, meta_path: &Path, name: &Name, files: &mut Vec<PathBuf>) -> Result<Part> {
        let meta = Meta::interpret(self.parse(meta_path)?)
            .map_err(|error| Error::Invalid(format!("{}: {error}", self.label(meta_path))))?;
        let data = meta.dataset.as_ref().map_or(name.file(DATA), |dataset| meta_path.with_file_name(dataset));
        let Self::Archive(archive, _) = self else {
            require!(data.exists(), "the data file {data:?} is missing; put it beside {meta_path:?}");
            let all = name.files().into_iter().chain([meta_path.into(), data.clone()]);
            files.extend(all.filter(|file| file.exists()));
            return Part::whole(&data, meta);
        };
        let Member { offset, size, .. } = *self.member(&data)?;
        let mut part = Part::within(archive, offset, size, meta)?;
        if part.size < Some(size) {
            // The archive is truncated within this file, so mark the recording as shorter than promised.
            part.meta.layout.promised = u64::MAX;
        }
        Ok(part)
    }

    /// Opens each recording of a SigMF collection. Returns `None` if the file is not a collection.
    fn collection(&self, path: &Path, files: &mut Vec<PathBuf>) -> Result<Option<Vec<Part>>> {
        let label = self.label(path);
        let document: Document = self.parse(path)?.map_err(|error| {
            Error::Invalid(format!("{label}: this is not SigMF ({error}); correct the JSON"))
        })?;
        let Some(Collection { streams }) = document.collection else { return Ok(None) };
        require!(
            (1..=MAX_NR).contains(&streams.len()),
            "{label} lists {} recordings in core:streams, and the receiver takes 1 to {MAX_NR}; \
             name those that it should read, each with --replay",
            streams.len()
        );
        let mut open = |stream: &Value| {
            // A stream is an object with a `name`, or in SigMF 1.0 a `[name, hash]` pair.
            let Some(name) = stream["name"].as_str().or(stream[0].as_str()).or(stream.as_str()) else {
                return Err(Error::Invalid(format!(
                    "{label}: a recording in core:streams has no name; add it"
                )));
            };
            let name = Name::new(&path.with_file_name(name));
            self.recording(&name.file(META), &name, files)
        };
        streams.iter().map(&mut open).collect::<Result<_>>().map(Some)
    }

    fn parse<T: serde::de::DeserializeOwned>(&self, path: &Path) -> Result<serde_json::Result<T>> {
        let Self::Archive(archive, _) = self else { return meta::read(path) };
        let Member { offset, size, .. } = *self.member(path)?;
        let mut file = files::open_file(archive, "archive")?;
        let parsed = file.seek(io::SeekFrom::Start(offset)).and_then(|_| meta::parse(file.take(size), size));
        parsed.map_err(super::unreadable(archive))
    }

    /// Finds a file in the archive by its path, or else by its file name alone, because each recording of a
    /// collection may be in its own folder.
    fn member(&self, path: &Path) -> Result<&Member> {
        let members = if let Self::Archive(_, members) = self { *members } else { &[] };
        let namesake = || members.iter().rfind(|member| member.path.file_name() == path.file_name());
        members
            .iter()
            .rfind(|member| member.path == path)
            .or_else(namesake)
            .ok_or_else(|| Error::Invalid(format!("{} is missing; add it to the archive", self.label(path))))
    }

    fn label(&self, path: &Path) -> String {
        match self {
            Self::Disk => path.display().to_string(),
            Self::Archive(archive, _) => format!("{path:?} in {archive:?}"),
        }
    }
}

/// Opens a JSON file of any name: a collection, or the metadata of one recording.
pub fn json(path: &Path, files: &mut Vec<PathBuf>) -> Result<Vec<Part>> {
    match Folder::Disk.collection(path, files)? {
        Some(parts) => Ok(parts),
        None => Ok(vec![Folder::Disk.recording(path, &Name::new(&path.with_extension("")), files)?]),
    }
}

/// Opens the collection in an archive, or else its only recording. Nothing is unpacked.
pub fn archive(path: &Path) -> Result<Vec<Part>> {
    let members = members(files::open_file(path, "archive")?).map_err(|cause| {
        let cause: String = cause.to_string().chars().filter(|c| !c.is_control()).take(80).collect();
        Error::Invalid(format!(
            "the archive {path:?} is damaged ({cause}); unpack what it still holds with tar"
        ))
    })?;
    let folder = Folder::Archive(path, &members);
    let ending = |extension: &'static str| {
        let paths = members.iter().map(|member| &member.path);
        Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|found| found == &extension[1..])))
    };
    if let [collection] = ending(".sigmf-collection")[..]
        && let Some(parts) = folder.collection(collection, &mut Vec::new())?
    {
        return Ok(parts);
    }
    match ending(META)[..] {
        [meta] => Ok(vec![folder.recording(meta, &Name::new(meta), &mut Vec::new())?]),
        [] => Err(Error::Invalid(format!(
            "the archive {path:?} holds no {META} file, so it is not SigMF or it was cut short; unpack it with tar"
        ))),
        ref several => Err(Error::Invalid(format!(
            "the archive {path:?} holds {} recordings (such as {}) and no SigMF collection that joins them; \
             unpack it with tar, and name one recording, or one for each antenna",
            several.len(),
            list(several[..2].iter().map(|path| format!("{path:?}")))
        ))),
    }
}

fn members(file: File) -> io::Result<Vec<Member>> {
    let (mut archive, mut members) = (tar::Archive::new(Index { file, room: INDEX_LIMIT }), Vec::new());
    for entry in archive.entries_with_seek()? {
        let entry = entry?;
        let path = entry.path()?.into_owned();
        // Skip the `._NAME` attribute files that macOS's tar adds.
        let hidden = path.file_name().is_none_or(|name| name.as_encoded_bytes().starts_with(b"._"));
        if entry.header().entry_type().is_file() && !hidden {
            members.push(Member { path, offset: entry.raw_file_position(), size: entry.size() });
        }
    }
    Ok(members)
}

/// Limits the bytes read while an archive's index is built. Data that is skipped by seeking does not count.
struct Index {
    file: File,
    room: u64,
}

impl Read for Index {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        let over =
            || io::Error::other(format!("its headers are over the limit of {} MiB", INDEX_LIMIT >> 20));
        self.room = self.room.checked_sub(count as u64).ok_or_else(over)?;
        Ok(count)
    }
}

impl Seek for Index {
    fn seek(&mut self, position: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(position)
    }
}
