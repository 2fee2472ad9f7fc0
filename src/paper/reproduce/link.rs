//! Repeats the paper's main comparison on the sample-level link, where every scheme suffers Doppler and phase
//! noise, and pilots take up slots.

use super::Section;
use super::claim::{Claim, Estimate, Unit};
use super::lab::Lab;
use crate::jobs::CurvePoint;
use crate::results::{Row, rate_series};
use padsm_common::error::Result;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// The keys that all the curves share, on top of the built-in office.
const COMMON: [&str; 2] = ["radio.power=-27 dBm", "modem.fec=ldpc-3/4"];
/// Each line's name, scheme and estimator.
const LINES: [(&str, &[&str]); 5] = [
    ("PA-DSM", &[]),
    ("SM, held", &["modem.scheme=sm", "modem.estimator=held"]),
    ("SM, interpolated", &["modem.scheme=sm"]),
    ("16-QAM, held", &["modem.scheme=qam", "modem.estimator=held"]),
    ("16-QAM, interpolated", &["modem.scheme=qam"]),
];
/// The speeds in m/s at which the claims are tested: the paper's, and one at which the channel changes too
/// fast for the pilot interval.
const WALKING: f64 = 1.0;
const DRIVING: f64 = 10.0;

/// Measures each of the [`LINES`] against the key in `vary`, and returns their points. Their result rows are
/// appended to `rows`.
fn run_lines(lab: &mut Lab, vary: &str, rows: &mut Vec<Row>) -> Result<Vec<Vec<CurvePoint>>> {
    LINES.iter().map(|(name, keys)| lab.link_curve(name, &[&COMMON, *keys].concat(), vary, rows)).collect()
}

/// The panel of the error rates, and the panel of the goodputs.
fn panels(title: &str, x_label: &str, lines: &[Vec<CurvePoint>]) -> [Panel; 2] {
    let named = || LINES.iter().map(|(name, _)| *name).zip(lines).enumerate();
    let rates = named().flat_map(|(style, (name, points))| {
        let rates = points
            .iter()
            .filter(|point| point.ber > 0.0)
            .map(|point| (point.value, [point.ber, point.ber_low, point.ber_high]));
        rate_series(name, Mark::Curve, style, rates.collect())
    });
    let goodputs = named().map(|(style, (name, points))| {
        let goodputs = points.iter().map(|point| (point.value, point.goodput_bps / 1e6));
        Series::new(name, Mark::Curve, goodputs).with_style(style)
    });
    let panel = |title: &str, y, series| Panel { title: title.into(), x: Axis::log(x_label), y, series };
    [
        panel(title, Axis::log("Raw bit error rate"), rates.collect()),
        panel("", Axis::linear("Goodput (Mbit/s)").with_span([0.0]), goodputs.collect()),
    ]
}

pub fn section(lab: &mut Lab) -> Result<Section> {
    let mut rows = Vec::new();
    let speeds = lab.effort("channel.speed=0.2,0.5,1,2,5,10,20,50", "channel.speed=1,10,50");
    let linewidths =
        lab.effort("radio.phase_noise=1,10,30,100,300,1k,3k,10k,30k", "radio.phase_noise=1,30,1k");
    let (by_speed, by_linewidth) =
        (run_lines(lab, speeds, &mut rows)?, run_lines(lab, linewidths, &mut rows)?);

    let ber = |line: usize, speed: f64| {
        let point =
            by_speed[line].iter().find(|point| point.value == speed).expect("both efforts have this speed");
        Estimate { value: point.ber, low: point.ber_low, high: point.ber_high }
    };
    let ratio = |[sm, qam]: [usize; 2], speed| ber(0, speed).over(ber(sm, speed).min(ber(qam, speed)));
    let (held, interpolated) = ([1, 3], [2, 4]);
    let claim = Claim::new(
        format!(
            "On the link, PA-DSM passes both held estimates: its BER over the better one's at {DRIVING} m/s"
        ),
        "lower",
        [f64::NEG_INFINITY, 1.0],
        Unit::Plain(2, ""),
        ratio(held, DRIVING),
    );
    let readings = vec![
        claim.reading(format!("Held estimates at {WALKING} m/s"), ratio(held, WALKING)),
        claim.reading(format!("Interpolated estimates at {WALKING} m/s"), ratio(interpolated, WALKING)),
        claim.reading(format!("Interpolated estimates at {DRIVING} m/s"), ratio(interpolated, DRIVING)),
    ];
    let panels = [
        panels("Doppler at 16.95 GHz", "Speed (m/s)", &by_speed),
        panels("Phase noise on a still channel", "Linewidth (Hz)", &by_linewidth),
    ];
    Ok(Section {
        title: "The three schemes on the sample-level link",
        settings: "The paper has no such figure. All schemes send 4 bits per slot in 1500-byte frames with the LDPC code of rate 3/4, at \
                   2 Msym/s and -27 dBm in the office, to two antennas, with the faults of realistic radios. SM and 16-QAM send the \
                   paper's 4 pilots every 0.5 ms, and 16-QAM uses the strongest tap. Each point is a mean over the same channels.",
        figure: Figure::new(
            panels.concat(),
            "Bars are 95% intervals over the channels. A point without errors is left out.",
        ),
        rows,
        claims: vec![claim],
        readings: vec![("PA-DSM's BER over the better baseline's".into(), readings)],
    })
}
