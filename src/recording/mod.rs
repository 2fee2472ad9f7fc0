//! Recordings of samples: SigMF, and files without a header.

mod datatype;
mod meta;
mod reader;

use std::path::{Path, PathBuf};

pub use datatype::Datatype;
pub use meta::{Description, Layout, Meta, Verdict, annotation};
pub use reader::Reader;

pub const META: &str = ".sigmf-meta";
pub const DATA: &str = ".sigmf-data";
/// One tap code for each slot of a transmit recording.
pub const TAPS: &str = ".taps";

/// The name that a recording's files share.
#[derive(Clone)]
pub struct Name(PathBuf);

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
}
