//! The plot area of a panel. A *share* is a coordinate from 0 to 1 along one axis; a *place* is in pixels.

use super::pen::Place;
use super::scale::Scale;
use super::{Axis, Mark, Panel, Series};

pub struct Area<'a> {
    pub panel: &'a Panel,
    pub left: f64,
    pub top: f64,
    pub width: f64,
    pub height: f64,
    pub x: Scale,
    pub y: Scale,
    /// The name and the scale of a heat map's values.
    pub shades: Option<(&'a str, Scale)>,
    /// The distance between neighbouring groups of bars, in the units of x.
    pub pitch: f64,
}

impl<'a> Area<'a> {
    /// Fits the scales to the panel's data. The layout sets the position and the width afterwards.
    pub fn new(panel: &'a Panel, height: f64) -> Self {
        let bars = || panel.series.iter().filter(|series| series.mark == Mark::Bars);
        let gaps =
            bars().flat_map(|series| series.points.windows(2)).map(|pair| (pair[1].0 - pair[0].0).abs());
        let pitch = gaps.filter(|&gap| gap > 0.0).reduce(f64::min).unwrap_or(1.0);
        let edges =
            bars().flat_map(|series| &series.points).flat_map(|(x, _)| [x - pitch / 2.0, x + pitch / 2.0]);
        let points = || panel.series.iter().flat_map(|series| &series.points);
        let x = Scale::new(&panel.x, points().map(|point| point.0).chain(edges));
        let tops = panel.series.iter().flat_map(|series| &series.intervals).map(|interval| interval[1]);
        // Include 0 in the y range if there are bars with positive values.
        let base = bars().flat_map(|series| &series.points).filter(|point| point.1 > 0.0).map(|_| 0.0);
        let y = Scale::new(&panel.y, points().map(|point| point.1).chain(tops).chain(base));
        let map = panel.series.iter().find(|series| series.mark == Mark::Cells);
        let shades = map.map(|map| (&*map.name, Scale::new(&Axis::default(), map.values.iter().copied())));
        Self { panel, left: 0.0, top: 0.0, width: 0.0, height, x, y, shades, pitch }
    }

    pub fn place(&self, (x, y): Place) -> Place {
        (self.left + x * self.width, self.top + (1.0 - y) * self.height)
    }

    pub fn shares(&self, &(x, y): &(f64, f64)) -> Option<Place> {
        self.x.share(x).zip(self.y.share(y))
    }

    /// Returns the pixel positions of the series' points that lie within the axes.
    pub fn points(&self, series: &Series) -> impl Iterator<Item = Place> {
        let inside = |&(x, y): &Place| [x, y].iter().all(|share| (-1e-9..=1.0 + 1e-9).contains(share));
        series
            .points
            .iter()
            .filter_map(|point| self.shares(point))
            .filter(inside)
            .map(|point| self.place(point))
    }

    /// The segments of a series' line, clipped to the axes.
    pub fn lines(&self, series: &Series) -> impl Iterator<Item = [Place; 2]> {
        let has_line = matches!(series.mark, Mark::Line | Mark::Dashed | Mark::Curve);
        let pairs = series.points.windows(2).filter(move |_| has_line);
        pairs.filter_map(|pair| self.clipped(self.shares(&pair[0])?, self.shares(&pair[1])?))
    }

    pub fn error_bars(&self, series: &Series) -> impl Iterator<Item = [Place; 2]> {
        series.points.iter().zip(&series.intervals).filter_map(|(&(x, _), &[low, high])| {
            let top = self.shares(&(x, high))?;
            self.clipped((top.0, self.y.share(low).unwrap_or(0.0)), top)
        })
    }

    /// The part of a segment that lies within the axes.
    fn clipped(&self, from: Place, to: Place) -> Option<[Place; 2]> {
        clip(from, to).map(|ends| ends.map(|end| self.place(end)))
    }
}

pub fn mix(from: Place, to: Place, share: f64) -> Place {
    (from.0 + share * (to.0 - from.0), from.1 + share * (to.1 - from.1))
}

/// The part of a line that lies in the unit square.
pub fn clip(from: Place, to: Place) -> Option<[Place; 2]> {
    let (mut enter, mut leave) = (0f64, 1f64);
    for (start, end) in [(from.0, to.0), (from.1, to.1)] {
        if start != end {
            let (a, b) = (-start / (end - start), (1.0 - start) / (end - start));
            (enter, leave) = (enter.max(a.min(b)), leave.min(a.max(b)));
        } else if !(0.0..=1.0).contains(&start) {
            return None;
        }
    }
    (enter <= leave).then(|| [mix(from, to, enter), mix(from, to, leave)])
}
