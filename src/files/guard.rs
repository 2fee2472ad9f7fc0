//! Keeps a run from writing over a file that it reads.
//!
//! Every input is opened through [`open_file`](super::open_file) or registered with [`reads`], and every
//! output is an [`Output`](super::Output). While a [`Guard`] is alive, each file is compared with those
//! registered earlier on the same thread. An output gets its final name only when finished, so a clash in
//! either order is refused before any file has changed.

use std::cell::RefCell;
use std::fs;
use std::io;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use same_file::Handle;

use super::is_standard_output;
use padsm_common::error::{Error, Result};

/// The most symbolic links followed when resolving a file that does not exist yet. This is Linux's limit.
const LINKS: usize = 40;

/// A file that a run reads or writes.
#[derive(PartialEq)]
enum Place {
    /// A path with its links resolved. The file need not exist.
    Path(PathBuf),
    StandardInput,
    StandardOutput,
}

impl Place {
    /// Resolves `path`. Returns `None` for a pipe, a terminal or a folder, none of which holds data that an
    /// output could overwrite.
    fn of(path: &Path) -> Option<Self> {
        if let Ok(about) = path.metadata() {
            return path.canonicalize().ok().filter(|_| holds_data(&about)).map(Self::Path);
        }
        let mut path = std::path::absolute(path).ok()?;
        for _ in 0..LINKS {
            let Ok(target) = fs::read_link(&path) else { break };
            path = path.with_file_name(target);
        }
        super::in_real_folder(&path).ok().map(Self::Path)
    }

    fn of_output(path: &Path) -> Option<Self> {
        if is_standard_output(path) { Self::StandardOutput.if_redirected() } else { Self::of(path) }
    }

    /// Returns this standard stream only if the shell has redirected it to or from a file.
    fn if_redirected(self) -> Option<Self> {
        holds_data(&self.open().ok()?.as_file().metadata().ok()?).then_some(self)
    }

    fn open(&self) -> io::Result<Handle> {
        match self {
            Self::Path(path) => Handle::from_path(path),
            Self::StandardInput => Handle::stdin(),
            Self::StandardOutput => Handle::stdout(),
        }
    }

    /// Whether `self` and `other` are the same file, possibly through a hard link.
    fn is(&self, other: &Self) -> bool {
        self == other || self.open().is_ok_and(|file| other.open().is_ok_and(|other| file == other))
    }
}

fn holds_data(about: &fs::Metadata) -> bool {
    #[cfg(unix)]
    if std::os::unix::fs::FileTypeExt::is_block_device(&about.file_type()) {
        return true;
    }
    about.is_file()
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    /// An output that is announced in advance. The run must not have read or written the file before.
    Reserve,
}

struct Entry {
    place: Place,
    /// The file's name in error messages.
    name: String,
    is_written: bool,
}

thread_local! {
    /// The files that the current run on this thread has read or written, or `None` if no `Guard` is alive.
    static FILES: RefCell<Option<Vec<Entry>>> = const { RefCell::new(None) };
}

/// While a `Guard` is alive, this thread refuses to write to a file that it has read, and the reverse. A job
/// that runs inside a command shares the command's guard.
#[must_use = "the guard ends when it is dropped"]
pub struct Guard {
    outermost: bool,
    this_thread: PhantomData<*const ()>,
}

impl Guard {
    /// Starts guarding a run. `inputs` are files that were read earlier, such as the flowgraph's.
    pub fn enter(inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let outermost = FILES.with_borrow_mut(|files| files.is_none() && files.insert(Vec::new()).is_empty());
        let guard = Self { outermost, this_thread: PhantomData };
        inputs.into_iter().try_for_each(|input| reads(input.as_ref()))?;
        Ok(guard)
    }

    /// Announces an output before it is opened. Fails if the run already reads or writes that file. `name`,
    /// such as a flag, identifies it in the error.
    pub fn reserve(&self, name: &str, path: &Path) -> Result<()> {
        add(Place::of_output(path), name.into(), Access::Reserve)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if self.outermost {
            FILES.set(None);
        }
    }
}

/// Registers an input file, or standard input for `-`. Fails if the run also writes that file.
pub fn reads(path: &Path) -> Result<()> {
    match path == Path::new("-") {
        true => add(Place::StandardInput.if_redirected(), "the file on standard input".into(), Access::Read),
        false => add(Place::of(path), format!("the input {path:?}"), Access::Read),
    }
}

/// Registers an output file. Fails if the run also reads that file.
pub fn writes(path: &Path) -> Result<()> {
    let name =
        if is_standard_output(path) { "standard output".into() } else { format!("the output {path:?}") };
    add(Place::of_output(path), name, Access::Write)
}

/// Registers `partial`, the name that `output` gets if it is incomplete. Fails if the run reads a file of
/// that name.
pub fn reserves_partial(output: &Path, partial: &Path) -> Result<()> {
    add(Place::of(partial), format!("an unfinished {output:?}"), Access::Write)
}

fn add(place: Option<Place>, name: String, access: Access) -> Result<()> {
    FILES.with_borrow_mut(|files| {
        let (Some(files), Some(place), is_written) = (files, place, access != Access::Read) else {
            return Ok(());
        };
        let clashes = |entry: &&Entry| {
            (entry.is_written != is_written || access == Access::Reserve) && entry.place.is(&place)
        };
        if let Some(entry) = files.iter().find(clashes) {
            let (writer, victim) = if is_written { (&name, &entry.name) } else { (&entry.name, &name) };
            let other = if is_written && entry.is_written { "what is written to " } else { "" };
            return Err(Error::Invalid(format!(
                "{writer} would overwrite {other}{victim}; give that output a name of its own"
            )));
        }
        if files.iter().all(|entry| entry.place != place) {
            files.push(Entry { place, name, is_written });
        }
        Ok(())
    })
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;
    use crate::files::{Output, open_input};

    #[test]
    fn a_clash_is_refused_under_any_name_in_either_order_and_only_within_one_run() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::write(path("in"), "precious").unwrap();
        fs::create_dir(path("folder")).unwrap();
        fs::hard_link(path("in"), path("hard")).unwrap();
        std::os::unix::fs::symlink("in", path("soft")).unwrap();
        for name in ["in", "hard", "soft", "folder/../in"] {
            let guard = Guard::enter([path("in")]).unwrap();
            drop(Guard::enter([path("other")]).unwrap());
            assert!(Output::create(&path(name)).is_err_and(|error| error.to_string().contains("overwrite")));
            drop(guard);

            let _guard = Guard::enter([path("other")]).unwrap();
            let _output = Output::create(&path(name)).unwrap();
            assert!(open_input(&path("in")).is_err_and(|error| error.to_string().contains("overwrite")));
        }
    }

    #[test]
    fn two_outputs_clash_before_either_exists() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        std::os::unix::fs::symlink(".", path("here")).unwrap();
        std::os::unix::fs::symlink("new", path("soft")).unwrap();
        let guard = Guard::enter([path("in")]).unwrap();
        guard.reserve("--output", &path("new")).unwrap();
        for name in ["new", "here/new", "soft"] {
            assert!(guard.reserve("--plot", &path(name)).is_err(), "{name}");
        }
        for _ in 0..2 {
            guard.reserve("--frame-log", Path::new("/dev/null")).unwrap();
        }
    }
}
