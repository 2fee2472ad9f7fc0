//! Recordings of samples. A [`Reader`] streams SigMF, WAV, `.npy` and bare samples in constant memory,
//! and a [`Writer`] writes SigMF. `docs/reference/recordings.md` describes the formats.
//!
//! ```
//! use padsm::recording::{Description, Reader, Writer};
//! use padsm::{Complex32, Waveform};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let name = folder.path().join("tone");
//! let samples: Vec<_> = (0..1000).map(|n| Complex32::cis(0.1 * n as f32)).collect();
//! let mut description = Description::new(1, Waveform::default());
//! description.sample_rate = Some(8e6);
//! let mut writer = Writer::create(&name, description)?;
//! writer.write(&samples)?;
//! writer.finish()?;
//!
//! let (mut reader, mut read) = (Reader::open(&name)?, Vec::new());
//! while let Some(piece) = reader.read()? {
//!     read.extend_from_slice(piece);
//! }
//! assert_eq!((reader.sample_rate(), read), (Some(8e6), samples));
//! # Ok::<(), padsm::Error>(())
//! ```

mod container;
mod datatype;
mod description;
mod lane;
mod meta;
mod npy;
mod part;
mod reader;
mod sigmf;
mod stream;
mod timeline;
mod wav;
mod writer;

use std::path::{Path, PathBuf};

pub use datatype::Datatype;
pub use description::{Description, Format, Storage};
pub use reader::Reader;
pub use writer::{Recorded, Writer};

use padsm_common::error::Error;

const META: &str = ".sigmf-meta";
const DATA: &str = ".sigmf-data";
/// The extension of a transmit recording's tap schedule, which holds one tap code per slot.
const TAPS: &str = ".taps";

fn unreadable(path: &Path) -> impl FnOnce(std::io::Error) -> Error {
    Error::io(format!("cannot read {path:?}"))
}

/// The name that a recording's files share.
#[derive(Clone)]
pub(crate) struct Name(PathBuf);

impl Name {
    /// Derives the recording's name from a path with or without a `.sigmf-meta` or `.sigmf-data` extension.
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
