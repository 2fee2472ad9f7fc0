//! The key file that a base station and its UEs share.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use etcetera::BaseStrategy;
use serde::Serialize;

use crate::files::Guard;
use crate::flowgraph::Flowgraph;
use padsm_common::error::{Error, Result};
use padsm_mac::{Credentials, Entropy, Key};

/// An upper bound on the size of a key file, in bytes.
const LONGEST_FILE: u64 = 1024;

/// How an end on a radio protects its link.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Security {
    /// Encrypt with the key in `padsm/key` under the user's configuration folder. The file is made if it is
    /// missing.
    #[default]
    DefaultKey,
    /// Encrypt with the key in this file, which is made if it is missing.
    Key(PathBuf),
    /// No encryption, for bands that forbid it. Anyone in range can read the frames, and forge them.
    Open,
}

/// A key file, as `padsm key` shows it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KeyFile {
    /// Where the file is.
    #[serde(serialize_with = "lossy")]
    pub file: PathBuf,
    /// A short hash by which to compare two keys. It does not reveal the key.
    pub fingerprint: String,
    /// Whether the file has just been made.
    pub created: bool,
    #[serde(skip)]
    key: Key,
}

fn lossy<S: serde::Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&path.display())
}

impl Security {
    /// The path of the key file, or `None` for an open link.
    fn path(&self) -> Result<Option<PathBuf>> {
        let no_home =
            |_| Error::Invalid("cannot find a home folder for the key; set HOME, or give --key FILE".into());
        Ok(match self {
            Self::DefaultKey => Some(
                etcetera::choose_base_strategy().map_err(no_home)?.config_dir().join("padsm").join("key"),
            ),
            Self::Key(path) => Some(path.clone()),
            Self::Open => None,
        })
    }

    /// Reads the key file, and makes it first if it is missing. An open link has none.
    ///
    /// # Errors
    /// If the file cannot be made or read, or does not hold a key.
    pub fn key_file(&self) -> Result<Option<KeyFile>, Error> {
        let Some(file) = self.path()? else { return Ok(None) };
        let created = !file.exists() && create(&file, *self == Self::DefaultKey)?;
        let key = read(&file)?;
        Ok(Some(KeyFile { file, fingerprint: key.fingerprint(), created, key }))
    }

    /// Begins a run, and guards the key file and the flowgraph's files against being overwritten by its
    /// outputs.
    pub(super) fn guard(&self, flowgraph: &Flowgraph) -> Result<Guard> {
        Guard::enter(flowgraph.files().into_iter().chain(self.path()?.filter(|path| path.is_file())))
    }

    pub(super) fn credentials(&self) -> Result<Credentials> {
        let Some(KeyFile { file, fingerprint, created, key }) = self.key_file()? else {
            return Ok(Credentials { key: None, key_file: String::new(), entropy: Entropy::System });
        };
        let key_file = file.display().to_string();
        log::info!("{} the key {fingerprint} in {key_file}", if created { "made" } else { "using" });
        Ok(Credentials { key: Some(key), key_file, entropy: Entropy::System })
    }
}

/// Writes a new key to a file that only its owner can read. An existing file is never replaced, so two ends
/// that start together read the same key. Returns whether this call created the file.
fn create(path: &Path, makes_folder: bool) -> Result<bool> {
    let text = hex::encode(Key::generate(&mut Entropy::System)?.secret()) + "\n";
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let write = || {
        if makes_folder {
            fs::create_dir_all(folder)?;
        }
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() == ErrorKind::AlreadyExists => Ok(false),
            persisted => persisted.map(|_| true).map_err(|failure| failure.error),
        }
    };
    write().map_err(|error| {
        let (path, cause) = (path.display(), error.kind());
        Error::Invalid(format!(
            "cannot make the key file {path}: {cause}; give --key a file in a folder that you can write to"
        ))
    })
}

/// Reads a key file. No error message quotes the file's content.
fn read(path: &Path) -> Result<Key> {
    let (name, mut bytes, mut secret) = (path.display(), Vec::new(), [0; 32]);
    let file = File::open(path)
        .and_then(|file| (&file).take(LONGEST_FILE).read_to_end(&mut bytes).map(|_| file))
        .map_err(|error| Error::Invalid(format!("cannot read the key file {name}: {error}")))?;
    hex::decode_to_slice(encoding_rs::UTF_8.decode(&bytes).0.trim(), &mut secret).map_err(|_| {
        Error::Invalid(format!(
            "{name} is no key file, which holds 64 hexadecimal digits; copy the other computer's key file \
             again, or name a file that does not exist yet to get a new key"
        ))
    })?;
    #[cfg(unix)]
    make_private(&file, path);
    Ok(Key::from_bytes(secret))
}

/// Makes the key file readable by its owner alone. A copy from another computer often has wider permissions.
#[cfg(unix)]
fn make_private(file: &File, path: &Path) {
    use std::os::unix::fs::PermissionsExt;

    let shared = file
        .metadata()
        .ok()
        .filter(|metadata| metadata.is_file() && metadata.permissions().mode() & 0o077 != 0);
    if shared.is_some() && file.set_permissions(PermissionsExt::from_mode(0o600)).is_err() {
        log::warn!(
            "other users can read the key file {}, and padsm cannot change that; copy it to a file that you \
             own, and name the copy with --key",
            path.display()
        );
    }
}
