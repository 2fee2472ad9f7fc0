//! Tests of a custom codebook over the whole link.

use padsm_channel::bench::{Bench, hear};
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::frame::Fec;
use padsm_phy::modem::{Detector, Modulation};
use padsm_phy::waveform::Waveform;

fn bench(modulation: Modulation, wideband: bool) -> Bench {
    let mut bench =
        Bench { length: 200, ..Bench::new(modulation, 3, Waveform::default(), 30.0) }.offset(0.1, 2e-5, 0.3);
    bench.setup.wideband = wideband;
    bench
}

#[test]
fn any_codebook_carries_frames_of_every_kind() {
    for modulation in Modulation::all_and_own().filter(|modulation| modulation.tag() != 0) {
        for (fec, detector, wideband) in [
            (Fec::None, Detector::Lcml, false),
            (Fec::Half, Detector::Feedback, false),
            (Fec::ThreeQuarters, Detector::Lcml, true),
        ] {
            let bench = Bench { fec, ..bench(modulation, wideband) };
            let receiver = Receiver::new(Waveform::default(), 3)
                .unwrap()
                .with_detector(detector)
                .with_codebook(modulation);
            assert_eq!(
                bench.delivered(&hear(receiver, [&bench.samples(2)[..]])),
                [0, 1],
                "{modulation}, {fec}"
            );
        }
    }
}

#[test]
fn a_mismatch_is_named_whichever_end_has_the_other_codebook() {
    let papers = Modulation::new(3, 8).unwrap();
    let own = |rows: &[[usize; 3]]| papers.with_codebook(rows).unwrap();
    let books = [
        papers,
        own(&[[0, 1, 2], [1, 2, 0]]),
        own(&[[0, 1, 2], [2, 0, 1]]),
        own(&[[0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 2, 1]]),
    ];
    for (sent, wideband) in books.into_iter().flat_map(|sent| [(sent, false), (sent, true)]) {
        let samples = bench(sent, wideband).samples(2);
        for expected in books.into_iter().chain([Modulation::default()]) {
            let mut verdicts = Vec::new();
            let mut keep = |frame: &Frame| {
                verdicts.push((frame.payload.is_some(), frame.diagnosis().map(|(key, _)| key)))
            };
            let mut receiver = Receiver::new(Waveform::default(), 3).unwrap().with_codebook(expected);
            receiver.push(&samples, &mut keep);
            receiver.finish(&mut keep);
            let agree = sent == expected || (sent, expected) == (papers, Modulation::default());
            assert_eq!(verdicts, [(agree, (!agree).then_some("codebook")); 2], "{sent:?} to {expected:?}");
        }
    }
}
