//! Keeps a run from writing over a file that it reads.
//!
//! Every input is opened through [`open_file`](super::open_file) or named to [`reads`], and every output is
//! an [`Output`](super::Output). While a [`Guard`] lives, each is compared with all that came before it on
//! the same thread. An output takes its name only when it is finished, so a clash in either order is
//! refused before any file has changed.

use std::cell::RefCell;
use std::fs;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use super::is_standard_output;
use padsm_common::error::{Error, Result};

/// The symbolic links that are followed to a file that does not exist yet. It is Linux's limit.
const LINKS: usize = 40;

/// What two names of one file have in common.
#[derive(PartialEq)]
enum Identity {
    /// The device and the inode.
    #[cfg(unix)]
    Inode(u64, u64),
    Path(PathBuf),
}

struct Entry {
    identity: Identity,
    /// What a message calls it.
    name: String,
    written: bool,
}

thread_local! {
    /// The files of the run on this thread, if one is guarded.
    static FILES: RefCell<Option<Vec<Entry>>> = const { RefCell::new(None) };
}

/// One run of a job or a command. A job that runs inside a command joins the command's guard.
#[must_use = "the guard ends when it is dropped"]
pub struct Guard {
    outermost: bool,
    this_thread: PhantomData<*const ()>,
}

impl Guard {
    /// Begins a run. `inputs` are those that were read before it, such as a flowgraph's files.
    pub fn enter(inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let outermost = FILES.with_borrow_mut(|files| files.is_none() && files.insert(Vec::new()).is_empty());
        let guard = Self { outermost, this_thread: PhantomData };
        inputs.into_iter().try_for_each(|input| reads(input.as_ref()))?;
        Ok(guard)
    }

    /// Announces an output, such as a flag's. It may be no input, and no output so far.
    pub fn reserve(&self, name: &str, path: &Path) -> Result<()> {
        add(output_identity(path), name.into(), true, true)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if self.outermost {
            FILES.set(None);
        }
    }
}

/// Notes an input, or standard input for `-`. Refuses one that the run writes.
pub fn reads(path: &Path) -> Result<()> {
    match path == Path::new("-") {
        true => add(stream_identity(std::io::stdin()), "the file on standard input".into(), false, false),
        false => add(identity(path), format!("the input {path:?}"), false, false),
    }
}

/// Notes an output. Refuses one that the run reads.
pub fn writes(path: &Path) -> Result<()> {
    let name =
        if is_standard_output(path) { "standard output".into() } else { format!("the output {path:?}") };
    add(output_identity(path), name, true, false)
}

/// Notes the name that `output` gets if its result is not whole. Refuses a name that the run reads.
pub fn reserves_partial(output: &Path, partial: &Path) -> Result<()> {
    add(identity(partial), format!("an unfinished {output:?}"), true, false)
}

fn add(identity: Option<Identity>, name: String, written: bool, exclusive: bool) -> Result<()> {
    FILES.with_borrow_mut(|files| {
        let (Some(files), Some(identity)) = (files, identity) else { return Ok(()) };
        // Each file is listed once, since it cannot be both read and written.
        match files.iter().find(|entry| entry.identity == identity) {
            None => files.push(Entry { identity, name, written }),
            Some(entry) if entry.written == written && !exclusive => {}
            Some(entry) => {
                let (writer, victim) = if written { (&name, &entry.name) } else { (&entry.name, &name) };
                let other = if written && entry.written { "what is written to " } else { "" };
                return Err(Error::Invalid(format!(
                    "{writer} would overwrite {other}{victim}; give it a name of its own"
                )));
            }
        }
        Ok(())
    })
}

fn output_identity(path: &Path) -> Option<Identity> {
    if is_standard_output(path) { stream_identity(std::io::stdout()) } else { identity(path) }
}

/// A pipe, a terminal or a folder has none: it holds nothing that an output could replace.
fn identity(path: &Path) -> Option<Identity> {
    match fs::metadata(path) {
        #[cfg(unix)]
        Ok(about) => inode(&about),
        #[cfg(not(unix))]
        Ok(about) => path.canonicalize().ok().filter(|_| about.is_file()).map(Identity::Path),
        Err(_) => {
            let mut path = std::path::absolute(path).ok()?;
            for _ in 0..LINKS {
                let Ok(target) = fs::read_link(&path) else { break };
                path = path.with_file_name(target);
            }
            Some(Identity::Path(super::in_real_folder(&path).ok()?))
        }
    }
}

#[cfg(unix)]
fn inode(about: &fs::Metadata) -> Option<Identity> {
    use std::os::unix::fs::{FileTypeExt, MetadataExt};
    (about.is_file() || about.file_type().is_block_device())
        .then(|| Identity::Inode(about.dev(), about.ino()))
}

/// That of the file which the shell has put in a standard stream's place.
#[cfg(unix)]
fn stream_identity(stream: impl std::os::fd::AsFd) -> Option<Identity> {
    inode(&fs::File::from(stream.as_fd().try_clone_to_owned().ok()?).metadata().ok()?)
}

#[cfg(not(unix))]
fn stream_identity<T>(_: T) -> Option<Identity> {
    None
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
