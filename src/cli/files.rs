//! Inputs, and outputs that leave an existing file whole unless the job is done.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use tempfile::TempPath;

use crate::error::{Error, Result, require};

/// The temporary files made so far, for an exit that runs no destructors.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub fn discard_unfinished() {
    for path in UNFINISHED.lock().iter().flat_map(|paths| paths.iter()) {
        // Those that were finished are gone already.
        let _ = fs::remove_file(path);
    }
}

/// Opens a file, or standard input for `-`. Also gives its size, where that is known.
pub fn open_input(path: &Path) -> Result<(Box<dyn Read + Send>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let refuse = |cause| Error::Invalid(format!("cannot open the input {path:?}: {cause}; check the path"));
    let file = File::open(path).map_err(refuse)?;
    let metadata = file.metadata().map_err(refuse)?;
    require!(!metadata.is_dir(), "the input {path:?} is a folder; name a file, or pipe an archive into -");
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

pub fn is_standard_output(path: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1"].iter().any(|name| path == Path::new(name))
}

/// Refuses an output, given by `flag`, that is the same file as `other`.
pub fn keep_apart(flag: &str, output: &Path, other: &Path) -> Result<()> {
    let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let stream = output == Path::new("-") || (output.exists() && !output.is_file());
    require!(
        stream || resolved(output) != resolved(other),
        "{flag} would overwrite {other:?}; give it a name of its own"
    );
    Ok(())
}

/// Refuses any of the flags' `outputs` that is the same file as one of `taken`, or as another of them.
pub fn keep_all_apart<'a>(
    taken: impl IntoIterator<Item = &'a Path>,
    outputs: &[(&str, &'a Option<PathBuf>)],
) -> Result<()> {
    let mut taken = Vec::from_iter(taken);
    for (flag, output) in outputs {
        let Some(output) = output else { continue };
        taken.iter().try_for_each(|other| keep_apart(flag, output, other))?;
        taken.push(output);
    }
    Ok(())
}

/// A file that takes its name only when it is finished. Pipes and devices are written directly.
pub struct Output {
    path: PathBuf,
    writer: Box<dyn Write + Send>,
    /// The temporary file beside `path`.
    staged: Option<(File, TempPath)>,
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        if is_standard_output(path) {
            return Ok(Self { path: path.into(), writer: Box::new(io::stdout()), staged: None });
        }
        let names_folder = path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator);
        require!(!names_folder, "the output {path:?} is a folder; name a file in it");
        Self::open(path).map_err(|cause| {
            Error::Invalid(format!(
                "cannot write {path:?}: {cause}; choose a path in a folder that you can write to"
            ))
        })
    }

    fn open(path: &Path) -> io::Result<Self> {
        // Opening what is there shows whether it may be written, and changes nothing in it.
        let existing = match File::options().append(true).open(path) {
            Ok(file) if !file.metadata()?.is_file() => {
                return Ok(Self { path: path.into(), writer: Box::new(file), staged: None });
            }
            Ok(file) => Some(file.metadata()?.permissions()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let path = if existing.is_some() { path.canonicalize()? } else { std::path::absolute(path)? };
        let folder = path.parent().unwrap_or(&path);
        let create = |path: &Path| File::create_new(path);
        let (file, temporary) =
            tempfile::Builder::new().prefix(".padsm-").make_in(folder, create)?.into_parts();
        UNFINISHED.lock().iter_mut().for_each(|paths| paths.push(temporary.to_path_buf()));
        if let Some(permissions) = existing {
            file.set_permissions(permissions)?;
        }
        let writer = Box::new(BufWriter::with_capacity(1 << 16, file.try_clone()?));
        Ok(Self { path, writer, staged: Some((file, temporary)) })
    }

    /// Wraps an error from writing to this output.
    pub fn failure(path: &Path) -> impl FnOnce(io::Error) -> Error {
        move |cause| {
            let name =
                if is_standard_output(path) { "to standard output".into() } else { format!("{path:?}") };
            Error::io(format!("cannot write {name}"))(cause)
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Writes all of `bytes`.
    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(Self::failure(&self.path))
    }

    /// Makes sure that everything written so far is on the disk.
    pub fn sync(&mut self) -> Result<()> {
        let synced = self
            .writer
            .flush()
            .and_then(|()| self.staged.as_ref().map_or(Ok(()), |(file, _)| file.sync_all()));
        synced.map_err(Self::failure(&self.path))
    }

    /// Gives the file its name now, or another one. What is written later goes straight into it.
    pub fn publish(&mut self, instead: Option<PathBuf>) -> Result<()> {
        self.sync()?;
        let Some((_, temporary)) = self.staged.take() else { return Ok(()) };
        self.path = instead.unwrap_or_else(|| self.path.clone());
        temporary.persist(&self.path).map_err(|error| Self::failure(&self.path)(error.into()))
    }

    /// Gives the file its name, and returns that. What is not `complete` never replaces a file: it
    /// goes beside it, as `NAME.partial`.
    pub fn finish(mut self, complete: bool) -> Result<PathBuf> {
        let mut path = self.path.clone();
        while !complete && path.is_file() {
            path.as_mut_os_string().push(".partial");
        }
        self.publish(Some(path))?;
        Ok(self.path)
    }

    /// Like an incomplete [`finish`](Self::finish), but a file never takes the name itself.
    pub fn set_aside(mut self) -> Result<PathBuf> {
        if self.staged.is_some() {
            self.path.as_mut_os_string().push(".partial");
        }
        self.finish(false)
    }

    /// Writes `count` zeros, as a hole if this is a file.
    pub fn skip(&mut self, count: u64) -> io::Result<()> {
        let Some((file, _)) = &mut self.staged else {
            return io::copy(&mut io::repeat(0).take(count), self).map(drop);
        };
        self.writer.flush()?;
        let end = file.seek(SeekFrom::Current(count as i64))?;
        file.set_len(end)
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.writer.write(bytes)?;
        // Whoever reads a pipe should not wait for a buffer to fill.
        if self.staged.is_none() {
            self.writer.flush()?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
