//! Where the parts of a figure go, in nominal pixels.

use plotters::prelude::DrawingBackend;
use plotters::style::text_anchor::HPos;

use super::area::Area;
use super::draw::Canvas;
use super::legend::{self, Legend};
use super::pen::{FINENESS, Pen, TEXT, text_width, wrap};
use super::{Figure, Size};

/// The width of a journal's column in nominal pixels. At [`COLUMN_DENSITY`] it is 3.5 inches, and the text is
/// 8 points.
const COLUMN: f64 = 378.0;
pub const COLUMN_DENSITY: f64 = 108.0;
const PLOT_WIDTH: f64 = 560.0;
const TITLE: f64 = 14.0;
const TITLE_LINE: f64 = 18.0;
const SMALL_TEXT: f64 = 10.0;
const NOTE_LINE: f64 = 14.0;
/// The height of the x axis's ticks and label, and the width of a colour bar.
const BELOW: f64 = 46.0;
const COLOUR_BAR: f64 = 62.0;

pub struct Layout<'a> {
    /// Each panel with its legend and the lines of its title.
    panels: Vec<(Area<'a>, Legend<'a>, Vec<String>)>,
    note: Vec<String>,
    width: f64,
    /// The y coordinate at which the note under the panels starts.
    bottom: f64,
}

impl<'a> Layout<'a> {
    pub fn new(figure: &'a Figure) -> Self {
        let (is_column, is_single) = (figure.size == Size::Column, figure.panels.len() == 1);
        let height = match (is_column, is_single) {
            (false, true) => 380.0,
            (false, false) => 280.0,
            (true, true) => 230.0,
            (true, false) => 150.0,
        };
        let areas = Vec::from_iter(figure.panels.iter().map(|panel| Area::new(panel, height)));
        let ticks = areas.iter().flat_map(|area| &area.y.ticks).map(|(_, label)| text_width(label, TEXT));
        let left = (ticks.fold(0.0, f64::max) + 30.0).clamp(if is_column { 40.0 } else { 72.0 }, 120.0);
        let right = if areas.iter().any(|area| area.shades.is_some()) { COLOUR_BAR } else { 14.0 };
        let plot_width = if is_column { COLUMN - left - right } else { PLOT_WIDTH };

        let (mut width, mut bottom, mut panels) = (left + plot_width + right, 0.0, Vec::new());
        for mut area in areas {
            let title = wrap(&area.panel.title, TITLE, plot_width);
            let above = if title.is_empty() { 12.0 } else { 18.0 + TITLE_LINE * title.len() as f64 };
            (area.left, area.top, area.width) = (left, bottom + above, plot_width);
            bottom = area.top + height + BELOW;
            let legend = Legend::inside(&area).unwrap_or_else(|| match is_column {
                true => Legend::at(&area, (left - 20.0, bottom), plot_width + 20.0),
                false => Legend::at(&area, (left + plot_width + right, area.top), legend::WIDEST),
            });
            (width, bottom) = (width.max(legend.end().0 + 4.0), bottom.max(legend.end().1));
            panels.push((area, legend, title));
        }
        let width = if is_column { COLUMN } else { width.ceil() };
        Self { panels, note: wrap(&figure.note, SMALL_TEXT, width - 32.0), width, bottom }
    }

    /// The size in the back end's pixels.
    pub fn pixels(&self) -> (u32, u32) {
        let note = if self.note.is_empty() { 0.0 } else { NOTE_LINE * self.note.len() as f64 + 12.0 };
        (self.width as u32 * FINENESS, (self.bottom + note) as u32 * FINENESS)
    }

    pub fn draw<B: DrawingBackend>(&self, pen: &Pen<B>) {
        for (area, legend, title) in &self.panels {
            for (index, line) in title.iter().rev().enumerate() {
                pen.text(line, (area.left, area.top - 17.0 - TITLE_LINE * index as f64), TITLE, HPos::Left);
            }
            let canvas = Canvas { pen, area };
            canvas.draw();
            legend.draw(&canvas);
        }
        for (index, line) in self.note.iter().enumerate() {
            pen.text(line, (16.0, self.bottom + NOTE_LINE * (index as f64 + 0.8)), SMALL_TEXT, HPos::Left);
        }
    }
}
