//! Every results figure of the paper, and a verdict on each of its claims.

mod benchmarks;
mod claim;
mod costs;
mod environments;
mod lab;
mod link;
mod page;
mod rician;

use std::path::{Path, PathBuf};

pub use claim::{CheckedClaim, Verdict};
use serde::Serialize;

use crate::files::Output;
use crate::jobs::Control;
use crate::results::{Row, csv, row};
use claim::Claim;
use lab::Lab;
use padsm_common::error::{Error, Result};
use padsm_phy::simd::Backend;
use padsm_plot::{Figure, Format};

/// Redoes every results figure of the paper, and checks the claims of its text. A full run takes minutes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reproduce {
    /// The folder for the report, the plots and their data. It is created if it is missing.
    pub folder: PathBuf,
    /// Whether to make a rough version with fewer trials, which takes seconds.
    pub quick: bool,
    /// The seed of the channels, the bits and the noise. Default 1.
    pub seed: u64,
    /// Worker threads. The results do not depend on their number. The default is one for each core.
    pub threads: Option<usize>,
    pub(crate) backend: Backend,
}

/// The result of a [`Reproduce`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReproduceResult {
    /// The path of the HTML report.
    pub report: String,
    /// Whether this was the rough version, with fewer trials.
    pub quick: bool,
    /// The seed of the channels, the bits and the noise.
    pub seed: u64,
    /// Every claim of the paper, with our verdict. Those of the figure `complexity` need only arithmetic.
    pub claims: Vec<CheckedClaim>,
    /// The claims tested again under alternative interpretations of the paper.
    pub readings: Vec<CheckedClaim>,
    /// The count of each verdict, in words.
    #[serde(skip)]
    pub(crate) tally: String,
}

/// One section of the report: a figure, and the claims that it tests.
struct Section {
    title: &'static str,
    /// A description of the figure's settings, which says which of them we chose because the paper gives
    /// none.
    settings: &'static str,
    figure: Figure,
    rows: Vec<Row>,
    claims: Vec<Claim>,
    /// The claims tested again under alternative interpretations of the paper, in groups with a heading.
    readings: Vec<(String, Vec<Claim>)>,
}

const SECTIONS: [fn(&mut Lab) -> Result<Section>; 7] = [
    environments::compared,
    environments::along_the_canyon,
    benchmarks::coherent,
    link::section,
    benchmarks::space_time_code,
    rician::section,
    costs::section,
];
/// The file stem of each figure.
const NAMES: [&str; SECTIONS.len()] =
    ["environments", "canyon", "coherent", "link", "dstbc", "theory", "complexity"];

impl Reproduce {
    /// Creates a job for the full run, which writes into `folder`.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into(), quick: false, seed: 1, threads: None, backend: Backend::default() }
    }

    /// Simulates all the figures, and then writes all the files.
    ///
    /// # Errors
    /// If the files cannot be written, or the job is cancelled. No files are written in either case.
    pub fn run(&self, control: &mut Control) -> std::result::Result<ReproduceResult, Error> {
        let (folder, page) = (&self.folder, self.folder.join("report.html"));
        padsm_common::parallel::threads(self.threads)?;
        std::fs::create_dir_all(folder).map_err(|cause| {
            Error::Invalid(format!("cannot make the folder {folder:?}: {cause}; choose another --output"))
        })?;
        let outputs = create(folder, &page)?;

        let (mut lab, mut sections) = (Lab::new(self, control), Vec::new());
        for (index, section) in SECTIONS.iter().enumerate() {
            lab.stage = format!("figure {} of {}", index + 1, SECTIONS.len());
            sections.push(section(&mut lab)?);
        }
        let [claims, readings] = save(outputs, &sections, page::html(self, &sections))?;
        let (report, tally) = (page.to_string_lossy().into(), tally(&sections));
        Ok(ReproduceResult { report, quick: self.quick, seed: self.seed, claims, readings, tally })
    }
}

/// Counts the verdicts for the summary. The last section's claims are plain arithmetic on the paper's
/// formulas, so they are counted separately.
fn tally(sections: &[Section]) -> String {
    let (tested, arithmetic) = sections.split_at(SECTIONS.len() - 1);
    let [tested, arithmetic] = [tested, arithmetic]
        .map(|sections| Verdict::tally(sections.iter().flat_map(|section| &section.claims)));
    format!("by simulation and analysis, {tested}; by plain arithmetic, {arithmetic}")
}

/// Opens all output files: a CSV, an SVG and a PNG for each figure, then `claims.csv`, `readings.csv` and the
/// HTML page.
fn create(folder: &Path, page: &Path) -> Result<Vec<Output>> {
    let figures = NAMES.iter().flat_map(|name| ["csv", "svg", "png"].map(|end| format!("{name}.{end}")));
    let paths = figures.chain(["claims.csv".into(), "readings.csv".into()]).map(|name| folder.join(name));
    paths.chain([page.into()]).map(|path| Output::create(&path)).collect()
}

/// Writes the files that [`create`] opened. Returns the table of claims, and the table of their alternative
/// interpretations.
fn save(mut outputs: Vec<Output>, sections: &[Section], page: String) -> Result<[Vec<CheckedClaim>; 2]> {
    let (mut contents, mut claims, mut readings) = (Vec::new(), Vec::new(), Vec::new());
    for (name, section) in NAMES.iter().zip(sections) {
        contents.push(csv(&section.rows));
        contents.extend([Format::Svg, Format::Png].map(|format| section.figure.render(format)));
        claims.extend(section.claims.iter().map(|claim| claim.checked(name, None)));
        for (heading, group) in &section.readings {
            readings.extend(group.iter().map(|claim| claim.checked(name, Some(heading))));
        }
    }
    let table = |claims: &[CheckedClaim]| csv(&claims.iter().map(row).collect::<Vec<_>>());
    contents.extend([table(&claims), table(&readings), page.into()]);
    outputs.iter_mut().zip(contents).try_for_each(|(output, bytes)| output.put(&bytes))?;
    Output::finish_set(outputs, None, true)?;
    Ok([claims, readings])
}
