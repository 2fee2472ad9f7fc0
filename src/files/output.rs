//! A file that takes its name only when it is finished, and what to say when it cannot be written.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tempfile::TempPath;

use super::flusher::Flusher;
use super::{guard, in_real_folder, is_standard_output};
use padsm_common::error::{Error, Result, require};

/// The temporary file of each output that has yet to take its name.
fn unfinished() -> MutexGuard<'static, BTreeMap<PathBuf, PathBuf>> {
    static UNFINISHED: Mutex<BTreeMap<PathBuf, PathBuf>> = Mutex::new(BTreeMap::new());
    UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For an exit that runs no destructors.
pub fn discard_unfinished() {
    for temporary in unfinished().values() {
        let _ = fs::remove_file(temporary);
    }
}

/// Makes a write past `ulimit -f` an error like any other. By default it kills the process.
#[cfg(feature = "cli")]
pub fn survive_size_limit() {
    // If this fails, the default stays.
    #[cfg(unix)]
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "free some space, or write to another disk",
        ErrorKind::FileTooLarge => "raise `ulimit -f`, or write to a disk that takes larger files",
        ErrorKind::BrokenPipe => {
            "the program that was reading it has ended; check that one, or write to a file"
        }
        ErrorKind::NotFound => "make its folder first",
        _ => "choose a path in a folder that you can write to",
    }
}

/// Pipes and devices are written directly.
pub struct Output {
    path: PathBuf,
    target: Target,
}

enum Target {
    Stream(Box<dyn Write + Send>),
    Staged(BufWriter<File>, Staging),
    /// A file that has its name and still grows.
    Published(File),
}

/// A temporary file beside the path that it is for. Dropping it removes the file.
struct Staging {
    temporary: TempPath,
    path: PathBuf,
    flusher: Flusher,
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
        unfinished().remove(&self.path);
    }
}

impl Output {
    /// Refuses a path that cannot be written, before any work is done for it.
    pub fn create(path: &Path) -> Result<Self> {
        Self::with_buffer(path, 1 << 16)
    }

    /// The same for a file that is written so many bytes at a time.
    pub fn with_buffer(path: &Path, bytes: usize) -> Result<Self> {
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
        // Opening what is there shows whether it may be written, and changes nothing in it.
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
        let (mut file, staging) = {
            let mut unfinished = unfinished();
            require!(
                !unfinished.contains_key(&resolved),
                "two outputs are named {path:?}; give each a name of its own"
            );
            let (file, temporary) = temporary_beside(&resolved).map_err(refuse)?;
            unfinished.insert(resolved.clone(), temporary.to_path_buf());
            (file, Staging { temporary, path: resolved.clone(), flusher: Flusher::default() })
        };
        permissions.map_or(Ok(()), |permissions| file.set_permissions(permissions)).map_err(refuse)?;
        // A full disk still takes an empty file, so try a byte.
        file.write_all(&[0]).and_then(|()| file.set_len(0)).and_then(|()| file.rewind()).map_err(refuse)?;
        Ok(Self { path: resolved, target: Target::Staged(BufWriter::with_capacity(bytes, file), staging) })
    }

    /// An output that holds these bytes.
    pub fn holding(path: &Path, bytes: &[u8]) -> Result<Self> {
        let mut output = Self::create(path)?;
        output.put(bytes).map(|()| output)
    }

    /// Wraps an error from writing to a path, and adds what to do about it.
    pub fn failure(path: &Path) -> impl FnOnce(io::Error) -> Error {
        move |cause| {
            let name =
                if is_standard_output(path) { "to standard output".into() } else { format!("{path:?}") };
            let advised = io::Error::new(cause.kind(), format!("{cause}; {}", advice(&cause)));
            Error::io(format!("cannot write {name}"))(advised)
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes all of `bytes`. A file that has its name gets all of them or none.
    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        let written = match &mut self.target {
            Target::Published(file) => file
                .stream_position()
                .and_then(|end| file.write_all(bytes).inspect_err(|_| drop(file.set_len(end)))),
            _ => self.write_all(bytes),
        };
        written.map_err(Self::failure(&self.path))
    }

    /// The same, and has the disk keep up with it. A recording does without, since it may need all of the disk's speed.
    pub fn put_and_flush_ahead(&mut self, bytes: &[u8]) -> Result<()> {
        self.put(bytes)?;
        let Target::Staged(writer, staging) = &mut self.target else { return Ok(()) };
        staging.flusher.count(writer.get_ref(), bytes.len()).map_err(Self::failure(&self.path))
    }

    /// Makes sure that everything written so far is on the disk.
    fn sync(&mut self) -> Result<()> {
        let Target::Staged(writer, staging) = &mut self.target else { return Ok(()) };
        let synced = writer.flush().and_then(|()| writer.get_ref().sync_all());
        synced.and(staging.flusher.wait()).map_err(Self::failure(&self.path))
    }

    /// Gives the file its name now. What is written later goes straight into it.
    pub fn publish(&mut self) -> Result<()> {
        self.sync()?;
        if let Target::Staged(writer, staging) = &self.target {
            let file = fs::rename(&staging.temporary, &self.path).and_then(|()| writer.get_ref().try_clone());
            self.target = Target::Published(file.map_err(Self::failure(&self.path))?);
        }
        Ok(())
    }

    /// Has a file take another name when it is finished.
    pub fn rename(&mut self, path: PathBuf) {
        if let Target::Staged(..) = self.target {
            self.path = path;
        }
    }

    /// Gives the file its name, and returns that. What is not `complete` never replaces a file: it
    /// goes beside it, as `NAME.partial`.
    pub fn finish(mut self, complete: bool) -> Result<PathBuf> {
        while !complete && matches!(self.target, Target::Staged(..)) && self.path.exists() {
            self.path.as_mut_os_string().push(".partial");
        }
        self.publish().map(|()| self.path)
    }

    /// Like an incomplete [`finish`](Self::finish), but a file never takes the name itself.
    pub fn set_aside(mut self) -> Result<PathBuf> {
        if let Target::Staged(..) = self.target {
            self.path.as_mut_os_string().push(".partial");
        }
        self.finish(false)
    }

    /// Gives all the files their names and removes the `obsolete` one, or else changes nothing. The
    /// last file is the first to go and the last to come, so it never stands beside a mixed set.
    pub fn finish_together(mut outputs: Vec<Self>, obsolete: Option<&Path>) -> Result<()> {
        outputs.iter_mut().try_for_each(Self::sync)?;
        let staged = outputs.iter().filter_map(|output| match &output.target {
            Target::Staged(_, staging) => Some((&*staging.temporary, &*output.path)),
            _ => None,
        });
        // A second Ctrl-C waits for this.
        let _uninterrupted = unfinished();
        let (mut old, mut placed) = (Vec::new(), Vec::new());
        let mut swap = || {
            for path in
                staged.clone().rev().map(|(_, path)| path).chain(obsolete).filter(|path| path.is_file())
            {
                let aside =
                    temporary_beside(path).and_then(|(_, aside)| fs::rename(path, &aside).map(|()| aside));
                old.push((aside.map_err(Self::failure(path))?, path));
            }
            for (temporary, path) in staged.clone() {
                fs::rename(temporary, path).map_err(Self::failure(path))?;
                placed.push(path);
            }
            Ok(())
        };
        swap().inspect_err(|_| {
            placed.iter().for_each(|path| drop(fs::remove_file(path)));
            for (aside, path) in old.drain(..).rev() {
                if let Err(mut stuck) = aside.persist(path) {
                    stuck.path.disable_cleanup(true);
                    log::warn!("the earlier {path:?} is now {:?}", &*stuck.path);
                }
            }
        })
    }

    /// Writes `count` zeros, as a hole if this is a file.
    pub fn skip(&mut self, count: u64) -> io::Result<()> {
        let Target::Staged(writer, _) = &mut self.target else {
            return io::copy(&mut io::Read::take(io::repeat(0), count), self).map(drop);
        };
        let end = writer.seek(SeekFrom::Current(count as i64))?;
        writer.get_ref().set_len(end)
    }
}

fn temporary_beside(path: &Path) -> io::Result<(File, TempPath)> {
    let (folder, create) = (path.parent().unwrap_or(path), |path: &Path| File::create_new(path));
    Ok(tempfile::Builder::new().prefix(".padsm-").make_in(folder, create)?.into_parts())
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.target {
            // Whoever reads a pipe should not wait for a buffer to fill.
            Target::Stream(stream) => stream.write(bytes).and_then(|count| stream.flush().map(|()| count)),
            // Only full buffers are written, so each starts at a multiple of their size.
            Target::Staged(writer, _) => {
                let room = writer.capacity() - writer.buffer().len() % writer.capacity();
                writer.write(&bytes[..bytes.len().min(room)])
            }
            Target::Published(file) => file.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Target::Staged(writer, _) = &mut self.target { writer.flush() } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_grows_by_whole_buffers() {
        let (folder, mut written) = (tempfile::tempdir().unwrap(), Vec::new());
        let mut output = Output::with_buffer(&folder.path().join("file"), 100).unwrap();
        for length in [1, 70, 70, 59, 100, 3, 250, 99] {
            written.resize(written.len() + length, length as u8);
            output.put(&written[written.len() - length..]).unwrap();
            let Target::Staged(writer, _) = &output.target else { panic!("it is a file") };
            let size = writer.get_ref().metadata().unwrap().len() as usize;
            assert!(size.is_multiple_of(100) && size + 100 >= written.len(), "{size}");
        }
        assert_eq!(fs::read(output.finish(true).unwrap()).unwrap(), written);
    }
}
