//! `--output` and `--plot`: results that are saved as they grow.

use std::path::{Path, PathBuf};

use clap::Args;

use super::results::{Results, csv};
use crate::cli::Report;
use crate::error::{Result, require};
use crate::files::Output;
use crate::plot::{Figure, Format};
use crate::text::list;

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct Saving {
    /// Save the points with their settings, to a .csv or .json file. May be repeated
    #[arg(long, value_name = "FILE")]
    output: Vec<PathBuf>,
    /// Draw them, to a .svg or .png file. May be repeated
    #[arg(long, value_name = "FILE")]
    plot: Vec<PathBuf>,
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

impl Saving {
    /// Refuses at once what could not be written later.
    pub fn open(&self) -> Result<Saver<'_>> {
        for path in &self.output {
            let known = has_extension(path, "csv") || has_extension(path, "json");
            require!(known, "cannot tell the format of {path:?}; end its name with .csv or .json");
        }
        self.plot.iter().try_for_each(|path| Format::of(path).map(drop))?;
        self.output.iter().chain(&self.plot).map(|path| Output::create(path)).collect::<Result<Vec<_>>>()?;
        Ok(Saver { saving: self, interim: vec![None; self.output.len()] })
    }
}

pub struct Saver<'a> {
    saving: &'a Saving,
    /// Where each output's points have gone so far: to it, or beside it if it was already there.
    interim: Vec<Option<PathBuf>>,
}

impl Saver<'_> {
    fn bytes(path: &Path, results: &Results) -> Vec<u8> {
        if has_extension(path, "csv") {
            csv(&results.rows().collect::<Vec<_>>())
        } else {
            results.json().into_bytes()
        }
    }

    /// Saves the points so far.
    pub fn update(&mut self, results: &Results) -> Result<()> {
        for (path, interim) in self.saving.output.iter().zip(&mut self.interim) {
            let target = interim.as_ref().unwrap_or(path);
            *interim = Some(Output::holding(target, &Self::bytes(path, results))?.finish(interim.is_some())?);
        }
        Ok(())
    }

    /// Gives complete results their names, draws the plots, and says where all is.
    pub fn finish(
        self,
        results: &Results,
        figure: &Figure,
        complete: bool,
        report: &mut Report,
    ) -> Result<()> {
        let plots = self.saving.plot.iter().filter(|_| !results.points.is_empty());
        let drawn = plots.clone().map(|path| Output::holding(path, &figure.render(Format::of(path)?)));
        let mut saved = Vec::new();
        if complete {
            let tables =
                self.saving.output.iter().map(|path| Output::holding(path, &Self::bytes(path, results)));
            let outputs = tables.chain(drawn).collect::<Result<Vec<_>>>()?;
            let mut spares = Vec::from_iter(self.interim.into_iter().flatten());
            spares.retain(|spare| {
                spare.is_file() && outputs.iter().all(|output| output.path().file_name() != spare.file_name())
            });
            Output::finish_together(outputs, None)?;
            // One that will not go is only a copy.
            spares.iter().for_each(|spare| drop(std::fs::remove_file(spare)));
            saved.extend(self.saving.output.iter().chain(plots).cloned());
        } else {
            saved.extend(self.interim.into_iter().flatten());
            for plot in drawn {
                saved.push(plot?.finish(false)?);
            }
        }
        report.line("Saved", list(saved.iter().map(|path| path.display())));
        Ok(())
    }
}
