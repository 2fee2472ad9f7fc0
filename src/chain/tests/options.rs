//! What FEC, decision feedback and selection by separation gain on the sample-level link.

use super::bench::Bench;
use super::sensitivity::{crossing, sample_level};
use crate::chain::Frame;
use crate::flowgraph::Flowgraph;
use crate::frame::{BitErrors, Fec};
use crate::modem::{Detector, Modulation};
use crate::plot::{Axis, Figure, Mark, Panel, Series};
use crate::simd::Backend;
use crate::waveform::{Feed, Waveform};

#[test]
fn every_size_decodes_with_every_code_and_detector() {
    for modulation in Modulation::all() {
        for (fec, detector, length) in [
            (Fec::Half, Detector::Lcml, 0),
            (Fec::ThreeQuarters, Detector::Feedback, 333),
            (Fec::Half, Detector::Feedback, 101),
        ] {
            let bench =
                Bench { fec, detector, length, ..Bench::new(modulation, 3, Waveform::default(), 24.0) }
                    .offset(0.2, 1e-4, 0.3);
            let samples = bench.samples(2);
            for backend in Backend::available() {
                let heard = bench.receive(backend, samples.chunks(1001));
                assert_eq!(bench.delivered(&heard), [0, 1], "{modulation}, {fec}, {detector:?}, {backend}");
            }
        }
    }
}

#[test]
fn feedback_saves_the_frames_that_lcml_loses_whichever_way_round_the_spectrum_is() {
    for inverted in [false, true] {
        let [lcml, feedback] = [Detector::Lcml, Detector::Feedback].map(|detector| {
            let mut bench =
                Bench { detector, ..Bench::new(Modulation::default(), 2, Waveform::default(), 15.5) };
            bench.setup.impairments.inverted = inverted;
            bench.delivered(&bench.receive(Backend::default(), bench.samples(40).chunks(1001)))
        });
        assert!(lcml.iter().all(|frame| feedback.contains(frame)), "{lcml:?}, {feedback:?}");
        assert!(lcml.len() < 15 && feedback.len() > 25, "{lcml:?}, {feedback:?}");
    }
}

#[test]
fn the_longest_coded_frame_decodes() {
    let modulation = Modulation::new(1, 2).unwrap();
    let bench = Bench { fec: Fec::Half, length: 8192, ..Bench::new(modulation, 2, Waveform::default(), 5.0) };
    let bench = bench.offset(-0.25, -1e-4, 0.3);
    assert_eq!(bench.delivered(&bench.run(3)), [0, 1, 2]);
}

#[test]
fn rate_one_half_gains_6_db_at_1_percent_of_frames_lost() {
    let needs = |fec, guess| {
        crossing(1, 0.01, guess, |snr| sample_level(&Bench { fec, ..Bench::reference() }, snr, 1000))
    };
    let (uncoded, half, three_quarters) =
        (needs(Fec::None, 18.5), needs(Fec::Half, 8.5), needs(Fec::ThreeQuarters, 11.0));
    println!(
        "1% of frames lost at {uncoded:.2} dB uncoded, {three_quarters:.2} dB at 3/4, {half:.2} dB at 1/2"
    );
    assert!(uncoded - half >= 6.0 && (half..uncoded - 3.0).contains(&three_quarters));
}

#[test]
fn feedback_gains_one_and_a_half_db_at_ber_1e_3() {
    let needs = |detector, guess| {
        crossing(0, 1e-3, guess, |snr| sample_level(&Bench { detector, ..Bench::reference() }, snr, 200))
    };
    let (lcml, feedback) = (needs(Detector::Lcml, 14.0), needs(Detector::Feedback, 12.0));
    println!("BER 1e-3 at {lcml:.2} dB with LC-ML, {feedback:.2} dB with feedback");
    assert!(lcml - feedback >= 1.5);
}

/// The BER over `frames` of 500 bytes after one sweep, in each of `draws` offices, with one antenna
/// and at the SNR that -5 dBm gives at 50 Msym/s.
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
