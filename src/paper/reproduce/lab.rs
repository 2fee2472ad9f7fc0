//! Runs the curves of the paper's figures, with full or quick statistical effort.

use std::collections::HashMap;

use super::Reproduce;
use super::claim::Estimate;
use crate::flowgraph::Flowgraph;
use crate::jobs::{self, Control, CurvePoint};
use crate::paper::figures::{Along, ber_series};
use crate::paper::point::Point;
use crate::paper::{Channel, Redraw, Simulation, flowgraph};
use crate::results::{Results, Row};
use padsm_analysis::simulation::{Counts, simulate};
use padsm_common::error::{Error, Result};
use padsm_plot::{Axis, Mark, Panel, Series};

/// A change to the base simulation that gives one curve, or one alternative interpretation of the paper.
pub type Change = fn(Simulation) -> Result<Simulation>;

/// `start` to `stop`, in steps of `step`.
pub fn steps(start: f64, step: f64, stop: f64) -> Vec<f64> {
    (0..).map(|index| start + f64::from(index) * step).take_while(|&value| value <= stop).collect()
}

pub struct Lab<'a, 'b> {
    job: &'a Reproduce,
    control: &'a mut Control<'b>,
    /// A cache of simulated points, keyed by their settings and coordinates. The figures and the alternative
    /// interpretations share many points.
    known: HashMap<String, Counts>,
    pub stage: String,
}

pub struct Curve {
    pub name: String,
    pub points: Vec<Point>,
    along: Along,
    results: Results,
}

impl<'a, 'b> Lab<'a, 'b> {
    pub fn new(job: &'a Reproduce, control: &'a mut Control<'b>) -> Self {
        Self { job, control, known: HashMap::new(), stage: String::new() }
    }

    /// Picks the first value in a full run, and the second value in a quick run.
    pub fn effort<T>(&self, full: T, quick: T) -> T {
        if self.job.quick { quick } else { full }
    }

    /// Returns the lowest BER down to which the figures' curves are simulated.
    pub fn floor(&self) -> f64 {
        self.effort(1e-5, 1e-4)
    }

    pub fn seed(&self) -> u64 {
        self.job.seed
    }

    /// Returns a simulation with enough trials for a curve in a figure.
    pub fn for_figure(&self, environment: &str, channel: Channel) -> Result<Simulation> {
        let keys = [format!("channel.environment={environment}"), format!("channel.seed={}", self.job.seed)];
        let mut flowgraph = flowgraph(&[&keys[0], &keys[1]])?;
        flowgraph.backend = self.job.backend;
        let (max_errors, max_trials) = self.effort((50_000, 10_000_000), (10_000, 300_000));
        // Let 32 trials share each draw of shadowing and taps, because one sweep of 100 taps costs as much as
        // 100 trials.
        let (trials_per_draw, threads) = (Redraw::Every(32), self.job.threads);
        Ok(Simulation {
            max_errors,
            max_trials,
            trials_per_draw,
            threads,
            ..Simulation::new(flowgraph, channel)
        })
    }

    /// Returns a simulation with fewer trials, for the many alternative interpretations of the paper.
    pub fn for_reading(&self, environment: &str, channel: Channel) -> Result<Simulation> {
        let (max_errors, max_trials) = self.effort((20_000, 1_000_000), (2000, 50_000));
        Ok(Simulation { max_errors, max_trials, ..self.for_figure(environment, channel)? })
    }

    /// The SNR or the power at which a curve crosses `ber`.
    pub fn crossing(&mut self, ber: f64, simulation: &Simulation) -> Result<Estimate> {
        Ok(self.curve("other readings", ber, simulation)?.crossing(ber))
    }

    /// Simulates a curve, stopping after the first point whose BER is below `floor`.
    pub fn curve(&mut self, name: &str, floor: f64, simulation: &Simulation) -> Result<Curve> {
        let along = match simulation.channel {
            Channel::Rician(_) => Along::Snr,
            Channel::Environment(_) if simulation.ue_x.is_empty() => Along::Power,
            Channel::Environment(_) => Along::Position,
        };
        let (study, cancel) = (simulation.study()?, self.control.cancel.clone());
        let results = Results { settings: study.settings.clone(), points: Vec::new() };
        let mut curve = Curve { name: name.into(), points: Vec::new(), along, results };
        for (place, experiment) in &study.points {
            let key = format!("{:?}{place:?}", study.settings);
            let show = |_: &Counts| self.control.status(0, None, || format!("{}: {name}", self.stage));
            let known = self.known.get(&key).copied();
            let counts = known.or_else(|| simulate(experiment, study.stop_rule, cancel.flag(), show));
            let counts = counts.ok_or_else(interrupted)?;
            self.known.insert(key, counts);
            let point = Point::new(*place, counts);
            curve.results.add(&point);
            curve.points.push(point);
            if point.ber_high < floor || (point.upper_bound && floor > 0.0) {
                break;
            }
        }
        Ok(curve)
    }

    /// A curve of the sample-level link in the built-in office, with these `keys` on top. Its rows are appended to `rows`.
    pub fn link_curve(
        &mut self,
        name: &str,
        keys: &[&str],
        vary: &str,
        rows: &mut Vec<Row>,
    ) -> Result<Vec<CurvePoint>> {
        let seed = format!("channel.seed={}", self.job.seed);
        let mut flowgraph = Flowgraph::shipped("office")?.with(&[keys, &[&seed]].concat())?;
        flowgraph.backend = self.job.backend;
        let (seeds, max_frames) = self.effort((150, 300), (12, 12));
        let job =
            jobs::Curve { seeds, max_frames, threads: self.job.threads, ..jobs::Curve::new(flowgraph, vary) };
        self.control.status(0, None, || format!("{}: {name}", self.stage));
        let result = job.run(&mut Control::new().with_cancel(self.control.cancel.clone()))?;
        if result.interrupted {
            return Err(interrupted());
        }
        let mut results = Results { settings: result.settings, points: Vec::new() };
        result.points.iter().for_each(|point| results.add(point));
        rows.extend(labelled(name, &results));
        Ok(result.points)
    }
}

fn interrupted() -> Error {
    Error::Unfinished("interrupted; nothing was written".into())
}

/// The rows of `results`, each led by the name of its curve.
fn labelled(name: &str, results: &Results) -> impl Iterator<Item = Row> {
    let label = ("curve".to_owned(), name.into());
    results.rows().map(move |row| [label.clone()].into_iter().chain(row).collect())
}

impl Curve {
    /// The SNR or the power at which the error rate first falls below `ber`.
    pub fn crossing(&self, ber: f64) -> Estimate {
        let through = |rate: fn(&Point) -> f64| {
            crossing(self.points.iter().map(|point| (point.place.along(self.along), rate(point))), ber)
        };
        let high = through(|point| point.ber_high);
        Estimate {
            value: through(|point| point.ber),
            low: through(|point| point.ber_low),
            high: if high.is_nan() { f64::INFINITY } else { high },
        }
    }

    pub fn at(&self, x: f64) -> Estimate {
        let point = self.points.iter().find(|point| point.place.along(self.along) == x);
        point.map_or(Estimate::exact(f64::NAN), Estimate::ber)
    }

    pub fn series(&self, mark: Mark, style: usize) -> [Series; 2] {
        ber_series(&self.name, mark, style, self.along, &self.points)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        labelled(&self.name, &self.results)
    }
}

/// Returns the x at which the curve through `points`, interpolated on a log scale, first falls below `level`.
/// NaN if it never does.
pub fn crossing(points: impl Iterator<Item = (f64, f64)> + Clone, level: f64) -> f64 {
    let step = points.clone().zip(points.skip(1)).find(|(above, below)| above.1 >= level && below.1 < level);
    step.map_or(f64::NAN, |((x, y), (next_x, next_y))| {
        x + (next_x - x) * (y / level).ln() / (y / next_y).ln()
    })
}

pub fn panel(title: &str, along: Along, series: impl IntoIterator<Item = Series>) -> Panel {
    let (x, y) = (along.axis(), Axis::log("Bit error rate"));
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
