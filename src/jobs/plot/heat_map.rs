//! A survey's levels by tap and place, with the chosen taps marked.

use crate::measurement::Places;
use padsm_plot::{Axis, Mark, Panel, Series};

/// The dB under the strongest level past which all have one colour, so that a dead tap does not wash out the rest.
const RANGE_DB: f64 = 60.0;

/// `name` tells it from other surveys in its figure.
pub fn panel(places: &Places, name: &str) -> Panel {
    let metres =
        Vec::from_iter(places.readings.keys().map(|place| place.map(|millimetres| millimetres as f64 / 1e3)));
    let is_fixed = |coordinate: usize| metres.iter().all(|place| place[coordinate] == metres[0][coordinate]);
    let label = |text: &str| if name.is_empty() { text.into() } else { format!("{text}: {name}") };
    // Places on a line are drawn to scale, and others side by side.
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

    let readings = || {
        places
            .readings
            .values()
            .enumerate()
            .flat_map(|(place, taps)| taps.iter().map(move |(&tap, &reading)| (place, tap, reading)))
    };
    let lowest = readings().map(|(.., reading)| reading.level_db()).fold(f64::MIN, f64::max) - RANGE_DB;
    let cells = readings().map(|(place, tap, reading)| {
        (
            [(edges[place], tap as f64 + 0.5), (edges[place + 1], tap as f64 - 0.5)],
            reading.level_db().max(lowest),
        )
    });
    let chosen = readings()
        .filter(|(.., reading)| reading.is_chosen)
        .map(|(place, tap, _)| (centres[place], tap as f64));
    let unit =
        if places.unit.is_empty() { "dB".into() } else { String::from_iter(places.unit.chars().take(8)) };
    let taps = readings().map(|(_, tap, _)| tap + 1).max().unwrap_or(1);
    Panel {
        title: String::new(),
        x: x.with_range(edges[0], edges[centres.len()]),
        y: Axis::named("Tap (dots: chosen)", (0..taps).map(|tap| tap.to_string())),
        series: vec![Series::cells(format!("RSSI ({unit})"), cells), Series::new("", Mark::Spots, chosen)],
    }
}
