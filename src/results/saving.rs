//! Results that are saved as they grow, and their plots.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::{PATH_KEYS, Results, Row, csv};
use crate::files::{Output, seen_from};
use padsm_common::error::{Result, require};
use padsm_plot::{Figure, Format};

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

/// Has the paths among `settings` lead from the folder of `output`.
fn lead_from(output: &Path, settings: &mut Row) {
    for (key, value) in settings {
        match value {
            Value::Object(inner) => lead_from(output, inner),
            Value::String(path) if PATH_KEYS.contains(&&**key) => {
                // The dot keeps a spreadsheet from taking a name for a formula.
                *path = Path::new(".").join(seen_from(output, Path::new(path))).to_string_lossy().into();
            }
            _ => {}
        }
    }
}

pub struct Saver<'a> {
    outputs: &'a [PathBuf],
    plots: &'a [PathBuf],
    /// Where each output's points have gone so far: to it, or beside it if it was already there.
    interim: Vec<Option<PathBuf>>,
}

impl<'a> Saver<'a> {
    /// Refuses at once what could not be written later.
    pub fn open(outputs: &'a [PathBuf], plots: &'a [PathBuf]) -> Result<Self> {
        for path in outputs {
            let known = has_extension(path, "csv") || has_extension(path, "json");
            require!(known, "cannot tell the format of {path:?}; end its name with .csv or .json");
        }
        plots.iter().try_for_each(|path| Format::of(path).map(drop))?;
        outputs.iter().chain(plots).map(|path| Output::create(path)).collect::<Result<Vec<_>>>()?;
        Ok(Self { outputs, plots, interim: vec![None; outputs.len()] })
    }

    fn bytes(path: &Path, results: &Results) -> Vec<u8> {
        let mut results = results.clone();
        lead_from(path, &mut results.settings);
        if has_extension(path, "csv") {
            csv(&results.rows().collect::<Vec<_>>())
        } else {
            results.json().into_bytes()
        }
    }

    /// Saves the points so far.
    pub fn update(&mut self, results: &Results) -> Result<()> {
        for (path, interim) in self.outputs.iter().zip(&mut self.interim) {
            let target = interim.as_ref().unwrap_or(path);
            *interim = Some(Output::holding(target, &Self::bytes(path, results))?.finish(interim.is_some())?);
        }
        Ok(())
    }

    /// Gives complete results their names, draws the plots, and returns the files.
    pub fn finish(self, results: &Results, figure: &Figure, complete: bool) -> Result<Vec<PathBuf>> {
        let plots = self.plots.iter().filter(|_| !results.points.is_empty());
        let drawn = plots.clone().map(|path| Output::holding(path, &figure.render(Format::of(path)?)));
        let mut saved = Vec::new();
        if complete {
            let tables = self.outputs.iter().map(|path| Output::holding(path, &Self::bytes(path, results)));
            let outputs = tables.chain(drawn).collect::<Result<Vec<_>>>()?;
            let mut spares = Vec::from_iter(self.interim.into_iter().flatten());
            spares.retain(|spare| {
                spare.is_file() && outputs.iter().all(|output| output.path().file_name() != spare.file_name())
            });
            Output::finish_together(outputs, None)?;
            // One that will not go is only a copy.
            spares.iter().for_each(|spare| drop(std::fs::remove_file(spare)));
            saved.extend(self.outputs.iter().chain(plots).cloned());
        } else {
            saved.extend(self.interim.into_iter().flatten());
            for plot in drawn {
                saved.push(plot?.finish(false)?);
            }
        }
        Ok(saved)
    }
}
