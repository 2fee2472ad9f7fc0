//! Recordings of samples: SigMF, and files without a header.

mod datatype;
mod meta;
mod reader;
mod writer;

use std::path::{Path, PathBuf};

pub(crate) use datatype::Datatype;
pub(crate) use meta::{Layout, Meta};
pub(crate) use reader::Reader;
pub use writer::{Description, Recorded, Storage, Writer};

pub(crate) const META: &str = ".sigmf-meta";
pub(crate) const DATA: &str = ".sigmf-data";
/// One tap code for each slot of a transmit recording.
pub(crate) const TAPS: &str = ".taps";

/// The name that a recording's files share.
#[derive(Clone)]
pub(crate) struct Name(PathBuf);

impl Name {
    /// From the name itself, or that of either SigMF file.
    pub fn new(path: &Path) -> Self {
        let known = |extension: &std::ffi::OsStr| [META, DATA].iter().any(|known| extension == &known[1..]);
        Self(if path.extension().is_some_and(known) { path.with_extension("") } else { path.into() })
    }

    pub fn file(&self, extension: &str) -> PathBuf {
        let mut name = self.0.clone().into_os_string();
        name.push(extension);
        name.into()
    }

    /// Every file that a recording of this name may have.
    pub fn files(&self) -> [PathBuf; 3] {
        [META, DATA, TAPS].map(|extension| self.file(extension))
    }
}
