//! Tests the plain and the wideband receiver in the paper's three environments, with tap delays and echoes.

use crate::flowgraph::Flowgraph;
use padsm_phy::chain::Frame;
use padsm_phy::frame::frame_slots;
use padsm_phy::waveform::Feed;

const ENVIRONMENTS: [&str; 3] = ["office", "factory", "canyon"];

fn at_50(environment: &str, settings: &[&str]) -> Flowgraph {
    Flowgraph::shipped(&format!("{environment}-50")).unwrap().with(settings).unwrap()
}

/// Returns the fraction of frames that arrive, over `seeds` seeds from 0. Each seed has its own sweep.
fn arriving(mut flowgraph: Flowgraph, seeds: u32, frames: u32) -> f64 {
    let mut good = 0;
    for seed in 0..seeds {
        flowgraph.setup.seed = seed.into();
        let mut transmitter = flowgraph.transmitter(&flowgraph.choose_taps(&flowgraph.sweep())).unwrap();
        let (mut emulator, mut feed, mut samples) = (flowgraph.emulator(), Feed::default(), Vec::new());
        for _ in 0..frames {
            transmitter.load_test_pattern(flowgraph.frame_bytes, false).unwrap();
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut samples);
            }
        }
        emulator.finish(&mut samples);
        let mut receiver = flowgraph.receiver(flowgraph.nr).unwrap();
        let mut count = |frame: &Frame| good += u32::from(frame.payload.is_some());
        receiver.push(&samples, &mut count);
        receiver.finish(count);
    }
    f64::from(good) / f64::from(seeds * frames)
}

#[test]
fn at_50_msym_per_second_95_percent_of_frames_arrive() {
    for environment in ENVIRONMENTS {
        let share = arriving(at_50(environment, &[]), 50, 2);
        assert!(share >= 0.95, "{environment}: {share}");
    }
}

/// For comparison, decision feedback alone delivers 86% of the frames in this case.
#[test]
fn with_one_antenna_in_the_canyon_the_sequence_detector_delivers_nearly_every_frame() {
    let share = arriving(at_50("canyon", &["modem.nr=1"]), 60, 1);
    assert!(share > 0.95, "{share}");
}

#[test]
#[cfg(feature = "plot")]
#[ignore = "takes minutes, and rewrites docs/pictures/goodput.svg"]
fn goodput_against_the_symbol_rate_in_the_readmes_picture() {
    use padsm_plot::{Axis, Figure, Mark, Panel, Series};

    let curve = |environment: &str, wideband: bool| {
        let point = |rate: f64| {
            let (rate_key, frames_key) =
                (format!("waveform.symbol_rate={rate}M"), format!("modem.wideband={wideband}"));
            let flowgraph = at_50(environment, &[&rate_key, &frames_key]);
            let bits_per_slot = 8.0 * flowgraph.frame_bytes as f64 / frame_slots(&flowgraph.header()) as f64;
            (rate, rate * bits_per_slot * arriving(flowgraph, 100, 3))
        };
        let points = [1.0, 2.0, 3.0, 5.0, 7.0, 10.0, 15.0, 20.0, 30.0, 40.0, 50.0].map(point);
        println!("{environment}, wideband {wideband}: {points:.1?}");
        assert_eq!(points[10].1 > 150.0, wideband);
        let receiver = if wideband { "equaliser" } else { "the paper's receiver" };
        Series::new(format!("{environment}, {receiver}"), Mark::Curve, points)
    };
    let panel = Panel {
        title: "Goodput with each tap's delay and echoes".into(),
        x: Axis::linear("Symbol rate (Msym/s)").with_range(0.0, 51.0),
        y: Axis::linear("Goodput (Mbit/s)").with_range(0.0, 175.0),
        series: [true, false]
            .iter()
            .flat_map(|&wideband| ENVIRONMENTS.map(|each| curve(each, wideband)))
            .collect(),
    };
    let note = "Emulated, over 100 channels: Nt=4, Nr=2, 8-PSK, uncoded frames of 1500 bytes.";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/pictures/goodput.svg");
    std::fs::write(path, Figure::new(vec![panel], note).svg()).unwrap();
}
