//! The live view as an SVG picture. Bars, dots and borders are shapes, so it needs no special font.

use ratatui::buffer::{Buffer, Cell};
use ratatui::layout::Rect;
use ratatui::style::{Color, Modifier};
use ratatui::widgets::Widget;

use crate::jobs::View;

/// The width and height of one terminal cell in the SVG, in pixels.
const WIDTH: u16 = 10;
const HEIGHT: u16 = 20;
const INK: &str = "#e6e6e6";

pub fn svg(view: &View) -> String {
    let mut buffer = Buffer::empty(Rect::new(0, 0, 80, 24));
    view.render(buffer.area, &mut buffer);
    let (width, height) = (82 * WIDTH, 25 * HEIGHT);
    let cells: String = buffer
        .area
        .positions()
        .map(|at| shape(&buffer[at], (at.x + 1) * WIDTH, at.y * HEIGHT + HEIGHT / 2))
        .collect();
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" font-size=\"16\" fill=\"{INK}\" \
         font-family=\"DejaVu Sans Mono, Menlo, Consolas, monospace\">\n\
         <rect width=\"100%\" height=\"100%\" rx=\"8\" fill=\"#1b1e24\"/>\n{cells}\n</svg>\n"
    )
}

fn shape(cell: &Cell, x: u16, y: u16) -> String {
    let colour = match cell.fg {
        Color::Yellow => "#e69f00",
        Color::Blue => "#4f86b8",
        Color::Cyan => "#56c7e9",
        _ => INK,
    };
    // Draw a box-drawing character as lines from the middle of its cell to the cell's edges.
    let border = |path: &str| {
        format!(r##"<path d="M{} {}{path}" stroke="#777" fill="none"/>"##, x + WIDTH / 2, y + HEIGHT / 2)
    };
    match cell.symbol().chars().next().unwrap_or(' ') {
        ' ' => String::new(),
        '─' => border("m-5 0h10"),
        '│' => border("m0-10v20"),
        '┌' => border("m5 0h-5v10"),
        '┐' => border("m-5 0h5v10"),
        '└' => border("m5 0h-5v-10"),
        '┘' => border("m-5 0h5v-10"),
        bar @ '▁'..='█' => {
            let tall = (bar as u16 - '▁' as u16 + 1) * HEIGHT / 8;
            format!(
                r#"<rect x="{x}" y="{}" width="{WIDTH}" height="{tall}" fill="{colour}"/>"#,
                y + HEIGHT - tall
            )
        }
        dots @ '\u{2800}'..='\u{28ff}' => {
            const PLACES: [(u16, u16); 8] = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3)];
            let set = PLACES.iter().enumerate().filter(|(bit, _)| dots as u32 >> bit & 1 == 1);
            set.map(|(_, (column, row))| {
                format!(
                    r#"<circle cx="{}" cy="{}" r="2" fill="{colour}"/>"#,
                    x + 2 + 5 * column,
                    y + 2 + 5 * row
                )
            })
            .collect()
        }
        letter => {
            let weight = if cell.modifier.contains(Modifier::BOLD) { r#" font-weight="bold""# } else { "" };
            let fill = if colour == INK { String::new() } else { format!(r#" fill="{colour}""#) };
            format!(r#"<text x="{x}" y="{}"{weight}{fill}>&#{};</text>"#, y + 15, letter as u32)
        }
    }
}
