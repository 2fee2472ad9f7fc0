//! `padsm reproduce`: every results figure of the paper, and a verdict on each of its claims.

mod benchmarks;
mod claim;
mod costs;
mod environments;
mod lab;
mod page;
mod rician;

use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::Args;

use super::model::count;
use super::results::{Row, csv};
use crate::cli::{Global, Report, interrupt};
use crate::error::{Error, Result};
use crate::files::Output;
use crate::plot::{Figure, Format};
use crate::text::si;
use claim::{Claim, Verdict};
use lab::Lab;

/// Redo every results figure of the paper, and check its claims
#[derive(Args)]
#[command(after_help = "\
Examples:
  padsm reproduce --quick
  padsm reproduce --output paper --seed 7")]
pub struct Reproduce {
    /// The folder for the report, the plots and their data
    #[arg(long, value_name = "FOLDER", default_value = "reproduction")]
    output: PathBuf,
    /// A rough version, in seconds
    #[arg(long)]
    quick: bool,
    /// Draws the channels, the bits and the noise
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The results do not depend on it [default: one for each core]
    #[arg(long, value_name = "N", value_parser = count(1, 1024))]
    threads: Option<usize>,
}

/// One figure, with the claims that rest on it.
struct Section {
    title: &'static str,
    /// The settings, and which of them are ours because the paper gives none.
    settings: &'static str,
    figure: Figure,
    rows: Vec<Row>,
    claims: Vec<Claim>,
    /// Claims put to the test again under other readings of the paper, in groups with a heading.
    readings: Vec<(String, Vec<Claim>)>,
}

const SECTIONS: [fn(&mut Lab) -> anyhow::Result<Section>; 6] = [
    environments::compared,
    environments::along_the_canyon,
    benchmarks::coherent,
    benchmarks::space_time_code,
    rician::section,
    costs::section,
];
/// The stems of their files.
const NAMES: [&str; SECTIONS.len()] = ["environments", "canyon", "coherent", "dstbc", "theory", "complexity"];

impl Reproduce {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let (folder, page) = (&self.output, self.output.join("report.html"));
        let stop = interrupt::watch()?;
        std::fs::create_dir_all(folder).map_err(|cause| {
            Error::Invalid(format!("cannot make the folder {folder:?}: {cause}; choose another --output"))
        })?;
        let outputs = create(folder, &page)?;

        let (mut lab, started) = (Lab::new(self, global.simd, stop), Instant::now());
        let mut sections = Vec::new();
        for (index, section) in SECTIONS.iter().enumerate() {
            lab.stage = format!("figure {} of {}", index + 1, SECTIONS.len());
            sections.push(section(&mut lab)?);
        }
        drop(lab);
        let (claims, readings) = save(outputs, &sections, page::html(self, &sections))?;

        let mut report = Report::new();
        let all = || sections.iter().flat_map(|section| &section.claims);
        for claim in all() {
            let values = format!("paper: {}; ours: {}", claim.paper, claim.shown());
            report.line(claim.verdict().name(), format!("{}\n  {values}", claim.statement));
        }
        report.line("Claims", Verdict::tally(all()));
        report.line(
            "Report",
            format!("{}, made in {}", page.display(), si(started.elapsed().as_secs_f64(), "s")),
        );
        report.key("report", page.to_string_lossy());
        report.key("quick", self.quick);
        report.key("seed", self.seed);
        report.key("claims", claims);
        report.key("readings", readings);
        Ok(report)
    }
}

/// The three files of each section, the claims, the readings and the page.
fn create(folder: &Path, page: &Path) -> Result<Vec<Output>> {
    let figures = NAMES.iter().flat_map(|name| ["csv", "svg", "png"].map(|end| format!("{name}.{end}")));
    let paths = figures.chain(["claims.csv".into(), "readings.csv".into()]).map(|name| folder.join(name));
    paths.chain([page.into()]).map(|path| Output::create(&path)).collect()
}

/// Fills the files of [`create`], and returns the tables of the claims and of the readings.
fn save(mut outputs: Vec<Output>, sections: &[Section], page: String) -> Result<(Vec<Row>, Vec<Row>)> {
    let (mut contents, mut claims, mut readings) = (Vec::new(), Vec::new(), Vec::new());
    for (name, section) in NAMES.iter().zip(sections) {
        contents.push(csv(&section.rows));
        contents.extend([Format::Svg, Format::Png].map(|format| section.figure.render(format)));
        claims.extend(section.claims.iter().map(|claim| claim.row(name, None)));
        for (heading, group) in &section.readings {
            readings.extend(group.iter().map(|claim| claim.row(name, Some(heading))));
        }
    }
    contents.extend([csv(&claims), csv(&readings), page.into()]);
    outputs.iter_mut().zip(contents).try_for_each(|(output, bytes)| output.put(&bytes))?;
    Output::finish_together(outputs, None)?;
    Ok((claims, readings))
}
