//! Writes the channel file that `import` and `sound` produce, and formats its table and its plot.

use std::path::PathBuf;

use serde::Serialize;

use crate::files::Output;
use crate::measurement::Paths;
use padsm_common::error::Result;
use padsm_common::math::to_db;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// Number of antennas whose columns fit side by side in a terminal.
const TABLE_ANTENNAS: usize = 2;

/// A measured channel. Each list has one entry per tap, for the first antenna. The entries of a tap with no
/// path are not finite.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MeasuredChannel {
    /// Each tap's gain at the carrier.
    pub gain_db: Vec<f64>,
    /// Each tap's phase at the carrier.
    pub phase_deg: Vec<f64>,
    /// The delay of each tap's strongest path.
    pub delay_ns: Vec<f64>,
    /// The number of receive antennas.
    pub nr: usize,
    /// The channel file, if one was written.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "crate::files::lossy_option")]
    pub output: Option<PathBuf>,
    #[serde(skip)]
    pub(crate) paths: Paths,
}

/// A link's gain in dB, its phase in degrees and its delay in nanoseconds.
fn values(paths: &Paths, tap: usize, antenna: usize) -> [f64; 3] {
    let gain = paths.gain(tap, antenna);
    paths.strongest_delay(tap, antenna).map_or([f64::NEG_INFINITY, f64::NAN, f64::NAN], |delay| {
        [to_db(gain.norm_sqr()), gain.arg().to_degrees(), 1e9 * delay]
    })
}

impl MeasuredChannel {
    /// Writes the paths to `output`, if there is one.
    pub(super) fn save(paths: Paths, output: Option<Output>) -> Result<Self> {
        let write = |mut output: Output| {
            output.put(crate::measurement::channel_csv(&paths).as_bytes()).and_then(|()| output.finish(true))
        };
        let [gain_db, phase_deg, delay_ns] =
            [0, 1, 2].map(|value| (0..paths.taps()).map(|tap| values(&paths, tap, 0)[value]).collect());
        let output = output.map(write).transpose()?;
        Ok(Self { gain_db, phase_deg, delay_ns, nr: paths.antennas(), output, paths })
    }

    /// Formats a text table of gain, phase and delay with one row per tap. `remark` supplies the text at the
    /// end of each row.
    pub(crate) fn table(&self, remark: impl Fn(usize) -> String) -> String {
        let mut text = String::new();
        for antennas in Vec::from_iter(0..self.nr).chunks(TABLE_ANTENNAS) {
            let mut row = |first: &str, cells: &dyn Fn(usize) -> String, last: &str| {
                text +=
                    &format!("{first:>3}{}  {last}\n", String::from_iter(antennas.iter().map(|&n| cells(n))));
            };
            row("", &|antenna| format!("{:>24}", format!("antenna {antenna}")), "");
            row("tap", &|_| format!("{:>9}{:>7}{:>8}", "dB", "deg", "ns"), "");
            for tap in 0..self.paths.taps() {
                let cells = |antenna| match values(&self.paths, tap, antenna) {
                    [gain, phase, delay] if delay.is_finite() => {
                        format!("{gain:>9.2} {phase:>6.1} {delay:>7.1}")
                    }
                    _ => format!("{:>24}", "no path"),
                };
                row(&tap.to_string(), &cells, &remark(tap));
            }
        }
        text
    }

    /// Plots gain, phase and delay against the tap number.
    pub(crate) fn figure(&self, note: String) -> Figure {
        let taps = self.paths.taps();
        let panel = |value: usize, title: &str, y: Axis| {
            let series = |antenna| {
                let points = (0..taps).map(|tap| (tap as f64, values(&self.paths, tap, antenna)[value]));
                let name = if value == 0 { format!("antenna {antenna}") } else { String::new() };
                Series::new(name, if value == 0 { Mark::Curve } else { Mark::Markers }, points)
            };
            let x = Axis::named("Tap", (0..taps).map(|tap| tap.to_string()));
            Panel { title: title.into(), x, y, series: (0..self.nr).map(series).collect() }
        };
        let panels = vec![
            panel(0, "Gain at the carrier", Axis::linear("Gain (dB)")),
            panel(1, "Phase at the carrier", Axis::linear("Phase (degrees)").with_range(-190.0, 190.0)),
            panel(2, "Delay of the strongest path", Axis::linear("Delay (ns)")),
        ];
        Figure::new(panels, note)
    }
}
