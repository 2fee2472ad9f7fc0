//! A figure as the bytes of a file.

use plotters::prelude::{BitMapBackend, IntoDrawingArea, SVGBackend};

use super::layout::{COLUMN_DENSITY, Layout};
use super::pdf::Page;
use super::{Figure, Format, Size, pen};
use padsm_common::text::escape;

const INCH: f64 = 0.0254;
/// Nominal pixels per inch in a full-size figure: 96, as in CSS.
const SCREEN_DENSITY: f64 = 96.0;

impl Figure {
    /// The bytes of the figure's file.
    pub fn render(&self, format: Format) -> Vec<u8> {
        match format {
            Format::Svg => self.svg().into_bytes(),
            Format::Png => self.png(),
            Format::Pdf => self.pdf(),
        }
    }

    pub fn svg(&self) -> String {
        let (layout, mut text) = (Layout::new(self), String::new());
        let (width, height) = layout.pixels();
        layout.draw(&pen::Pen::new(
            SVGBackend::with_string(&mut text, (width, height)).into_drawing_area(),
            0.0,
        ));
        // The SVG's `viewBox` keeps the fine drawing grid, while its width and height give the nominal size.
        let size = |shrink: f64, unit: &str| {
            let [width, height] =
                [width, height].map(|length| (f64::from(length) / shrink * 1e3).round() / 1e3);
            format!(r#"width="{width}{unit}" height="{height}{unit}""#)
        };
        let (density, unit) = if self.size == Size::Column { (COLUMN_DENSITY, "in") } else { (1.0, "") };
        if let Some(end) = text.find('>').filter(|_| !self.settings.is_empty()) {
            let escaped = escape(&pen::printable(&self.settings));
            text.insert_str(end + 1, &format!("\n<metadata>{escaped}</metadata>"));
        }
        text.replacen(&size(1.0, ""), &size(f64::from(pen::FINENESS) * density, unit), 1)
            .replace(r#"font-family="sans-serif""#, r#"font-family="DejaVu Sans, Verdana, sans-serif""#)
    }

    fn pdf(&self) -> Vec<u8> {
        let layout = Layout::new(self);
        let density = if self.size == Size::Column { COLUMN_DENSITY } else { SCREEN_DENSITY };
        let mut page = Page::new(layout.pixels(), density * f64::from(pen::FINENESS));
        layout.draw(&pen::Pen::new((&mut page).into_drawing_area(), 0.0));
        page.finish(&pen::printable(&self.settings))
    }

    fn png(&self) -> Vec<u8> {
        let layout = Layout::new(self);
        let (width, height) = layout.pixels();
        let mut fine = vec![0; 3 * width as usize * height as usize];
        layout.draw(&pen::Pen::new(
            BitMapBackend::with_buffer(&mut fine, (width, height)).into_drawing_area(),
            0.24,
        ));

        // The back end has no anti-aliasing, so a picture for the screen is downsampled. Print keeps the full resolution.
        let is_column = self.size == Size::Column;
        let (pixels, shrink) = if is_column { (fine, 1) } else { (halved(&fine, 3 * width as usize), 2) };
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, width / shrink, height / shrink);
        encoder.set_color(png::ColorType::Rgb);
        let per_metre = (COLUMN_DENSITY * f64::from(pen::FINENESS) / INCH).round() as u32;
        let density = png::PixelDimensions { xppu: per_metre, yppu: per_metre, unit: png::Unit::Meter };
        encoder.set_pixel_dims(is_column.then_some(density));
        if !self.settings.is_empty() {
            encoder
                .add_itxt_chunk("Description".into(), pen::printable(&self.settings))
                .expect("the keyword is valid");
        }
        encoder
            .write_header()
            .and_then(|mut writer| writer.write_image_data(&pixels))
            .expect("the pixels fill the picture, and memory takes any write");
        bytes
    }
}

/// Halves an RGB picture by averaging 2 × 2 pixels. `row` is the number of bytes in one of its rows.
fn halved(fine: &[u8], row: usize) -> Vec<u8> {
    let mut pixels = Vec::with_capacity(fine.len() / 4);
    for (upper, lower) in fine.chunks_exact(2 * row).map(|rows| rows.split_at(row)) {
        for (a, b) in upper.chunks_exact(6).zip(lower.chunks_exact(6)) {
            let mean = |i: usize| [a[i], a[i + 3], b[i], b[i + 3]].map(u16::from).iter().sum::<u16>() / 4;
            pixels.extend([0, 1, 2].map(|i| mean(i) as u8));
        }
    }
    pixels
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::{Axes, Axis, Mark, Panel, Series};

    fn figure(y: Axis, series: Vec<Series>) -> Figure {
        let title = "<script>a & b\u{1}</script>".into();
        let panel = Panel { title, x: Axis::linear("x (m)"), y, series };
        Figure::new(vec![panel], "note ".repeat(99)).with_settings("</metadata><script>\u{1}".into())
    }

    #[test]
    fn text_stays_text() {
        let svg =
            figure(Axis::log("BER"), vec![Series::new("\"<b>", Mark::Line, [(0.0, 1e-3), (1.0, 0.1)])]).svg();
        assert!(svg.contains("&lt;script&gt;a &amp; b &lt;/script&gt;") && svg.contains("&quot;&lt;b&gt;"));
        assert!(svg.contains("10⁻³") && !svg.contains("<script") && !svg.contains('\u{1}'));
    }

    #[test]
    fn awkward_data_still_gives_a_picture() {
        let marks = [Mark::Line, Mark::Dashed, Mark::Markers, Mark::Curve, Mark::Bars, Mark::UpperBounds];
        let wild = vec![(0.0, 0.0), (1.0, f64::NAN), (2.0, 1e300), (3.0, 1e-300), (f64::INFINITY, -1.0)];
        for points in [vec![], vec![(5.0, 5.0)], wild] {
            for y in [Axis::log("y"), Axis::linear("y"), Axis::linear("y").with_range(1.0, 1.0)] {
                let series = |mark| Series::new("a", mark, points.clone()).with_intervals([[0.0, 1e9]]);
                let svg = figure(y, marks.map(series).into()).svg();
                assert!(svg.trim_end().ends_with("</svg>") && svg.len() < 100_000);
            }
        }
    }

    #[test]
    fn a_column_has_its_size_in_inches_and_its_settings_in_the_metadata() {
        let series = vec![Series::new("label ".repeat(30), Mark::Line, [(0.0, 0.0), (1.0, 1.0)])];
        let column = figure(Axis::linear("y"), series).with_size(Size::Column);
        let svg = column.svg();
        assert!(svg.starts_with(r#"<svg width="3.5in""#) && svg.contains("<metadata>note note"), "{svg}");
        assert!(!svg.contains("a &amp; b") && !svg.contains("\nnote"));
        let reader = png::Decoder::new(std::io::Cursor::new(column.png())).read_info().unwrap();
        let info = reader.info();
        assert!((f64::from(info.width) / f64::from(info.pixel_dims.unwrap().xppu) / INCH - 3.5).abs() < 1e-3);
        assert!(info.utf8_text[0].get_text().unwrap().ends_with("<script> "));
    }

    #[test]
    fn a_pdf_has_the_width_of_a_column_and_embeds_only_the_glyphs_that_it_uses() {
        let series = vec![Series::new("a (b) \\", Mark::Curve, [(0.0, 1e-3), (1.0, 0.1)])];
        let bytes = figure(Axis::log("BER"), series).with_size(Size::Column).render(Format::Pdf);
        let text = String::from_utf8_lossy(&bytes);
        assert!(
            text.starts_with("%PDF-1.4")
                && text.contains("/MediaBox [0 0 252 ")
                && text.contains("/FontFile2")
        );
        // The PDF's ToUnicode map must contain the superscript minus (U+207B) of the tick labels.
        assert!(text.contains("<207B>") && bytes.len() < 30_000, "{}", bytes.len());
    }

    #[test]
    fn a_users_axes_are_applied_or_refused() {
        let line = figure(
            Axis::log("BER"),
            vec![Series::new("", Mark::Line, [(0.0, 0.1), (1.0, 0.1), (900.0, 0.2)])],
        );
        let axes = Axes { log_x: true, x_limits: Some([1.0, 1e5]), y_limits: Some([1e-7, 1.0]) };
        let styled = line.clone().with_axes(axes).unwrap();
        assert!(
            ["10⁵", "10⁻⁷"].iter().all(|tick| styled.svg().contains(tick)) && styled.points_off_log_x() == 1
        );
        for y_limits in [[0.0, 1.0], [1.0, 0.1], [1.0, f64::INFINITY]] {
            assert!(line.clone().with_axes(Axes { y_limits: Some(y_limits), ..axes }).is_err());
        }
    }

    #[test]
    fn the_legend_is_inside_the_axes_unless_it_would_hide_data() {
        let width = |name: &str, points: &[(f64, f64)]| {
            let series = vec![Series::new(name, Mark::Line, points.iter().copied())];
            Layout::new(&figure(Axis::linear("y"), series)).pixels().0
        };
        let zigzag = Vec::from_iter((0..40).map(|x| (f64::from(x), f64::from(x % 2))));
        assert_eq!(width("a name", &zigzag[..2]), width("", &zigzag));
        assert!(width("a name", &zigzag) > width("", &zigzag));
    }

    #[test]
    fn a_png_holds_the_colour_of_its_series() {
        let bars = figure(Axis::linear("y"), vec![Series::new("a", Mark::Bars, [(0.0, 1.0), (1.0, 2.0)])]);
        let bytes = bars.render(Format::of(Path::new("a.PNG")).unwrap());
        let mut reader = png::Decoder::new(std::io::Cursor::new(bytes)).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        reader.next_frame(&mut pixels).unwrap();
        assert!(pixels.chunks(3).filter(|pixel| *pixel == [0x00, 0x72, 0xb2]).count() > 100_000);
        assert!(Format::of(Path::new("a.eps")).is_err());
    }
}
