//! Measures the gain of tap selection by separation on the sample-level link.

use crate::flowgraph::Flowgraph;
use padsm_channel::bench::{Bench, sample_level};
use padsm_phy::chain::Frame;
use padsm_phy::frame::{BitErrors, Fec};
use padsm_phy::modem::Detector;
use padsm_phy::waveform::Feed;
use padsm_plot::{Axis, Figure, Mark, Panel, Series};

/// Returns the BER over `frames` frames of 500 bytes after one sweep, in each of `draws` random office
/// channels. It uses one antenna, and the SNR that -5 dBm gives at 50 Msym/s.
fn office_ber(rule: &str, speed: f64, frames: usize, draws: u64) -> f64 {
    let (rule, speed) = (format!("selection.rule={rule}"), format!("channel.speed={speed}"));
    let mut flowgraph = Flowgraph::shipped("office")
        .unwrap()
        .with(&["modem.nr=1", "radio.power=-18.98", &rule, &speed])
        .unwrap();
    let mut total = BitErrors::default();
    for seed in 0..draws {
        flowgraph.setup.seed = seed;
        let mut transmitter = flowgraph.transmitter(&flowgraph.choose_taps(&flowgraph.sweep())).unwrap();
        let (mut emulator, mut feed, mut samples) = (flowgraph.emulator(), Feed::default(), Vec::new());
        for _ in 0..frames {
            transmitter.load_test_pattern(500, false).unwrap();
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut samples);
            }
        }
        emulator.finish(&mut samples);
        let (mut receiver, before) = (flowgraph.receiver(1).unwrap(), total.bits());
        let mut count = |frame: &Frame| total += frame.bit_errors.unwrap();
        receiver.push(&samples, &mut count);
        receiver.finish(count);
        assert!(total.bits() > before, "seed {seed} lost every header");
    }
    total.errors() as f64 / total.bits() as f64
}

#[test]
fn separation_cuts_the_ber_tenfold_in_the_office_with_one_antenna() {
    let [rssi, separation] = ["rssi", "separation"].map(|rule| office_ber(rule, 0.0, 1, 2000));
    println!("BER {rssi:.2e} by RSSI, {separation:.2e} by separation");
    assert!(rssi > 10.0 * separation);
}

#[test]
#[ignore = "takes a minute, and rewrites docs/pictures/options.svg"]
fn the_gain_of_separation_fades_with_speed_in_the_manuals_picture() {
    let loss = |(name, fec, detector, from): (&str, Fec, Detector, f64)| {
        let bench = Bench { fec, detector, ..Bench::reference() };
        let point = |snr: f64| (snr, sample_level(&bench, snr, 1000)[1]);
        Series::new(name, Mark::Curve, (0..6).map(|step| point(from + 0.75 * f64::from(step))))
    };
    let links = [
        ("the paper's", Fec::None, Detector::Lcml, 15.5),
        ("feedback", Fec::None, Detector::Feedback, 13.5),
        ("FEC 3/4", Fec::ThreeQuarters, Detector::Lcml, 8.5),
        ("FEC 1/2", Fec::Half, Detector::Lcml, 6.0),
    ];
    let speeds = [0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0];
    let [rssi, separation] =
        ["rssi", "separation"].map(|rule| speeds.map(|speed| (speed, office_ber(rule, speed, 17, 300))));
    let gains: Vec<_> = rssi.iter().zip(separation).map(|(rssi, separation)| rssi.1 / separation.1).collect();
    println!("separation gains {gains:.1?} at {speeds:?} m/s");
    assert!(gains[0] > 10.0 && gains[6] < gains[0] / 10.0);

    let panels = vec![
        Panel {
            title: "FEC and decision feedback, on the bench channel".into(),
            x: Axis::linear("SNR (dB)"),
            y: Axis::log("Share of 1500-byte frames lost").with_range(1e-3, 1.0),
            series: links.map(loss).into(),
        },
        Panel {
            title: "Selection, in the office with one antenna".into(),
            x: Axis::log("UE speed (m/s)"),
            y: Axis::log("BER over the 10 ms after a sweep"),
            series: vec![
                Series::new("RSSI", Mark::Curve, rssi),
                Series::new("separation", Mark::Curve, separation),
            ],
        },
    ];
    let figure = Figure::new(panels, "The sample-level link through the emulator, at Nt=4 and 8-PSK.");
    std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/pictures/options.svg"), figure.svg()).unwrap();
}
