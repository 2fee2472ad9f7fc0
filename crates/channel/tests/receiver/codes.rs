//! Tests of the gains from FEC and from decision feedback on the sample-level link.

use padsm_channel::bench::{Bench, crossing, sample_level};
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::modem::{Detector, Modulation};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Waveform;

#[test]
fn every_size_decodes_with_every_code_and_detector() {
    for modulation in Modulation::all() {
        for (fec, detector, length) in [
            (Fec::Half, Detector::Lcml, 0),
            (Fec::ThreeQuarters, Detector::Feedback, 333),
            (Fec::Half, Detector::Feedback, 101),
            (Fec::Ldpc(LdpcRate::OneThird), Detector::Lcml, 0),
            (Fec::Ldpc(LdpcRate::FiveSixths), Detector::Feedback, 333),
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
fn ldpc_frames_arrive_within_1_3_db_of_the_mutual_information_in_both_formats() {
    for (rate, floor_db) in [
        (LdpcRate::OneThird, 4.8),
        (LdpcRate::Half, 6.0),
        (LdpcRate::TwoThirds, 7.2),
        (LdpcRate::ThreeQuarters, 7.9),
        (LdpcRate::FiveSixths, 8.9),
    ] {
        for wideband in [false, true] {
            let mut bench = Bench { fec: Fec::Ldpc(rate), ..Bench::reference() };
            (bench.setup.wideband, bench.setup.impairments.inverted) = (wideband, wideband);
            bench.setup.power_dbm = floor_db + 1.3;
            let delivered = bench.delivered(&bench.run(50)).len();
            assert!(delivered >= 49, "{rate:?}, wideband {wideband}: {delivered}");
        }
    }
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
