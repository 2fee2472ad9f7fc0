//! Output files that get their final name only when they are complete.
//!
//! A file grows as `NAME.partial`. [`Output::finish`] renames it to `NAME` if the result is whole, and otherwise
//! leaves it and says so. A killed process leaves only that visible file. If an earlier run has left
//! `NAME.partial`, the new file grows as `NAME.partial.new`, so a run that is refused destroys nothing.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use padsm_common::error::{Error, Result, require};
use tempfile::TempPath;

use super::flusher::Flusher;
use super::{guard, in_real_folder, is_standard_output};

/// The suffix added to the name of an incomplete output.
pub const PARTIAL: &str = ".partial";

/// Locks the set of files that this process is still writing. Renames hold this lock, so an abrupt exit waits
/// for them to finish.
fn growing() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    static GROWING: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    GROWING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Removes the output files that are still empty, before an exit that runs no destructors.
pub fn discard_unfinished() {
    for path in growing().iter().filter(|path| path.metadata().is_ok_and(|file| file.len() == 0)) {
        let _ = fs::remove_file(path);
    }
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), OsStr::new(suffix)].join(OsStr::new("")).into()
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space, or write to another disk",
        ErrorKind::FileTooLarge => "raise `ulimit -f`, or write to a disk that takes larger files",
        ErrorKind::BrokenPipe => {
            "the program that was reading this pipe has ended; check that program, or write to a file"
        }
        ErrorKind::NotFound => "make its folder first",
        ErrorKind::InvalidFilename => "choose a shorter name, or one without special characters",
        ErrorKind::ResourceBusy => "give each output a name of its own",
        _ => "choose a path in a folder that you can write to",
    }
}

/// A file, pipe or device that a run writes. Pipes and devices are written directly.
///
/// Dropping an unfinished file removes it, unless it has had a [`checkpoint`](Self::checkpoint).
pub struct Output {
    path: PathBuf,
    target: Target,
}

enum Target {
    Stream(Box<dyn Write + Send>),
    File(GrowingFile),
}

/// An output file that is still being written under its temporary name. It holds a file lock, so other padsm
/// runs can see that it is in use.
struct GrowingFile {
    writer: BufWriter<File>,
    flusher: Flusher,
    /// The file's current path.
    location: PathBuf,
    /// The name that the file gets if it stays incomplete: `NAME.partial`.
    partial: PathBuf,
    /// The length to which the file is truncated if it is dropped unfinished. With `None`, it is removed
    /// instead.
    kept_bytes: Option<u64>,
}

impl GrowingFile {
    fn create(partial: PathBuf, buffer_bytes: usize) -> io::Result<Self> {
        let spare = with_suffix(&partial, ".new");
        for path in [&partial, &spare].into_iter().filter(|path| path.is_file()) {
            if let Ok(Err(TryLockError::WouldBlock)) = File::open(path).map(|file| file.try_lock()) {
                return Err(io::Error::new(ErrorKind::ResourceBusy, "padsm is already writing it"));
            }
        }
        let location = if partial.symlink_metadata().is_ok() {
            // Remove any stale `NAME.partial.new`, which only a killed run leaves behind.
            let _ = fs::remove_file(&spare);
            spare
        } else {
            partial.clone()
        };
        let file = File::create_new(&location)?;
        // Ignore a failure to lock, because some file systems have no locks.
        let _ = file.try_lock();
        growing().insert(location.clone());
        let writer = BufWriter::with_capacity(buffer_bytes, file);
        Ok(Self { writer, flusher: Flusher::default(), location, partial, kept_bytes: None })
    }

    /// Waits until everything written so far is on the disk.
    fn sync(&mut self) -> io::Result<()> {
        let synced = self.writer.flush().and_then(|()| self.writer.get_ref().sync_all());
        synced.and(self.flusher.wait())
    }

    /// Renames the file to `path`, and marks its current contents to be kept even if the run fails later.
    fn keep_as(&mut self, path: &Path, growing: &mut BTreeSet<PathBuf>) -> io::Result<()> {
        let length = self.writer.stream_position()?;
        if self.location != path {
            fs::rename(&self.location, path)?;
        }
        growing.remove(&std::mem::replace(&mut self.location, path.into()));
        self.kept_bytes = Some(length);
        Ok(())
    }
}

impl Drop for GrowingFile {
    fn drop(&mut self) {
        match self.kept_bytes {
            None => drop(fs::remove_file(&self.location)),
            Some(length) => {
                // Discard the `BufWriter`'s buffer. Otherwise it would be flushed on drop, after the file has
                // been truncated.
                let Ok(file) = self.writer.get_ref().try_clone() else { return };
                let (file, _) = std::mem::replace(&mut self.writer, BufWriter::new(file)).into_parts();
                if file.metadata().is_ok_and(|about| about.len() > length) {
                    let _ = file.set_len(length);
                }
                let _ = file.unlock();
            }
        }
        growing().remove(&self.location);
    }
}

impl Output {
    /// Opens an output, so that a path that cannot be written is refused before any work is done.
    pub fn create(path: &Path) -> Result<Self> {
        Self::open(path, None, 1 << 16)
    }

    /// Opens one file of a set, such as a recording's data and metadata, with `partial` as its name while
    /// incomplete. Writes are buffered in units of `buffer_bytes`.
    pub fn in_set(path: &Path, partial: &Path, buffer_bytes: usize) -> Result<Self> {
        Self::open(path, Some(partial), buffer_bytes)
    }

    fn open(path: &Path, partial: Option<&Path>, buffer_bytes: usize) -> Result<Self> {
        guard::writes(path)?;
        if is_standard_output(path) {
            return Ok(Self { path: path.into(), target: Target::Stream(Box::new(io::stdout())) });
        }
        let names_folder = path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator);
        require!(!names_folder, "the output {path:?} is a folder; name a file in it");
        let refuse = |cause: io::Error| match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Self::failure(path)(cause)
            }
            _ => Error::Invalid(Self::failure(path)(cause).to_string()),
        };
        // Opening the existing file for appending tests whether it is writable, without changing it.
        let permissions = match File::options().append(true).open(path) {
            Ok(file) => match file.metadata().map_err(refuse)? {
                about if about.is_file() => Some(about.permissions()),
                _ => return Ok(Self { path: path.into(), target: Target::Stream(Box::new(file)) }),
            },
            Err(cause) if cause.kind() == ErrorKind::NotFound => None,
            Err(cause) => return Err(refuse(cause)),
        };
        let resolved = if permissions.is_some() { path.canonicalize() } else { in_real_folder(path) };
        let resolved = resolved.map_err(refuse)?;
        // A rename cannot cross file systems, so the partial file lies beside the target of a link.
        let partial = match partial.and_then(Path::file_name) {
            Some(name) => resolved.with_file_name(name),
            None => with_suffix(&resolved, PARTIAL),
        };
        guard::reserves_partial(path, &partial)?;
        let mut growing = GrowingFile::create(partial, buffer_bytes).map_err(refuse)?;
        let file = growing.writer.get_mut();
        permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions)).map_err(refuse)?;
        // An empty file can be created even on a full disk, so write one byte to detect that now.
        file.write_all(&[0]).and_then(|()| file.set_len(0)).and_then(|()| file.rewind()).map_err(refuse)?;
        Ok(Self { path: resolved, target: Target::File(growing) })
    }

    /// Opens an output and writes `bytes` to it.
    pub fn holding(path: &Path, bytes: &[u8]) -> Result<Self> {
        let mut output = Self::create(path)?;
        output.put(bytes).map(|()| output)
    }

    /// Wraps an error from writing to `path`, and adds what to do about it.
    pub fn failure(path: &Path) -> impl FnOnce(io::Error) -> Error {
        move |cause| {
            let name =
                if is_standard_output(path) { "to standard output".into() } else { format!("{path:?}") };
            let advised = io::Error::new(cause.kind(), format!("{cause}; {}", advice(&cause)));
            Error::io(format!("cannot write {name}"))(advised)
        }
    }

    /// The path that the output has once it is finished.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether this is a pipe or a device.
    pub fn is_stream(&self) -> bool {
        matches!(self.target, Target::Stream(_))
    }

    /// Writes all of `bytes`.
    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(Self::failure(&self.path))
    }

    /// Writes all of `bytes`, and syncs in the background so that the final sync is short. Recordings do not
    /// use this, because they may need the disk's full bandwidth.
    pub fn put_and_flush_ahead(&mut self, bytes: &[u8]) -> Result<()> {
        self.put(bytes)?;
        let Target::File(file) = &mut self.target else { return Ok(()) };
        file.flusher.count(file.writer.get_ref(), bytes.len()).map_err(Self::failure(&self.path))
    }

    /// Writes `count` zeros, as a hole if this is a file.
    pub fn skip(&mut self, count: u64) -> io::Result<()> {
        let Target::File(GrowingFile { writer, .. }) = &mut self.target else {
            return io::copy(&mut io::Read::take(io::repeat(0), count), self).map(drop);
        };
        let end = writer.seek(SeekFrom::Current(count as i64))?;
        writer.get_ref().set_len(end)
    }

    /// Makes what has been written so far readable as `NAME.partial`, where it stays if the run fails later.
    /// Returns that name.
    pub fn checkpoint(&mut self) -> Result<PathBuf> {
        let Target::File(file) = &mut self.target else { return Ok(self.path.clone()) };
        let partial = file.partial.clone();
        // Sync before the first checkpoint, because its rename may replace an earlier run's `.partial` file.
        let synced = if file.kept_bytes.is_none() { file.sync() } else { Ok(()) };
        synced.and_then(|()| file.keep_as(&partial, &mut growing())).map_err(Self::failure(&self.path))?;
        Ok(partial)
    }

    /// Closes the output. Names the file `NAME` if it is complete (`whole`), and otherwise `NAME.partial`,
    /// with a warning. Returns the name used.
    pub fn finish(self, whole: bool) -> Result<PathBuf> {
        Ok(Self::finish_set(vec![self], None, whole)?.remove(0))
    }

    /// Finishes several outputs as one atomic set, and removes `obsolete`, a file that only the previous set
    /// had. If any step fails, the previous set stays in place. Returns the names used.
    ///
    /// The last output's old file is removed first and its new file is renamed last, so that file never
    /// exists beside a mix of old and new files.
    pub fn finish_set(mut outputs: Vec<Self>, obsolete: Option<&Path>, whole: bool) -> Result<Vec<PathBuf>> {
        let name = |output: &Self| match &output.target {
            Target::File(file) if !whole => file.partial.clone(),
            _ => output.path.clone(),
        };
        let (names, mut files) = (Vec::from_iter(outputs.iter().map(name)), Vec::new());
        for (Self { path, target }, name) in outputs.iter_mut().zip(&names) {
            if let Target::File(file) = target {
                file.sync().map_err(Self::failure(path))?;
                files.push((file, &**name));
            }
        }
        rename_together(&mut files, obsolete)?;
        if let Some((Self { path, .. }, name)) = outputs.last().zip(names.last())
            && path != name
        {
            let untouched = if path.exists() { "is left as it was" } else { "was not written" };
            let [name, path] = [name, path].map(|path| path.file_name().unwrap_or_default());
            log::warn!(
                "the run did not produce a complete result, so its partial output is in {name:?}, and {path:?} \
                 {untouched}"
            );
        }
        Ok(names)
    }
}

/// Renames each file to its target name and removes `obsolete`. If any step fails, restores the files that
/// previously had those names.
fn rename_together(files: &mut [(&mut GrowingFile, &Path)], obsolete: Option<&Path>) -> Result<()> {
    let mut growing = growing();
    if let ([(file, name)], None) = (&mut *files, obsolete) {
        return file.keep_as(name, &mut growing).map_err(Output::failure(name));
    }
    let replaced = files.iter().rev().filter(|(file, name)| file.location != *name).map(|(_, name)| *name);
    let replaced = Vec::from_iter(replaced.chain(obsolete).filter(|path| path.is_file()));
    let mut earlier = Vec::new();
    let mut swap = || {
        for &path in &replaced {
            earlier.push((move_aside(path).map_err(Output::failure(path))?, path));
        }
        files
            .iter_mut()
            .try_for_each(|(file, name)| file.keep_as(name, &mut growing).map_err(Output::failure(name)))
    };
    swap().inspect_err(|_| {
        for (file, _) in files.iter().filter(|(file, name)| file.location == *name) {
            let _ = fs::remove_file(&file.location);
        }
        for (aside, path) in earlier.drain(..).rev() {
            if let Err(mut stuck) = aside.persist(path) {
                stuck.path.disable_cleanup(true);
                log::warn!(
                    "the earlier {path:?} could not be put back after a failed rename, and is now {:?}; \
                     rename it by hand",
                    &*stuck.path
                );
            }
        }
    })
}

/// Renames a file to a free name beside it. Dropping the result removes the file.
fn move_aside(path: &Path) -> io::Result<TempPath> {
    let aside = tempfile::Builder::new().prefix("replaced-").tempfile_in(path.parent().unwrap_or(path))?;
    let aside = aside.into_temp_path();
    fs::rename(path, &aside).map(|()| aside)
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.target {
            // Flush after every write, so that the reader of a pipe does not wait for a buffer to fill.
            Target::Stream(stream) => stream.write(bytes).and_then(|count| stream.flush().map(|()| count)),
            // Only full buffers are written, so each write starts at a multiple of the buffer's size.
            Target::File(GrowingFile { writer, .. }) => {
                let room = writer.capacity() - writer.buffer().len() % writer.capacity();
                writer.write(&bytes[..bytes.len().min(room)])
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Target::File(file) = &mut self.target { file.writer.flush() } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lists each file in the folder as `name=content`.
    fn listing(folder: &tempfile::TempDir) -> Vec<String> {
        let entry = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.unwrap();
            format!("{}={}", entry.file_name().display(), fs::read_to_string(entry.path()).unwrap())
        };
        BTreeSet::from_iter(fs::read_dir(folder).unwrap().map(entry)).into_iter().collect()
    }

    #[test]
    fn only_a_whole_result_takes_the_name_and_a_dropped_one_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let write = |text: &str| Output::holding(&folder.path().join("a"), text.as_bytes()).unwrap();
        write("cut").finish(false).unwrap();
        assert_eq!(listing(&folder), ["a.partial=cut"]);
        write("whole").finish(true).unwrap();
        drop(write("refused"));
        assert_eq!(listing(&folder), ["a.partial=cut", "a=whole"]);
        write("cut again").finish(false).unwrap();
        assert_eq!(listing(&folder), ["a.partial=cut again", "a=whole"]);
    }

    #[test]
    fn a_failure_after_a_checkpoint_keeps_exactly_what_came_before_it() {
        let folder = tempfile::tempdir().unwrap();
        let mut output = Output::in_set(&folder.path().join("a"), Path::new("cut"), 4).unwrap();
        output.put(b"row 1;").and_then(|()| output.checkpoint()).unwrap();
        output.put(b"half of row 2").unwrap();
        drop(output);
        assert_eq!(listing(&folder), ["cut=row 1;"]);
    }

    #[test]
    fn a_name_that_is_being_written_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let create = || Output::create(&folder.path().join("a"));
        for _ in 0..2 {
            let first = create().unwrap();
            assert!(create().is_err_and(|error| error.to_string().contains("already writing")));
            first.finish(false).unwrap();
        }
    }

    #[test]
    fn a_file_grows_by_whole_buffers() {
        let (folder, mut written) = (tempfile::tempdir().unwrap(), Vec::new());
        let mut output = Output::in_set(&folder.path().join("a"), Path::new("cut"), 100).unwrap();
        for length in [1, 70, 70, 59, 100, 3, 250, 99] {
            written.resize(written.len() + length, length as u8);
            output.put(&written[written.len() - length..]).unwrap();
            let size = folder.path().join("cut").metadata().unwrap().len() as usize;
            assert!(size.is_multiple_of(100) && size + 100 >= written.len(), "{size}");
        }
        assert_eq!(fs::read(output.finish(true).unwrap()).unwrap(), written);
    }
}
