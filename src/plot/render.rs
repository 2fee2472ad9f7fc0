//! A figure as the bytes of a file.

use plotters::prelude::{BitMapBackend, IntoDrawingArea, SVGBackend};

use super::{Figure, Format, draw, pen};

impl Figure {
    /// The bytes of the figure's file.
    pub fn render(&self, format: Format) -> Vec<u8> {
        match format {
            Format::Svg => self.svg().into_bytes(),
            Format::Png => self.png(),
        }
    }

    pub fn svg(&self) -> String {
        let (layout, mut text) = (draw::Layout::new(self), String::new());
        let (width, height) = layout.pixels();
        layout.draw(&pen::Pen::new(
            SVGBackend::with_string(&mut text, (width, height)).into_drawing_area(),
            0.0,
        ));
        // The view box keeps the fine grid, and the picture is shown at its nominal size.
        let size = |shrink: u32| format!(r#"width="{}" height="{}""#, width / shrink, height / shrink);
        text.replacen(&size(1), &size(pen::FINENESS), 1)
            .replace(r#"font-family="sans-serif""#, r#"font-family="DejaVu Sans, Verdana, sans-serif""#)
    }

    fn png(&self) -> Vec<u8> {
        let layout = draw::Layout::new(self);
        let (width, height) = layout.pixels();
        let mut fine = vec![0; 3 * width as usize * height as usize];
        layout.draw(&pen::Pen::new(
            BitMapBackend::with_buffer(&mut fine, (width, height)).into_drawing_area(),
            0.24,
        ));

        // The back end draws hard edges. Averaging squares of four pixels smooths them.
        let row = 3 * width as usize;
        let mut pixels = Vec::with_capacity(fine.len() / 4);
        for (upper, lower) in fine.chunks_exact(2 * row).map(|rows| rows.split_at(row)) {
            for (a, b) in upper.chunks_exact(6).zip(lower.chunks_exact(6)) {
                let mean = |i: usize| [a[i], a[i + 3], b[i], b[i + 3]].map(u16::from).iter().sum::<u16>() / 4;
                pixels.extend([0, 1, 2].map(|i| mean(i) as u8));
            }
        }
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, width / 2, height / 2);
        encoder.set_color(png::ColorType::Rgb);
        encoder
            .write_header()
            .and_then(|mut writer| writer.write_image_data(&pixels))
            .expect("the pixels fill the picture, and memory takes any write");
        bytes
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::plot::{Axis, Mark, Panel, Series};

    fn figure(y: Axis, series: Vec<Series>) -> Figure {
        let title = "<script>a & b\u{1}</script>".into();
        Figure {
            panels: vec![Panel { title, x: Axis::linear("x (m)"), y, series }],
            note: "note ".repeat(99),
        }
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
    fn a_png_holds_the_colour_of_its_series() {
        let bars = figure(Axis::linear("y"), vec![Series::new("a", Mark::Bars, [(0.0, 1.0), (1.0, 2.0)])]);
        let bytes = bars.render(Format::of(Path::new("a.PNG")).unwrap());
        let mut reader = png::Decoder::new(std::io::Cursor::new(bytes)).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        reader.next_frame(&mut pixels).unwrap();
        assert!(pixels.chunks(3).filter(|pixel| *pixel == [0x00, 0x72, 0xb2]).count() > 100_000);
        assert!(Format::of(Path::new("a.pdf")).is_err());
    }
}
