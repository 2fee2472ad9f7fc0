//! Inputs, and outputs that leave an existing file whole unless the job is done.

mod output;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub use output::{Output, discard_unfinished, survive_size_limit};

use crate::error::{Error, Result, require};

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
