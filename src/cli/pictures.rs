//! Opens and writes the output file of a plot.

use std::path::Path;

use super::Report;
use crate::files::Output;
use padsm_common::error::Result;
use padsm_plot::{Figure, Format};

/// A plot file that is created before the job runs, so that a bad name is refused at once.
pub struct Picture {
    format: Format,
    output: Output,
}

impl Picture {
    pub fn create(path: &Path) -> Result<Self> {
        Ok(Self { format: Format::of(path)?, output: Output::create(path)? })
    }

    pub fn save(self, figure: &Figure, report: &mut Report) -> Result<()> {
        self.save_as("plot", figure, report)
    }

    /// Saves the picture, and reports its path under the JSON key `key`.
    pub fn save_as(mut self, key: &str, figure: &Figure, report: &mut Report) -> Result<()> {
        self.output.put(&figure.render(self.format))?;
        let path = self.output.finish(!report.cut_short)?;
        report.line("Plot", format!("{path:?}"));
        report.key(key, path.to_string_lossy());
        Ok(())
    }
}
