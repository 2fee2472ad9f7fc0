//! Saves a run's result files after each point, and its plots at the end.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{PATH_KEYS, Results, Row, csv};
use crate::files::{Output, seen_from};
use padsm_common::error::{Result, require};
use padsm_plot::{Figure, Format};

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

/// Makes the paths among `settings` relative to the folder of `output`.
fn lead_from(output: &Path, settings: &mut Row) {
    for (key, value) in settings {
        match value {
            Value::Object(inner) => lead_from(output, inner),
            Value::String(path) if PATH_KEYS.contains(&&**key) => {
                // Start the path with `./`, so that a spreadsheet cannot take a name such as `=x` for a
                // formula.
                *path = Path::new(".").join(seen_from(output, Path::new(path))).to_string_lossy().into();
            }
            _ => {}
        }
    }
}

/// Rewrites a run's results to `NAME.partial` after each point, and gives the files their final names when
/// the run is complete.
pub struct Saver<'a> {
    /// Each result file's path. A pipe or a device also has its open output here, because it gets only the
    /// final result.
    tables: Vec<(&'a Path, Option<Output>)>,
    plots: Vec<(Format, Output)>,
    /// The paths of all result and plot files, as the caller gave them.
    names: Vec<PathBuf>,
    /// The partial files that this run has written.
    checkpoints: Vec<PathBuf>,
}

impl<'a> Saver<'a> {
    /// Checks the output paths, so that a file that cannot be written is refused before the run starts.
    pub fn open(tables: &'a [PathBuf], plots: &[PathBuf]) -> Result<Self> {
        let names = [tables, plots].concat();
        let table = |path: &'a PathBuf| {
            let known = has_extension(path, "csv") || has_extension(path, "json");
            require!(known, "cannot tell the format of {path:?}; end its name with .csv or .json");
            Ok((&**path, Output::create(path)?))
        };
        let tables = tables.iter().map(table).collect::<Result<Vec<_>>>()?;
        let plots =
            plots.iter().map(|path| Ok((Format::of(path)?, Output::create(path)?))).collect::<Result<_>>()?;
        let tables = tables.into_iter().map(|(path, output)| (path, Some(output).filter(Output::is_stream)));
        Ok(Self { tables: tables.collect(), plots, names, checkpoints: Vec::new() })
    }

    /// Serialises `results` in the format of `path`. An incomplete result gets `interrupted: true`, so that
    /// `verify` refuses it even if the file is renamed.
    fn bytes(path: &Path, results: &Results, whole: bool) -> Vec<u8> {
        let mut results = results.clone();
        lead_from(path, &mut results.settings);
        if !whole {
            results.settings.insert("interrupted".into(), true.into());
        }
        if has_extension(path, "csv") {
            csv(&results.rows().collect::<Vec<_>>())
        } else {
            results.json().into_bytes()
        }
    }

    /// Saves the points so far.
    pub fn update(&mut self, results: &Results) -> Result<()> {
        let files = self.tables.iter().filter(|(_, stream)| stream.is_none());
        let save =
            |(path, _): &(&Path, _)| Output::holding(path, &Self::bytes(path, results, false))?.checkpoint();
        self.checkpoints = files.map(save).collect::<Result<_>>()?;
        Ok(())
    }

    /// Writes the tables and the plots, and returns their names.
    pub fn finish(self, results: &Results, figure: &Figure, whole: bool) -> Result<Vec<PathBuf>> {
        if results.points.is_empty() {
            return Ok(Vec::new());
        }
        let mut outputs = Vec::new();
        for (path, stream) in self.tables {
            let mut output = stream.map_or_else(|| Output::create(path), Ok)?;
            output.put(&Self::bytes(path, results, whole))?;
            outputs.push(output);
        }
        for (format, mut output) in self.plots {
            output.put(&figure.render(format))?;
            outputs.push(output);
        }
        if !whole {
            return outputs.into_iter().map(|output| output.finish(false)).collect();
        }
        Output::finish_set(outputs, None, true)?;
        // Remove the `.partial` checkpoints. A failure is harmless, because the final files now hold the same
        // data.
        self.checkpoints.iter().for_each(|path| drop(std::fs::remove_file(path)));
        Ok(self.names)
    }
}
