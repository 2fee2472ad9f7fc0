//! Plots the spectrum, the waveform and the decision margins of a flowgraph's signal.

use super::{Control, Link, Payload};
use crate::flowgraph::Flowgraph;
use crate::text::{list, prefix, si};
use padsm_common::error::{Error, Result};
use padsm_phy::frame::{MAX_PAYLOAD, body_slots};
use padsm_phy::waveform::Feed;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// Number of emulated frames from which the decision margins are plotted.
const MARGIN_FRAMES: u64 = 400;

/// A function that plots a flowgraph's signal through given taps: [`spectrum`], [`waveform`] or [`margin`].
pub type Drawing = fn(&Flowgraph, &[usize]) -> Result<Figure>;

/// Chooses the taps by an emulated sweep, plots the signal through them with `drawing`, and adds a note with
/// the settings.
pub fn figure(flowgraph: &Flowgraph, drawing: Drawing) -> Result<Figure> {
    let taps = flowgraph.choose_taps(&flowgraph.sweep());
    let Flowgraph { environment_name, setup, .. } = flowgraph;
    let (rate, listed) = (si(setup.symbol_rate, "sym/s"), list(&taps));
    let settings = format!(
        "{}, {rate}, {}. Taps {listed} of the emulated {environment_name}, seed {}.",
        flowgraph.describe_modem(),
        setup.waveform,
        setup.seed
    );
    Ok(drawing(flowgraph, &taps)?.with_settings(settings))
}

pub fn margin(flowgraph: &Flowgraph, _: &[usize]) -> Result<Figure> {
    let mut link = Link::new(flowgraph.clone(), Payload::TestPattern(Some(MARGIN_FRAMES)));
    link.destination.constellation = true;
    let margins = link.run(&mut Control::new())?.received.margins;
    margins.ok_or_else(|| {
        Error::Unfinished(
            "no frame arrived, so there are no decision margins to plot; raise the power".into(),
        )
    })
}

/// Returns the samples and tap codes of about the first 10 000 slots of a test frame.
fn test_frame(flowgraph: &Flowgraph, taps: &[usize]) -> Result<Feed> {
    const SLOTS: usize = 10_000;
    let mut transmitter = flowgraph.transmitter(taps)?;
    transmitter.load_test_pattern(MAX_PAYLOAD, false)?;
    let (mut feed, mut piece) = (Feed::default(), Feed::default());
    while feed.codes.len() < SLOTS && transmitter.read(&mut piece) {
        feed.append(&piece);
    }
    Ok(feed)
}

pub fn spectrum(flowgraph: &Flowgraph, taps: &[usize]) -> Result<Figure> {
    /// How far from the carrier the plot goes, in symbol rates.
    const REACH: f64 = 8.0;
    let (scale, prefix) = prefix(REACH * flowgraph.symbol_rate());
    let step = flowgraph.symbol_rate() / scale;
    let line = |name: &str, mark, density: Vec<(f64, f64)>| {
        Series::new(
            name,
            mark,
            density.into_iter().filter(|(f, _)| f.abs() <= REACH).map(|(f, db)| (f * step, db)),
        )
    };
    let [fed, radiated] = flowgraph.spectra(&test_frame(flowgraph, taps)?)?;
    let panel = Panel {
        title: "Radiated spectrum".into(),
        x: Axis::linear(format!("Frequency from the carrier ({prefix}Hz)"))
            .with_range(-REACH * step, REACH * step),
        y: Axis::linear("Power in one symbol rate (dBc)").with_range(-70.0, 10.0),
        series: vec![line("after the switch", Mark::Line, radiated), line("at the feed", Mark::Dashed, fed)],
    };
    Ok(Figure::new(vec![panel], ""))
}

pub fn waveform(flowgraph: &Flowgraph, taps: &[usize]) -> Result<Figure> {
    let feed = test_frame(flowgraph, taps)?;
    let reference = body_slots(&flowgraph.header()).start;
    let (sps, slots) = (flowgraph.waveform().sps(), reference - 4..reference + 20);
    let (scale, prefix) = prefix(slots.len() as f64 / flowgraph.symbol_rate());
    let time = |slot: f64| (slot - reference as f64) / flowgraph.symbol_rate() / scale;
    let x = Axis::linear(format!("Time from the reference block ({}s)", prefix.replace('u', "µ")))
        .with_range(time(slots.start as f64), time(slots.end as f64));
    let part = |name: &str, mark, part: fn(&num_complex::Complex32) -> f32| {
        let point = |n: usize| (time((n as f64 + 0.5) / sps as f64), part(&feed.samples[n]).into());
        Series::new(name, mark, (slots.start * sps..slots.end * sps).map(point))
    };
    let mut codes = feed.codes[slots.clone()].to_vec();
    codes.sort_unstable();
    codes.dedup();
    let row = |slot: usize| codes.partition_point(|&code| code < feed.codes[slot]) as f64;
    let steps = slots.clone().flat_map(|slot| [slot, slot + 1].map(|edge| (time(edge as f64), row(slot))));
    let panels = vec![
        Panel {
            title: "Samples at the feed".into(),
            x: x.clone(),
            y: Axis::linear("Amplitude (full scale)").with_range(-1.0, 1.0),
            series: vec![
                part("I", Mark::Line, |sample| sample.re),
                part("Q", Mark::Dashed, |sample| sample.im),
            ],
        },
        Panel {
            title: "Tap schedule".into(),
            x,
            y: Axis::named("Tap", codes.iter().map(|code| (code - 1).to_string())),
            series: vec![Series::new("", Mark::Line, steps)],
        },
    ];
    Ok(Figure::new(panels, ""))
}
