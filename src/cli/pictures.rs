//! A picture's file, and the constellation that `link` and `rx` draw.

use std::path::Path;

use num_complex::Complex32;

use super::Report;
use crate::error::Result;
use crate::files::Output;
use crate::math::phasor;
use crate::modem::Modulation;
use crate::plot::{Axis, Figure, Format, Mark, Panel, Series};

/// It is created before the work, so that a bad name is refused at once.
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

    /// The same, with its path under another key.
    pub fn save_as(mut self, key: &str, figure: &Figure, report: &mut Report) -> Result<()> {
        self.output.put(&figure.render(self.format))?;
        let path = self.output.finish(true)?;
        report.line("Plot", format!("{path:?}"));
        report.key(key, path.to_string_lossy());
        Ok(())
    }
}

pub fn constellation(points: &[Complex32], modulation: Modulation, snr_db: f64) -> Figure {
    /// The panel's width over its height, so that circles are round.
    const ASPECT: f64 = 1.48;
    const REACH: f64 = 1.6;
    let place = |point: &Complex32| (point.re.into(), point.im.into());
    let ideal = (0..modulation.psk()).map(|phase| place(&phasor(phase as f64 / modulation.psk() as f64)));
    let panel = Panel {
        title: format!("Differential constellation: {modulation}, SNR {snr_db:.1} dB"),
        x: Axis::linear("In phase (relative to the tap's power)").with_range(-REACH * ASPECT, REACH * ASPECT),
        y: Axis::linear("Quadrature (relative to the tap's power)").with_range(-REACH, REACH),
        series: vec![
            Series::new("received", Mark::Markers, points.iter().map(place)),
            Series::new("sent", Mark::Markers, ideal),
        ],
    };
    let note = format!(
        "The latest {} inner products of a slot with the same tap's slot in the block before.",
        points.len()
    );
    Figure { panels: vec![panel], note }
}
