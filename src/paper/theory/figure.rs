//! Plots the error bounds that `theory` computes.

use super::{TheoryPoint, TheoryResult};
use crate::paper::figures::Along;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

pub fn figure(result: &TheoryResult) -> Figure {
    let marks = [Mark::Markers, Mark::Line, Mark::Dashed, Mark::Line, Mark::Curve, Mark::Dashed];
    let mut points = result.points.clone();
    points.sort_by(|a, b| a.snr_db.total_cmp(&b.snr_db));
    let series = TheoryPoint::HEADINGS.iter().zip(marks).enumerate().filter_map(|(column, (name, mark))| {
        let values = points.iter().map(|point| Some((point.snr_db, point.columns()[column]?)));
        Some(Series::new(*name, mark, values.collect::<Option<Vec<_>>>()?))
    });
    // Set the y range from the averaged probabilities only, because the conditional one falls far faster.
    let averaged = points.iter().flat_map(|point| [Some(point.union_bound), point.pep]).flatten();
    let least = averaged.fold(0.1, f64::min).max(1e-30);
    let y = Axis::log("Error probability").with_range(10f64.powf(least.log10().floor()), 1.0);
    let panel = Panel { title: result.describe(), x: Along::Snr.axis(), y, series: series.collect() };
    Figure::new(vec![panel], "")
}
