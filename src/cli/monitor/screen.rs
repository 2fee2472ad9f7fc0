//! The layout of the live view. The layout fits 80×24, and grows with the terminal.

use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span};
use ratatui::widgets::canvas::{Canvas, Points};
use ratatui::widgets::{Block, Paragraph, RenderDirection, Sparkline, Widget};

use crate::jobs::View;
use crate::text::si;

const READING_ROWS: u16 = 5;
/// The I or Q value at the edge of the constellation plot.
const REACH: f64 = 1.6;

impl Widget for &View {
    fn render(self, area: Rect, buffer: &mut Buffer) {
        let [title, plots, readings] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(READING_ROWS.max(self.readings.len() as u16) + 2),
        ])
        .areas(area);
        Line::from(self.title.as_str()).bold().render(title, buffer);

        // Make the constellation plot square. A terminal cell is about twice as tall as it is wide.
        let square = if self.points.is_empty() {
            0
        } else {
            (2 * plots.height).saturating_sub(2).min(plots.width / 2)
        };
        let [left, constellation] =
            Layout::horizontal([Constraint::Fill(1), Constraint::Length(square)]).areas(plots);
        let shares = match (self.levels.is_empty(), self.rates.is_empty()) {
            (_, true) => [1, 0],
            (true, false) => [0, 1],
            (false, false) => [1, 1],
        };
        let [levels, rates] = Layout::vertical(shares.map(Constraint::Fill)).areas(left);
        histories(self, rates, buffer);
        let frame = Block::bordered().title(format!(" {} ", self.levels_title));
        bars(self, frame.inner(levels), buffer);
        frame.render(levels, buffer);

        let coords: Vec<_> = self.points.iter().map(|point| (point.re.into(), point.im.into())).collect();
        Canvas::default()
            .block(Block::bordered().title(" Differential constellation "))
            .marker(Marker::Braille)
            .x_bounds([-REACH, REACH])
            .y_bounds([-REACH, REACH])
            .paint(|context| context.draw(&Points { coords: &coords, color: Color::Cyan }))
            .render(constellation, buffer);

        let line = |(label, text): &(&str, String)| {
            Line::from(vec![Span::from(format!(" {label:<12}")).bold(), text.clone().into()])
        };
        let lines = if self.readings.is_empty() {
            vec![" Waiting for a signal".into()]
        } else {
            self.readings.iter().map(line).collect()
        };
        let clock =
            Line::from(format!(" {:.0} s, q stops ", self.started.elapsed().as_secs_f64())).right_aligned();
        Paragraph::new(lines).block(Block::bordered().title_bottom(clock)).render(readings, buffer);
    }
}

/// Draws each rate's history as a chart, side by side, with the latest value on the right and the y axis
/// scaled to its maximum.
fn histories(view: &View, area: Rect, buffer: &mut Buffer) {
    let panels = Layout::horizontal(view.rates.iter().map(|_| Constraint::Fill(1))).split(area);
    for ((name, rates), &panel) in view.rates.iter().zip(panels.iter()) {
        let shown =
            Vec::from_iter(rates.iter().take(panel.width.saturating_sub(2).into()).map(|&rate| rate as u64));
        let peak = si(shown.iter().max().map_or(0.0, |&rate| rate as f64), "bit/s");
        Sparkline::default()
            .block(Block::bordered().title(format!(" {name} ")).title_bottom(format!(" peak {peak} ")))
            .direction(RenderDirection::RightToLeft)
            .data(shown)
            .style(Style::new().fg(Color::Blue))
            .render(panel, buffer);
    }
}

/// Upright bars with a scale on the left, and marks and tap numbers below. Where there are more
/// taps than columns, a column shows the strongest of its taps.
fn bars(view: &View, area: Rect, buffer: &mut Buffer) {
    const SCALE: u16 = 5;
    const EIGHTHS: [&str; 9] = [" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];
    if view.levels.is_empty() || area.width <= SCALE + 2 || area.height < 4 {
        return;
    }
    let (columns, rows) = (usize::from(area.width - SCALE), area.height - 2);
    let high = (view.levels.iter().copied().fold(f64::MIN, f64::max) / 5.0).ceil() * 5.0;
    let low = ((view.levels.iter().copied().fold(high - 15.0, f64::min) / 5.0).floor() * 5.0 - 5.0)
        .max(high - 80.0);
    buffer.set_string(area.x, area.y, format!("{high:>4.0}"), Style::new());
    buffer.set_string(area.x, area.y + rows - 1, format!("{low:>4.0}"), Style::new());

    let group = view.levels.len().div_ceil(columns);
    let pitch = (columns / view.levels.len().div_ceil(group)).min(6);
    let mut free = 0;
    for (index, levels) in view.levels.chunks(group).enumerate() {
        let (first, x) = (index * group, area.x + SCALE + (index * pitch) as u16);
        let chosen = view.chosen.iter().any(|tap| (first..first + levels.len()).contains(tap));
        let style = Style::new().fg(if chosen { Color::Yellow } else { Color::Blue });
        let level = levels.iter().copied().fold(f64::MIN, f64::max);
        let eighths = ((level - low) / (high - low) * f64::from(8 * rows)) as usize;
        for row in 0..rows {
            let cell = EIGHTHS[eighths.saturating_sub(8 * usize::from(row)).min(8)];
            buffer.set_string(x, area.y + rows - 1 - row, cell.repeat(pitch.max(2) - 1), style);
        }
        if chosen {
            buffer.set_string(x, area.y + rows, "^".repeat(pitch.max(2) - 1), style);
        }
        let number = first.to_string();
        if x >= free && x + number.len() as u16 <= area.right() {
            free = x + view.levels.len().ilog10() as u16 + 2;
            buffer.set_string(x, area.y + rows + 1, number, Style::new());
        }
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex32;

    use super::*;

    fn text(view: &View, width: u16, height: u16) -> Vec<String> {
        let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
        view.render(buffer.area, &mut buffer);
        (0..height).map(|y| (0..width).map(|x| buffer[(x, y)].symbol()).collect()).collect()
    }

    #[test]
    fn everything_fits_80_by_24_and_no_size_is_too_small() {
        for taps in [1, 16, 100, 255] {
            let mut view = View::new("title".into());
            view.set_levels(
                "RSSI",
                "dBm",
                (0..taps).map(|tap| -60.0 - f64::from(tap % 30)).collect(),
                &[taps as usize - 1],
            );
            view.points = vec![Complex32::ONE, Complex32::new(f32::NAN, 9.0)];
            view.rates = vec![("Downlink", vec![2e6, 0.0, f64::NAN]), ("Uplink", Vec::new())];
            view.readings = ["a", "b", "c", "d", "Overflows"].map(|label| (label, "0".into())).into();
            let screen = text(&view, 80, 24).join("\n");
            assert!(
                ["RSSI, dBm", "^", "█", "constellation", "Overflows", "peak 2 Mbit/s", "Uplink"]
                    .iter()
                    .all(|part| screen.contains(part)),
                "{screen}"
            );
            for (width, height) in [(0, 0), (1, 1), (9, 14), (20, 13), (30, 5), (300, 90)] {
                assert_eq!(text(&view, width, height).len(), usize::from(height));
            }
        }
    }
}
