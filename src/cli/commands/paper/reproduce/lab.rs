//! Runs the curves of the figures, each from the arguments that `padsm ber` would take.

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result};

use super::Reproduce;
use super::claim::Estimate;
use crate::analysis::simulation::{Counts, simulate};
use crate::cli::commands::paper::results::{Results, Row, ber_series, measured};
use crate::cli::commands::paper::study::Study;
use crate::cli::progress::Progress;
use crate::plot::{Axis, Mark, Panel, Series};
use crate::simd::Backend;

/// One sweep of a hundred taps costs as much as a hundred trials, so trials share their draws.
pub const SHARED_DRAWS: &str = "--trials-per-draw 32";

pub struct Lab<'a> {
    command: &'a Reproduce,
    backend: Backend,
    stop: &'a AtomicBool,
    progress: Progress,
    /// The points so far, by their settings and place. Figures and readings have many in common.
    known: HashMap<String, Counts>,
    pub stage: String,
}

pub struct Curve {
    pub name: String,
    pub points: Vec<(f64, Counts)>,
    results: Results,
}

impl<'a> Lab<'a> {
    pub fn new(command: &'a Reproduce, backend: Backend, stop: &'a AtomicBool) -> Self {
        Self {
            command,
            backend,
            stop,
            progress: Progress::new(None),
            known: HashMap::new(),
            stage: String::new(),
        }
    }

    /// The first for the full run, the second for the quick one.
    pub fn effort<T>(&self, full: T, quick: T) -> T {
        if self.command.quick { quick } else { full }
    }

    /// The lowest rate that the figures follow their curves down to.
    pub fn floor(&self) -> f64 {
        self.effort(1e-5, 1e-4)
    }

    /// A curve of a figure, over the key `along`. It ends at the first point that is below `floor`.
    pub fn curve(&mut self, name: &str, along: &str, floor: f64, arguments: &str) -> Result<Curve> {
        let effort = self.effort("--errors 50000 --trials 1e7", "--errors 10000 --trials 3e5");
        self.run(name, along, floor, &format!("{effort} {arguments}"))
    }

    /// Where a curve crosses `ber`, for one of the many readings. It takes less effort.
    pub fn crossing(&mut self, along: &str, ber: f64, arguments: &str) -> Result<Estimate> {
        let effort = self.effort("--errors 20000 --trials 1e6", "--errors 2000 --trials 5e4");
        Ok(self.run("other readings", along, ber, &format!("{effort} {arguments}"))?.crossing(ber))
    }

    pub fn seed(&self) -> u64 {
        self.command.seed
    }

    /// Of two like flags, the later one counts.
    fn run(&mut self, name: &str, along: &str, floor: f64, arguments: &str) -> Result<Curve> {
        let arguments = format!("--seed {} {arguments}", self.command.seed);
        let mut study = Study::parse(arguments.split_whitespace().map(String::from), self.backend)?;
        study.budget.threads = self.command.threads.unwrap_or(study.budget.threads);
        let results = Results { settings: study.settings.clone(), points: Vec::new() };
        let mut curve = Curve { name: name.into(), points: Vec::new(), results };
        for point in &study.points {
            let key = format!("{:?}{:?}", study.settings, point.place);
            let show = |_: &Counts| self.progress.update(0, || format!("{}: {name}", self.stage));
            let known = self.known.get(&key).copied();
            let counts = known.or_else(|| simulate(&point.experiment, study.budget, self.stop, show));
            let counts = counts.context("interrupted; nothing was written")?;
            self.known.insert(key, counts);
            curve.points.extend(point.place[along].as_f64().map(|x| (x, counts)));
            curve.results.points.push(measured(&point.place, &counts));
            if counts.interval()[1] < floor || (counts.bit_errors == 0 && floor > 0.0) {
                break;
            }
        }
        Ok(curve)
    }
}

impl Curve {
    /// Where the rate first falls below `ber`.
    pub fn crossing(&self, ber: f64) -> Estimate {
        let through = |rate: fn(&Counts) -> f64| {
            crossing(self.points.iter().map(|(x, counts)| (*x, rate(counts))), ber)
        };
        let high = through(|counts| counts.interval()[1]);
        Estimate {
            value: through(Counts::ber),
            low: through(|counts| counts.interval()[0]),
            high: if high.is_nan() { f64::INFINITY } else { high },
        }
    }

    pub fn at(&self, x: f64) -> Estimate {
        let point = self.points.iter().find(|point| point.0 == x);
        point.map_or(Estimate::exact(f64::NAN), |(_, counts)| Estimate::ber(counts))
    }

    pub fn series(&self, mark: Mark, style: usize) -> [Series; 2] {
        ber_series(&self.name, mark, style, &self.points)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let label = ("curve".to_owned(), self.name.clone().into());
        self.results.rows().map(move |row| [label.clone()].into_iter().chain(row).collect())
    }
}

/// Where straight lines between the points, on a log scale, first fall below `level`.
pub fn crossing(points: impl Iterator<Item = (f64, f64)> + Clone, level: f64) -> f64 {
    let step = points.clone().zip(points.skip(1)).find(|(above, below)| above.1 >= level && below.1 < level);
    step.map_or(f64::NAN, |((x, y), (next_x, next_y))| {
        x + (next_x - x) * (y / level).ln() / (y / next_y).ln()
    })
}

pub fn panel(title: &str, along: &str, series: impl IntoIterator<Item = Series>) -> Panel {
    let (x, y) = (crate::cli::commands::paper::ber::axis(along), Axis::log("Bit error rate"));
    Panel { title: title.into(), x, y, series: series.into_iter().collect() }
}

/// A line with markers for each curve.
pub fn lines(curves: &[Curve]) -> impl Iterator<Item = Series> {
    curves.iter().enumerate().flat_map(|(style, curve)| curve.series(Mark::Curve, style))
}

pub fn rows<'a>(curves: impl IntoIterator<Item = &'a Curve>) -> Vec<Row> {
    curves.into_iter().flat_map(Curve::rows).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crossing_lies_on_the_line_between_two_points() {
        let points = [(0.0, 0.3), (5.0, 1e-2), (15.0, 1e-4)].into_iter();
        assert!((crossing(points.clone(), 1e-3) - 10.0).abs() < 1e-9);
        assert!(crossing(points.clone(), 1e-5).is_nan() && crossing(points, 0.4).is_nan());
    }
}
