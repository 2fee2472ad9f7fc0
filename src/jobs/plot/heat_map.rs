//! Draws a survey as a heat map of RSSI by tap and UE position, with the chosen taps marked.

use crate::measurement::Places;
use padsm_common::math::{from_db, to_db};
use padsm_plot::{Axis, Mark, Panel, Series};

/// The range of the colour scale in dB. Weaker levels share one colour, so that a dead tap does not wash out the rest.
const RANGE_DB: f64 = 60.0;
/// The most cells and columns that are drawn. In a larger survey, neighbouring places share a column.
const MOST_CELLS: usize = 25_000;
const MOST_COLUMNS: usize = 500;

/// Builds the heat map of one survey. `name` distinguishes it from other surveys in the same figure.
pub fn panel(places: &Places, name: &str) -> Panel {
    let metres =
        Vec::from_iter(places.readings.keys().map(|place| place.map(|millimetres| millimetres as f64 / 1e3)));
    let is_fixed = |coordinate: usize| metres.iter().all(|place| place[coordinate] == metres[0][coordinate]);
    let taps = places.readings.values().map(Vec::len).max().unwrap_or(1);
    let per_column = metres.len().div_ceil((MOST_CELLS / taps).min(MOST_COLUMNS));
    let merged = if per_column > 1 { format!(", means of {per_column}") } else { String::new() };
    let label = |text: &str| format!("{text}{merged}{}{name}", if name.is_empty() { "" } else { ": " });
    // If the UE positions lie along one axis, draw them to scale. Otherwise give each an equal column.
    let (centres, x): (Vec<f64>, _) = match [is_fixed(0), is_fixed(1)] {
        [false, true] => {
            (metres.iter().map(|place| place[0]).collect(), Axis::linear(label("UE position (m)")))
        }
        [true, false] => {
            (metres.iter().map(|place| place[1]).collect(), Axis::linear(label("UE position across (m)")))
        }
        _ => {
            let names = metres.iter().map(|[x, y]| format!("{x}, {y}"));
            (
                (0..metres.len()).map(|index| index as f64).collect(),
                Axis::named(label("UE position (x, y in m)"), names),
            )
        }
    };
    let edges =
        Vec::from_iter((0..=centres.len()).map(|index| match (index.checked_sub(1), centres.len()) {
            (_, 1) => index as f64 - 0.5,
            (None, _) => centres[0] - (centres[1] - centres[0]) / 2.0,
            (Some(last), count) if index == count => {
                centres[last] + (centres[last] - centres[last - 1]) / 2.0
            }
            (Some(before), _) => (centres[before] + centres[index]) / 2.0,
        }));

    let (by_place, mut cells, mut chosen) =
        (Vec::from_iter(places.readings.values()), Vec::new(), Vec::new());
    for (column, first) in by_place.chunks(per_column).zip((0..).step_by(per_column)) {
        let (left, right) = (edges[first], edges[first + column.len()]);
        for tap in 0..taps {
            let powers =
                Vec::from_iter(column.iter().filter_map(|taps| taps.get(tap)?.level_db()).map(from_db));
            let corners = [(left, tap as f64 + 0.5), (right, tap as f64 - 0.5)];
            cells.extend(
                (!powers.is_empty())
                    .then(|| (corners, to_db(powers.iter().sum::<f64>() / powers.len() as f64))),
            );
        }
        // When several positions share a column, mark the taps chosen at the middle one.
        let middle = column.len() / 2;
        let marked = column[middle].iter().enumerate().filter(|(_, reading)| reading.is_chosen);
        chosen.extend(marked.map(|(tap, _)| (centres[first + middle], tap as f64)));
    }
    let lowest = cells.iter().map(|(_, level)| *level).fold(f64::MIN, f64::max) - RANGE_DB;
    let cells = cells.into_iter().map(|(corners, level)| (corners, level.max(lowest)));
    let unit =
        if places.unit.is_empty() { "dB".into() } else { String::from_iter(places.unit.chars().take(8)) };
    Panel {
        title: String::new(),
        x: x.with_range(edges[0], edges[centres.len()]),
        y: Axis::named("Tap (dots: chosen)", (0..taps).map(|tap| tap.to_string())),
        series: vec![Series::cells(format!("RSSI ({unit})"), cells), Series::new("", Mark::Spots, chosen)],
    }
}

#[cfg(all(test, feature = "plot"))]
mod tests {
    use padsm_plot::{Figure, Format};

    use super::*;

    #[test]
    fn a_survey_at_the_limits_gives_a_picture_of_a_few_megabytes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let rows =
            String::from_iter((0..255).map(|tap| format!("{tap},-{},0,{}\n", tap % 70, u8::from(tap < 4))));
        std::fs::write(&file, format!("tap,rssi_db,x_m,chosen\n{rows}")).unwrap();
        let mut places = Places::read(file.path()).unwrap().unwrap();
        let taps = places.readings[&[0, 0]].clone();
        places.readings.extend((1..10_000).map(|x| ([x, 0], taps.clone())));
        let svg = Figure::new(vec![panel(&places, "")], "").render(Format::Svg);
        assert!((1_000_000..4_000_000).contains(&svg.len()), "{}", svg.len());
        assert!(String::from_utf8(svg).unwrap().contains("means of 103"));
    }
}
