//! The `plot` job: draws saved results, sweep files and frame logs.

mod frame_log;
mod heat_map;

use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Control;
use super::sweep::rssi_by_tap;
use crate::files::{Guard, Output};
use crate::measurement::Places;
use crate::results::{self, Measure, Saved};
use crate::text::list;
use padsm_common::error::{Error, Result, require};
use padsm_plot::{Axes, Figure, Format, Mark, Panel, Series, Size};

const MOST_FILES: usize = 32;
/// The longest title or label, in characters.
const LONGEST_TEXT: usize = 500;

/// Draws results of [`Curve`](super::Curve), [`Simulation`](crate::paper::Simulation) and
/// [`Theory`](crate::paper::Theory) together, a sweep's RSSI by tap, surveys as heat maps, or frame logs, as `padsm plot` does. It needs the
/// crate's `plot` feature.
///
/// ```no_run
/// # use padsm::jobs::{Control, Plot, Size};
/// let mut plot = Plot::new(["bench.json", "theory.json"], "figure.svg");
/// (plot.labels, plot.size) = (vec!["Prototype".into(), "Union bound".into()], Size::Column);
/// plot.run(&mut Control::new())?;
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plot {
    /// The result files, sweep files, surveys or frame logs to draw: up to 32.
    pub files: Vec<PathBuf>,
    /// The legend label of each file, in the same order. Files without a label are named after their file
    /// name.
    pub labels: Vec<String>,
    /// The quantity to plot from result files. The default is the raw BER.
    pub measure: Measure,
    /// Whether each curve's symbol-level model is drawn beside it. On by default.
    pub models: bool,
    /// The figure's title. There is none by default.
    pub title: Option<String>,
    /// The figure's size. The default is [`Size::Full`].
    pub size: Size,
    /// The axis options: a logarithmic x axis, and limits. By default each axis fits its data.
    pub axes: Axes,
    /// The picture: `.svg`, `.png` or `.pdf`.
    pub output: PathBuf,
}

/// The result of a [`Plot`] job.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlotResult {
    /// The picture file that was written.
    #[serde(serialize_with = "crate::files::lossy")]
    pub plot: PathBuf,
    /// The label of each file.
    pub labels: Vec<String>,
}

impl Plot {
    /// Creates a job that draws `files` into the picture `output`.
    pub fn new(files: impl IntoIterator<Item = impl Into<PathBuf>>, output: impl Into<PathBuf>) -> Self {
        let (files, output) = (files.into_iter().map(Into::into).collect(), output.into());
        Self {
            files,
            labels: Vec::new(),
            measure: Measure::Ber,
            models: true,
            title: None,
            size: Size::Full,
            axes: Axes::default(),
            output,
        }
    }

    /// Reads the files and draws them. It is quick, so it reports no progress and cannot be cancelled.
    ///
    /// # Errors
    /// If a file cannot be read or lacks the quantity to be plotted, or the picture cannot be written.
    pub fn run(&self, _control: &mut Control) -> Result<PlotResult, Error> {
        let (_guard, count) =
            (Guard::enter(self.files.iter().filter(|path| path.exists()))?, self.files.len());
        require!(
            (1..=MOST_FILES).contains(&count),
            "there are {count} files to plot; give 1 to {MOST_FILES}"
        );
        require!(
            self.labels.len() <= count,
            "there are more labels than files; give one --label for each file"
        );
        let (format, mut output) = (Format::of(&self.output)?, Output::create(&self.output)?);
        let named = self.files[self.labels.len()..].iter().map(|path| self.name(path));
        let labels = Vec::from_iter(self.labels.iter().cloned().chain(named));
        labels.iter().try_for_each(|label| check_text(label))?;

        let (mut saved, mut surveys, mut logs) = (Vec::new(), Vec::new(), Vec::new());
        let title = |label| if self.labels.is_empty() && count == 1 { "" } else { label };
        for (path, label) in self.files.iter().zip(&labels) {
            if let Some(log) = frame_log::FrameLog::read(path)? {
                logs.extend(log.panels(title(label)));
                continue;
            }
            match Places::read(path)? {
                Some(places) => surveys.push((places, label)),
                None => saved.push((Saved::read(path)?, &**label)),
            }
        }
        let saved = Vec::from_iter(saved.iter().map(|(saved, label)| (saved, *label)));
        let mut figure = results::figure(&saved, self.measure, self.models)?;
        figure.panels.extend(logs);
        for (places, label) in surveys {
            let panel = if places.is_survey { heat_map::panel } else { sweep_panel };
            figure.panels.push(panel(&places, title(label)));
            figure.settings += &format!(" {label}: {}.", places.source);
        }
        output.put(&styled(figure, self.size, self.axes, self.title.as_deref())?.render(format))?;
        Ok(PlotResult { plot: output.finish(true)?, labels })
    }

    /// Returns a file's default legend label: its name without the extension, plus as much of its path as
    /// tells it from other files with that name.
    fn name(&self, path: &Path) -> String {
        let namesakes =
            Vec::from_iter(self.files.iter().filter(|other| other.file_stem() == path.file_stem()));
        let is_shared = |folder: &&Path| namesakes.iter().all(|other| other.starts_with(folder));
        let rest = path.ancestors().skip(1).find(is_shared).and_then(|folder| path.strip_prefix(folder).ok());
        let stem = path.file_stem().filter(|_| namesakes.len() == 1);
        stem.unwrap_or(rest.unwrap_or(path).as_os_str()).to_string_lossy().into()
    }
}

/// Builds the panel of a sweep file without positions. `name` distinguishes it from other files in the figure.
fn sweep_panel(sweep: &Places, name: &str) -> Panel {
    let taps = Vec::from_iter(sweep.readings.values().flatten());
    let levels = taps.iter().enumerate().filter_map(|(tap, reading)| Some((tap as f64, reading.level_db()?)));
    let sweeps = taps.iter().map(|reading| reading.count).max().unwrap_or(0);
    let mean = (sweeps > 1).then(|| format!("mean of {sweeps} sweeps"));
    let legend = list([name.to_owned()].into_iter().filter(|name| !name.is_empty()).chain(mean));
    let unit = if sweep.unit.is_empty() { "dB" } else { &sweep.unit };
    rssi_by_tap(taps.len(), unit, vec![Series::new(legend, Mark::Markers, levels)])
}

fn check_text(text: &str) -> Result<()> {
    require!(
        text.chars().count() <= LONGEST_TEXT,
        "a label or title is over {LONGEST_TEXT} characters; shorten it"
    );
    Ok(())
}

/// Applies the user's size and axes, and puts the user's title on the first panel.
pub(crate) fn styled(figure: Figure, size: Size, axes: Axes, title: Option<&str>) -> Result<Figure> {
    let mut figure = figure.with_size(size).with_axes(axes)?;
    if figure.points_off_log_x() > 0 {
        log::warn!("a logarithmic x axis leaves out the points at 0 and below; drop --log-x to see them");
    }
    if let Some((panel, title)) = figure.panels.first_mut().zip(title) {
        check_text(title)?;
        panel.title = title.into();
    }
    Ok(figure)
}
