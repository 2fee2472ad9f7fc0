//! Plots the RSSI of a run of sweeps, by tap and over time.

use super::Method;
use padsm_phy::selection::Survey;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// The most sweeps kept for the plot. When there are more, every second one is dropped.
const KEPT: usize = 1000;

/// Builds a panel of RSSI against tap number, for a waveguide with `taps` taps.
pub fn rssi_by_tap(taps: usize, unit: &str, series: Vec<Series>) -> Panel {
    let x = Axis::linear("Tap").with_range(-0.5, taps as f64 - 0.5);
    Panel { title: "RSSI by tap".into(), x, y: Axis::linear(format!("RSSI ({unit})")), series }
}

/// The time and the per-tap RSSI of evenly spaced sweeps, kept for the plot.
#[derive(Default)]
pub struct History {
    sweeps: Vec<(f64, Vec<f64>)>,
    seen: u64,
    halvings: u32,
}

impl History {
    pub fn add(&mut self, method: &Method, survey: &Survey) {
        if self.seen.is_multiple_of(1 << self.halvings) {
            self.sweeps.push((
                method.time(survey),
                survey.taps.iter().map(|tap| method.level(tap.rssi_db)).collect(),
            ));
        }
        self.seen += 1;
        if self.sweeps.len() > KEPT {
            self.sweeps = std::mem::take(&mut self.sweeps).into_iter().step_by(2).collect();
            self.halvings += 1;
        }
    }

    pub fn figure(&self, method: &Method, latest: &Survey, chosen: &[usize]) -> Figure {
        let taps = |name: &str, wanted: bool| {
            let members = || latest.taps.iter().enumerate().filter(|(tap, _)| chosen.contains(tap) == wanted);
            let spread = |level: f64, spread: Option<f64>| {
                [-1.0, 1.0].map(|side| level + side * spread.unwrap_or(0.0))
            };
            Series::new(
                name,
                Mark::Markers,
                members().map(|(tap, level)| (tap as f64, method.level(level.rssi_db))),
            )
            .with_intervals(members().map(|(_, level)| spread(method.level(level.rssi_db), level.spread_db)))
        };
        let ends = [-0.5, latest.taps.len() as f64 - 0.5];
        let floor = |floor| Series::new("noise floor", Mark::Dashed, ends.map(|tap| (tap, floor)));
        let levels = [taps("other taps", false), taps("chosen", true)];
        let series = levels.into_iter().chain(method.floor(latest).map(floor)).collect();
        let mut panels = vec![rssi_by_tap(latest.taps.len(), method.unit(), series)];
        if self.sweeps.len() > 1 {
            let course = |tap: &usize| {
                let points =
                    self.sweeps.iter().filter_map(|(time, levels)| Some((*time, *levels.get(*tap)?)));
                Series::new(
                    format!("tap {tap}"),
                    if self.sweeps.len() <= 50 { Mark::Curve } else { Mark::Line },
                    points,
                )
            };
            let series = chosen.iter().map(course).collect();
            panels.push(Panel {
                title: "The chosen taps over time".into(),
                x: Axis::linear("Time (s)"),
                y: Axis::linear(format!("RSSI ({})", method.unit())),
                series,
            });
        }
        let (estimator, dwell) = (method.quantity(), method.plan.dwell);
        let note = format!(
            "{}. RSSI is {estimator} over {dwell} slots. Bars: one standard deviation of the repeated measurements.",
            method.source
        );
        Figure::new(panels, note)
    }
}
