//! padsm's figures, as SVG, PNG or PDF. This crate knows nothing about radio: it draws the numbers that it is given.
//!
//! A figure is plain data in three levels:
//!
//! - A [`Series`] is a list of points with a name for the legend and a [`Mark`]: a line, markers, bars or
//!   the cells of a heat map.
//! - A [`Panel`] has an x and a y [`Axis`] and any number of series. An axis fits its data unless it is given a range.
//! - A [`Figure`] stacks panels, with a note under them. Its [`Size`] suits a screen or one column of a paper.
//!
//! ```
//! use padsm_plot::{Axis, Figure, Mark, Panel, Series};
//!
//! let ber = Series::new("QPSK", Mark::Curve, [(0.0, 8e-2), (4.0, 1.3e-2), (8.0, 2e-4)]);
//! let (x, y) = (Axis::linear("Eb/N0 (dB)"), Axis::log("BER"));
//! let figure = Figure::new(vec![Panel { title: "AWGN".into(), x, y, series: vec![ber] }], "Coherent detection.");
//! # #[cfg(feature = "plot")]
//! assert!(figure.render(padsm_plot::Format::Svg).starts_with(b"<svg"));
//! ```
//!
//! Jobs can build figures in any build. Only `Figure::render` needs the `plot` feature, which brings in
//! `plotters` and a font. Rendering takes four steps:
//!
//! 1. `scale` maps each axis's values to fractions from 0 to 1, and picks round ticks.
//! 2. `layout` places the panels, and `legend` finds a corner where the legend hides no data.
//! 3. `draw` turns each series into lines and shapes, which `area` clips to the axes.
//! 4. `pen` sends those to the SVG, bitmap or `pdf` back end, and `render` adds the metadata.

#[cfg(feature = "plot")]
mod area;
#[cfg(feature = "plot")]
mod draw;
#[cfg(feature = "plot")]
mod layout;
#[cfg(feature = "plot")]
mod legend;
#[cfg(feature = "plot")]
mod pdf;
#[cfg(feature = "plot")]
mod pen;
#[cfg(feature = "plot")]
mod render;
#[cfg(feature = "plot")]
mod scale;

use std::path::Path;

use padsm_common::error::{Error, Result, require};
use padsm_common::text::choices;

/// The file formats of a figure. A build without the `plot` feature has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    #[cfg(feature = "plot")]
    Svg,
    #[cfg(feature = "plot")]
    Png,
    #[cfg(feature = "plot")]
    Pdf,
}

impl Format {
    /// The format that a file's extension names.
    #[cfg(feature = "plot")]
    pub fn of(path: &Path) -> Result<Self> {
        match path.extension().and_then(|name| name.to_str()).map(str::to_ascii_lowercase).as_deref() {
            Some("svg") => Ok(Self::Svg),
            Some("png") => Ok(Self::Png),
            Some("pdf") => Ok(Self::Pdf),
            _ => {
                Err(Error::Invalid(format!("cannot plot to {path:?}; end its name with .svg, .png or .pdf")))
            }
        }
    }

    #[cfg(not(feature = "plot"))]
    pub fn of(path: &Path) -> Result<Self> {
        Err(Error::Invalid(format!("cannot plot to {path:?}; build padsm with its `plot` feature")))
    }
}

/// How a series is drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Line,
    Dashed,
    /// A marker at each point. More than a few hundred are drawn as translucent dots.
    Markers,
    /// A line with a marker at each point.
    Curve,
    /// Bars from the bottom of the panel. The bars of several series stand side by side.
    Bars,
    /// Arrows that point down from values known only as upper bounds.
    UpperBounds,
    /// The cells of a heat map.
    Cells,
    /// Small markers that stay visible on top of any colour of a heat map.
    Spots,
}

/// Points that cannot be placed (not finite, or not positive on a log axis) leave a gap.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "plot"), expect(dead_code, reason = "only the renderer reads some fields"))]
pub struct Series {
    name: String,
    mark: Mark,
    points: Vec<(f64, f64)>,
    intervals: Vec<[f64; 2]>,
    /// In a heat map, the value of each cell. `points` then holds two opposite corners per cell.
    values: Vec<f64>,
    style: Option<usize>,
}

impl Series {
    /// Creates a series. One with an empty name is left out of the legend.
    pub fn new(name: impl Into<String>, mark: Mark, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().collect();
        Self { name: name.into(), mark, points, intervals: Vec::new(), values: Vec::new(), style: None }
    }

    /// A heat map, from each cell's top left and bottom right corners and its value. `name` labels the colour bar.
    pub fn cells(name: impl Into<String>, cells: impl IntoIterator<Item = ([(f64, f64); 2], f64)>) -> Self {
        let (corners, values): (Vec<_>, _) = cells.into_iter().unzip();
        Self { values, ..Self::new(name, Mark::Cells, corners.into_flattened()) }
    }

    /// Adds an error bar, from low to high, to each point.
    pub fn with_intervals(self, intervals: impl IntoIterator<Item = [f64; 2]>) -> Self {
        Self { intervals: intervals.into_iter().collect(), ..self }
    }

    /// Chooses the colour and marker by number. The default is the series' place in its panel.
    pub fn with_style(self, style: usize) -> Self {
        Self { style: Some(style), ..self }
    }

    /// Whether this series uses `mark` and has at least one point.
    pub fn draws(&self, mark: Mark) -> bool {
        self.mark == mark && !self.points.is_empty()
    }
}

#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "plot"), expect(dead_code, reason = "only the renderer reads some fields"))]
pub struct Axis {
    label: String,
    log: bool,
    range: Option<[f64; 2]>,
    spanned: Vec<f64>,
    names: Vec<String>,
}

impl Axis {
    /// The label should give the unit, as in `Power (dBm)`.
    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), ..Self::default() }
    }

    pub fn log(label: impl Into<String>) -> Self {
        Self { log: true, ..Self::linear(label) }
    }

    /// An axis with these names at 0, 1, 2 and so on.
    pub fn named(label: impl Into<String>, names: impl IntoIterator<Item = String>) -> Self {
        let names: Vec<_> = names.into_iter().collect();
        Self { range: Some([-0.5, names.len() as f64 - 0.5]), names, ..Self::linear(label) }
    }

    /// Fixes the range, which otherwise fits the data. What lies outside is cut off.
    pub fn with_range(self, low: f64, high: f64) -> Self {
        Self { range: Some([low, high]), ..self }
    }

    /// Extends the axis range to include `values`, so that several panels can share one range.
    pub fn with_span(self, values: impl IntoIterator<Item = f64>) -> Self {
        Self { spanned: values.into_iter().collect(), ..self }
    }
}

#[derive(Clone, Debug)]
pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

/// A user's choices for the axes of every panel in a figure.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Axes {
    /// Whether the x axis is logarithmic.
    pub log_x: bool,
    /// The two ends of the x axis, in the unit of its label.
    pub x_limits: Option<[f64; 2]>,
    /// The two ends of the y axis, in the unit of its label.
    pub y_limits: Option<[f64; 2]>,
}

#[derive(Clone, Debug)]
pub struct Figure {
    /// The panels, from top to bottom.
    pub panels: Vec<Panel>,
    /// Small print under the panels. It is wrapped to fit.
    pub note: String,
    /// The settings that produced the data. They go in the file's metadata.
    pub settings: String,
    pub size: Size,
}

choices! {
    /// The size of a figure.
    pub enum Size {
        /// For a screen or a slide
        Full = "full",
        /// For one column of a paper: 3.5 inches wide with 8-point type, and no title
        Column = "column",
    }
}

impl Figure {
    pub fn new(panels: Vec<Panel>, note: impl Into<String>) -> Self {
        Self { panels, note: note.into(), settings: String::new(), size: Size::Full }
    }

    pub fn with_settings(self, settings: String) -> Self {
        Self { settings, ..self }
    }

    /// Applies a user's choices to every panel.
    pub fn with_axes(mut self, axes: Axes) -> Result<Self> {
        let is_in_db = |axis: &Axis| axis.label.contains("(dB");
        let has_other_units = self.panels.iter().any(|panel| !is_in_db(&panel.x));
        for Panel { x, y, series, .. } in &mut self.panels {
            // In a figure whose other panels are not in dB, leave a dB axis linear: it is already
            // logarithmic.
            if axes.log_x && !(is_in_db(x) && has_other_units) {
                let points = series
                    .iter()
                    .filter(|series| series.mark != Mark::Cells)
                    .flat_map(|series| &series.points);
                let values = points.map(|point| point.0).filter(|&value| value > 0.0);
                let (low, high) =
                    values.fold((f64::MAX, 0f64), |(low, high), value| (low.min(value), high.max(value)));
                require!(
                    x.names.is_empty() && high > 0.0,
                    "the axis {:?} cannot be logarithmic, since it has no positive values to draw; leave out --log-x",
                    x.label
                );
                let margin = (high / low).powf(0.03).max(1.02);
                (x.log, x.range) = (true, Some([low / margin, high * margin]));
            }
            for (axis, limits, flag) in [(x, axes.x_limits, "--xlim"), (y, axes.y_limits, "--ylim")] {
                let Some([low, high]) = limits else { continue };
                require!(
                    low < high && (high - low).is_finite(),
                    "{flag} needs two numbers, the lower one first"
                );
                require!(
                    low > 0.0 || !axis.log,
                    "the axis {:?} is logarithmic, so {flag} has to start above 0",
                    axis.label
                );
                axis.range = limits;
            }
        }
        Ok(self)
    }

    /// The number of points that a logarithmic x axis leaves out, because they are not positive.
    pub fn points_off_log_x(&self) -> usize {
        let series = self.panels.iter().filter(|panel| panel.x.log).flat_map(|panel| &panel.series);
        series.flat_map(|series| &series.points).filter(|point| point.0 <= 0.0).count()
    }

    /// Sets the size. A column has no room for titles or small print, so the note moves to the metadata.
    pub fn with_size(mut self, size: Size) -> Self {
        if size == Size::Column {
            self.panels.iter_mut().for_each(|panel| panel.title.clear());
            self.settings = format!("{} {}", std::mem::take(&mut self.note), self.settings).trim().into();
        }
        Self { size, ..self }
    }
}

#[cfg(not(feature = "plot"))]
impl Figure {
    pub fn render(&self, format: Format) -> Vec<u8> {
        match format {}
    }
}
