//! A panel's legend. It goes inside the axes if there is a place where it hides no data, and otherwise
//! outside.

use plotters::prelude::{DrawingBackend, RGBColor, WHITE};
use plotters::style::text_anchor::HPos;

use super::area::{Area, clip};
use super::draw::Canvas;
use super::pen::{Place, TEXT, text_width, wrap};
use super::{Mark, Series};

/// The greatest width of a legend beside the axes, and the most lines in any legend.
pub const WIDEST: f64 = 400.0;
const MOST_LINES: usize = 40;
const LINE: f64 = 16.0;
/// The distance in pixels from the legend's left edge to its text.
const INDENT: f64 = 38.0;
const PADDING: f64 = 4.0;
/// The legend's least distance from the axes and from the data.
const CLEARANCE: f64 = 7.0;
/// Candidate positions for a legend inside the axes, in order of preference: (0, 0) is the top left and (1,
/// 1) the bottom right.
const PLACES: [Place; 8] =
    [(1.0, 0.0), (0.0, 1.0), (0.0, 0.0), (1.0, 1.0), (1.0, 0.5), (0.0, 0.5), (0.5, 1.0), (0.5, 0.0)];

pub struct Legend<'a> {
    /// The legend's lines of text. The first line of each entry also has that entry's series and style, for
    /// drawing its symbol.
    lines: Vec<(Option<(&'a Series, usize)>, String)>,
    corner: Place,
    size: Place,
    is_framed: bool,
}

impl<'a> Legend<'a> {
    /// A legend with this top left corner, and names wrapped to fit `width`.
    pub fn at(area: &Area<'a>, corner: Place, width: f64) -> Self {
        let named = area.panel.series.iter().enumerate().filter(|(_, series)| series.mark != Mark::Cells);
        let lines = named.flat_map(|(index, series)| {
            let lines = wrap(&series.name, TEXT, width - INDENT - 2.0 * PADDING).into_iter().enumerate();
            lines.map(move |(line, text)| {
                ((line == 0).then_some((series, series.style.unwrap_or(index))), text)
            })
        });
        let lines = Vec::from_iter(lines.take(MOST_LINES));
        let widest = lines.iter().map(|(_, text)| text_width(text, TEXT)).reduce(f64::max);
        let size =
            widest.map(|widest| (INDENT + widest + 2.0 * PADDING, LINE * lines.len() as f64 + 2.0 * PADDING));
        Self { lines, corner, size: size.unwrap_or_default(), is_framed: false }
    }

    /// A legend at the first place inside the axes that hides no data, if there is one.
    pub fn inside(area: &Area<'a>) -> Option<Self> {
        let legend = Self::at(area, (0.0, 0.0), area.width - 2.0 * CLEARANCE);
        if legend.lines.is_empty() {
            return Some(legend);
        }
        let outer = (legend.size.0 + 2.0 * CLEARANCE, legend.size.1 + 2.0 * CLEARANCE);
        let room = Some((area.width - outer.0, area.height - outer.1)).filter(|room| room.1 >= 0.0)?;
        let is_free = |&(left, top): &Place| {
            let crosses = |ends: [Place; 2]| {
                let [from, to] = ends.map(|(x, y)| ((x - left) / outer.0, (y - top) / outer.1));
                clip(from, to).is_some()
            };
            !area.panel.series.iter().any(|series| {
                let foot = |point: Place| {
                    if series.mark == Mark::Bars { (point.0, area.top + area.height) } else { point }
                };
                let points = area.points(series).map(|point| [point, foot(point)]);
                series.mark == Mark::Cells
                    || points.chain(area.lines(series)).chain(area.error_bars(series)).any(crosses)
            })
        };
        let (left, top) =
            PLACES.map(|(x, y)| (area.left + x * room.0, area.top + y * room.1)).into_iter().find(is_free)?;
        Some(Self { corner: (left + CLEARANCE, top + CLEARANCE), is_framed: true, ..legend })
    }

    /// The legend's bottom right corner.
    pub fn end(&self) -> Place {
        (self.corner.0 + self.size.0, self.corner.1 + self.size.1)
    }

    pub fn draw<B: DrawingBackend>(&self, canvas: &Canvas<B>) {
        if self.is_framed {
            canvas.pen.rectangle(self.corner, self.end(), WHITE);
            canvas.pen.frame(self.corner, self.end(), 0.75, RGBColor(0x99, 0x99, 0x99));
        }
        for (index, (series, text)) in self.lines.iter().enumerate() {
            let (x, y) = (self.corner.0, self.corner.1 + PADDING + LINE * (index as f64 + 0.5));
            series
                .iter()
                .for_each(|&(series, style)| canvas.sample(series.mark, (x + INDENT / 2.0, y), style));
            canvas.pen.text(text, (x + INDENT, y), TEXT, HPos::Left);
        }
    }
}
