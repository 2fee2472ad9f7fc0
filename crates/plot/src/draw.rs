//! The drawing of a panel.

use std::f64::consts::TAU;

use plotters::prelude::{Color, DrawingBackend, RGBColor, ViridisRGB, WHITE};
use plotters::style::text_anchor::HPos;

use super::area::{Area, mix};
use super::pen::{Pen, Place, TEXT, text_width};
use super::scale::Scale;
use super::{Mark, Series};

/// Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ too, for print.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x22, 0x22, 0x22),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
];
/// Each marker as a regular polygon: its number of corners, the angle of the first in turns, and its radius.
const SHAPES: [(u32, f64, f64); 6] =
    [(16, 0.0, 3.8), (4, 0.125, 4.8), (3, 0.75, 5.4), (4, 0.0, 5.0), (3, 0.0, 5.4), (5, 0.75, 4.4)];
const MOST_MARKERS: usize = 300;

const AXES: RGBColor = RGBColor(0x55, 0x55, 0x55);
/// Number of colour steps in a heat map's colour bar.
const SHADES: u32 = 64;

pub struct Canvas<'a, B: DrawingBackend> {
    pub pen: &'a Pen<B>,
    pub area: &'a Area<'a>,
}

impl<B: DrawingBackend> Canvas<'_, B> {
    pub fn draw(&self) {
        let Self { pen, area } = *self;
        self.grid();
        for (index, series) in area.panel.series.iter().enumerate() {
            let (style, mut travelled) = (series.style.unwrap_or(index), 0.0);
            area.lines(series)
                .for_each(|[from, to]| self.stroke(series.mark, from, to, style, &mut travelled));
            match (series.mark, &area.shades) {
                (Mark::Bars, _) => self.bars(index, style),
                (Mark::Cells, Some((name, scale))) => self.cells(series, name, scale),
                _ => {}
            }
            for [bottom, top] in area.error_bars(series) {
                pen.line(bottom, top, 1.0, colour(style));
                for (x, y) in [bottom, top] {
                    pen.line((x - 3.0, y), (x + 3.0, y), 1.0, colour(style));
                }
            }
            let crowded = series.points.len() > MOST_MARKERS;
            area.points(series).for_each(|point| self.marker(series.mark, point, style, crowded));
        }
        pen.frame(area.place((0.0, 1.0)), area.place((1.0, 0.0)), 1.0, AXES);
    }

    fn grid(&self) {
        let Self { pen, area } = *self;
        let Area { panel, left, top, width, height, .. } = *area;
        let line = |from, to, label: &str| {
            let shade =
                if label.is_empty() { RGBColor(0xee, 0xee, 0xee) } else { RGBColor(0xd0, 0xd0, 0xd0) };
            if area.shades.is_none() {
                pen.line(area.place(from), area.place(to), 0.75, shade);
            }
        };
        area.y.ticks.iter().for_each(|&(y, ref label)| line((0.0, y), (1.0, y), label));
        for (x, label) in area.x.ticks.iter().filter(|_| panel.x.names.is_empty()) {
            line((*x, 0.0), (*x, 1.0), label);
        }
        for (y, label) in area.y.labels(height, |_| TEXT + 2.0) {
            pen.text(label, (left - 6.0, area.place((0.0, y)).1), TEXT, HPos::Right);
        }
        for (x, label) in area.x.labels(width, |label| text_width(label, TEXT) + 8.0) {
            pen.text(label, (area.place((x, 0.0)).0, top + height + 13.0), TEXT, HPos::Center);
        }
        pen.text(&panel.x.label, (left + width / 2.0, top + height + 33.0), TEXT, HPos::Center);
        pen.upright_text(&panel.y.label, (if left < 72.0 { 10.0 } else { 16.0 }, top + height / 2.0), TEXT);
    }

    /// A heat map, and its colour bar.
    fn cells(&self, series: &Series, name: &str, scale: &Scale) {
        let Self { pen, area } = *self;
        for (corners, &value) in series.points.chunks_exact(2).zip(&series.values) {
            if let (Some(from), Some(to), Some(share)) =
                (area.shares(&corners[0]), area.shares(&corners[1]), scale.share(value))
            {
                let [from, to] = [from, to].map(|(x, y)| area.place((x.clamp(0.0, 1.0), y.clamp(0.0, 1.0))));
                if from.0 != to.0 && from.1 != to.1 {
                    // Extend each cell by a pixel under the cells drawn after it, or anti-aliasing would
                    // leave light seams.
                    let (top, right) =
                        ((from.1 - 1.0).max(area.top), (to.0 + 1.0).min(area.left + area.width));
                    pen.rectangle((from.0, top), (right, to.1), ViridisRGB::get_color(share));
                }
            }
        }
        let (left, y) = (area.left + area.width + 6.0, |share: f64| area.place((1.0, share)).1);
        for [low, high] in
            (0..SHADES).map(|step| [step, step + 1].map(|edge| f64::from(edge) / f64::from(SHADES)))
        {
            pen.rectangle(
                (left, (y(high) - 1.0).max(area.top)),
                (left + 8.0, y(low)),
                ViridisRGB::get_color((low + high) / 2.0),
            );
        }
        for (share, label) in scale.labels(area.height, |_| 2.0 * TEXT) {
            pen.text(label, (left + 11.0, y(share)), TEXT, HPos::Left);
        }
        pen.upright_text(name, (left + 47.0, y(0.5)), TEXT);
    }

    /// Draws one solid or dashed line segment. `travelled` is the length drawn so far, which continues the
    /// dash pattern from one segment to the next.
    fn stroke(&self, mark: Mark, from: Place, to: Place, style: usize, travelled: &mut f64) {
        const DASH: f64 = 6.0;
        const PERIOD: f64 = 10.0;
        if mark != Mark::Dashed {
            return self.pen.line(from, to, 1.5, colour(style));
        }
        let length = (to.0 - from.0).hypot(to.1 - from.1);
        let mut start = -(*travelled % PERIOD);
        while start < length {
            let (begin, end) = (start.max(0.0), (start + DASH).min(length));
            if begin < end {
                self.pen.line(mix(from, to, begin / length), mix(from, to, end / length), 1.5, colour(style));
            }
            start += PERIOD;
        }
        *travelled += length;
    }

    fn bars(&self, index: usize, style: usize) {
        let count =
            |series: &[Series]| series.iter().filter(|series| series.mark == Mark::Bars).count() as f64;
        let width = 0.8 * self.area.pitch / count(&self.area.panel.series);
        let offset = count(&self.area.panel.series[..index]) * width - 0.4 * self.area.pitch;
        let base = self.area.y.share(0.0).filter(|share| (0.0..0.1).contains(share)).unwrap_or(0.0);
        for &(x, y) in &self.area.panel.series[index].points {
            let corners =
                self.area.x.share(x + offset).zip(self.area.shares(&(x + offset + 0.94 * width, y)));
            if let Some((left, (right, top))) = corners {
                let held = |x: f64, y: f64| self.area.place((x.clamp(0.0, 1.0), y.clamp(0.0, 1.0)));
                self.pen.rectangle(held(left, top.max(base)), held(right, top.min(base)), colour(style));
            }
        }
    }

    fn marker(&self, mark: Mark, (x, y): Place, style: usize, crowded: bool) {
        let shape = |(corners, first, radius): (u32, f64, f64), y: f64| {
            let angles = (0..corners).map(move |i| TAU * (first + f64::from(i) / f64::from(corners)));
            angles.map(move |angle| (x + radius * angle.cos(), y + radius * angle.sin()))
        };
        match mark {
            Mark::Markers if crowded => self.pen.disc((x, y), 1.25, colour(style).mix(0.5)),
            Mark::Markers | Mark::Curve if !crowded => {
                self.pen.polygon(shape(SHAPES[style % SHAPES.len()], y), colour(style));
            }
            Mark::Spots => {
                let radius = if crowded { 1.5 } else { 2.5 };
                self.pen.disc((x, y), radius + 1.0, colour(4).into());
                self.pen.disc((x, y), radius, WHITE.into());
            }
            Mark::UpperBounds => {
                self.pen.line((x - 5.0, y), (x + 5.0, y), 1.5, colour(style));
                self.pen.polygon(shape((3, 0.25, 5.5), y + 5.0), colour(style));
                self.pen.polygon(shape((3, 0.25, 3.0), y + 5.0), WHITE);
            }
            _ => {}
        }
    }

    /// Draws a series' symbol in the legend.
    pub fn sample(&self, mark: Mark, (x, y): Place, style: usize) {
        match mark {
            Mark::Line | Mark::Dashed | Mark::Curve => {
                self.stroke(mark, (x - 13.0, y), (x + 13.0, y), style, &mut 0.0)
            }
            Mark::Bars => self.pen.rectangle((x - 9.0, y - 5.0), (x + 9.0, y + 5.0), colour(style)),
            Mark::Markers | Mark::UpperBounds | Mark::Cells | Mark::Spots => {}
        }
        self.marker(mark, (x, y), style, false);
    }
}

fn colour(style: usize) -> RGBColor {
    PALETTE[style % PALETTE.len()]
}
