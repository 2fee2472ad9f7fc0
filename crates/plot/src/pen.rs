//! Lines, shapes and text on any back end, in nominal pixels from the top left corner.

use std::sync::Once;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use plotters::style::{FontStyle, register_font};

/// Back-end units per nominal pixel. The back ends take integer coordinates, so they draw on a finer grid.
pub const FINENESS: u32 = 4;
const SCALE: f64 = FINENESS as f64;

/// `plotters` measures a font by its line height, which is this many ems.
pub const FONT_SIZE_PER_EM: f64 = 1.24;
/// The size of labels.
pub const TEXT: f64 = 12.0;

pub type Place = (f64, f64);

/// Draws on a `plotters` back end. Drawing to memory cannot fail, so the back end's results are ignored.
pub struct Pen<B: DrawingBackend> {
    area: DrawingArea<B, Shift>,
    /// How far above the requested position this back end places text, as a fraction of the font size.
    text_rise: f64,
}

fn font(size: f64) -> FontDesc<'static> {
    static REGISTER: Once = Once::new();
    REGISTER.call_once(|| _ = register_font("sans-serif", FontStyle::Normal, dejavu::sans::regular()));
    ("sans-serif", FONT_SIZE_PER_EM * size * SCALE).into_font()
}

pub fn text_width(text: &str, size: f64) -> f64 {
    font(size).box_size(text).map_or(0.0, |(width, _)| f64::from(width) / SCALE)
}

/// Wraps `text` into lines of up to `width` pixels. A word is split only if it is wider than a line.
pub fn wrap(text: &str, size: f64, width: f64) -> Vec<String> {
    let (mut lines, fits) = (Vec::<String>::new(), |line: &str| text_width(line, size) <= width);
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if fits(&format!("{line} {word}")) => line.push(' '),
            _ => lines.push(String::new()),
        }
        for sign in word.chars() {
            match lines.last_mut() {
                Some(line) if fits(&format!("{line}{sign}")) => line.push(sign),
                _ => lines.push(sign.into()),
            }
        }
    }
    lines
}

/// Returns `text` with spaces in place of the control characters that XML cannot hold.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " ")
}

fn fine((x, y): Place) -> (i32, i32) {
    ((x * SCALE).round() as i32, (y * SCALE).round() as i32)
}

impl<B: DrawingBackend> Pen<B> {
    pub fn new(area: DrawingArea<B, Shift>, text_rise: f64) -> Self {
        let _ = area.fill(&WHITE);
        Self { area, text_rise }
    }

    pub fn line(&self, from: Place, to: Place, width: f64, colour: RGBColor) {
        let (from, to) = (fine(from), fine(to));
        if from != to {
            let _ =
                self.area.draw(&PathElement::new([from, to], colour.stroke_width((width * SCALE) as u32)));
        }
    }

    pub fn rectangle(&self, corner: Place, opposite: Place, colour: RGBColor) {
        let _ = self.area.draw(&Rectangle::new([fine(corner), fine(opposite)], colour.filled()));
    }

    /// The outline of a rectangle.
    pub fn frame(&self, (left, top): Place, (right, bottom): Place, width: f64, colour: RGBColor) {
        let corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)];
        corners.windows(2).for_each(|side| self.line(side[0], side[1], width, colour));
    }

    pub fn polygon(&self, corners: impl Iterator<Item = Place>, colour: RGBColor) {
        let _ = self.area.draw(&Polygon::new(corners.map(fine).collect::<Vec<_>>(), colour.filled()));
    }

    pub fn disc(&self, centre: Place, radius: f64, colour: RGBAColor) {
        let _ = self.area.draw(&Circle::new(fine(centre), (radius * SCALE) as i32, colour.filled()));
    }

    /// Text whose middle is at the height of `place`.
    pub fn text(&self, text: &str, place: Place, size: f64, align: HPos) {
        self.write(text, (place.0, place.1 + self.text_rise * size), font(size), align);
    }

    /// Text that reads upwards, centred on `place`.
    pub fn upright_text(&self, text: &str, place: Place, size: f64) {
        self.write(
            text,
            (place.0 + self.text_rise * size, place.1),
            font(size).transform(FontTransform::Rotate270),
            HPos::Center,
        );
    }

    fn write(&self, text: &str, place: Place, font: FontDesc, align: HPos) {
        let text = printable(text);
        let style = font.color(&RGBColor(0x22, 0x22, 0x22)).pos(Pos::new(align, VPos::Center));
        if !text.is_empty() {
            let _ = self.area.draw_text(&text, &style, fine(place));
        }
    }
}
