//! Tests of the blocks, soft bits and channel estimate that the receiver reports with a frame.

use num_complex::Complex32;

use padsm_channel::bench::Bench;
use padsm_phy::chain::{Frame, FrameBlocks, Receiver};
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::frame::{BitErrors, Header};
use padsm_phy::modem::{Detector, Modulation};
use padsm_phy::waveform::Waveform;

/// Each frame's blocks, payload and raw errors.
fn receive(bench: &Bench, samples: &[Complex32]) -> Vec<(FrameBlocks, Option<Vec<u8>>, Option<BitErrors>)> {
    let mut frames = Vec::new();
    let mut keep = |frame: &Frame| {
        frames.push((frame.blocks.unwrap().clone(), frame.payload.map(Vec::from), frame.bit_errors))
    };
    let mut receiver = Receiver::new(bench.setup.waveform, bench.nr)
        .unwrap()
        .with_detector(bench.detector)
        .with_blocks(true);
    receiver.push(samples, &mut keep);
    receiver.finish(&mut keep);
    frames
}

fn noisy(snr_db: f64) -> Bench {
    Bench { test_pattern: true, ..Bench::new(Modulation::default(), 2, Waveform::default(), snr_db) }
        .offset(0.1, 2e-5, 0.3)
}

#[test]
fn decisions_and_soft_bits_are_those_that_the_receiver_went_by() {
    let mut verdicts = [0; 2];
    for (fec, snr_db) in
        [(Fec::None, 15.0), (Fec::Half, 8.0), (Fec::ThreeQuarters, 10.5), (Fec::Ldpc(LdpcRate::Half), 7.5)]
    {
        for (detector, wideband, inverted) in
            [(Detector::Lcml, false, false), (Detector::Feedback, false, true), (Detector::Lcml, true, true)]
        {
            let mut bench = Bench { fec, detector, ..noisy(snr_db) };
            (bench.setup.wideband, bench.setup.impairments.inverted) = (wideband, inverted);
            for (blocks, payload, errors) in receive(&bench, &bench.samples(6)) {
                let counted = BitErrors::count(
                    &Header { modulation: bench.modulation, ..Header::default() },
                    &blocks.sent().unwrap(),
                    &blocks.words(),
                );
                assert_eq!(counted.errors(), errors.unwrap().errors(), "{fec}, {detector:?}, {wideband}");
                assert_eq!(blocks.decode(&blocks.llr()).unwrap(), payload, "{fec}, {detector:?}, {wideband}");
                let tiny = Vec::from_iter(blocks.llr().iter().map(|llr| llr * 1e-9));
                assert!(payload.is_none() || blocks.decode(&tiny).unwrap() == payload, "{fec}");
                verdicts[usize::from(payload.is_some())] += 1;
            }
        }
    }
    assert!(verdicts.iter().all(|&count| count >= 8), "{verdicts:?}");
}

#[test]
fn a_ratio_tells_how_often_its_bit_is_wrong() {
    let (bench, mut expected, mut wrong) = (noisy(13.0), 0.0, 0);
    for (blocks, _, errors) in receive(&bench, &bench.samples(40)) {
        expected += blocks.llr().iter().map(|llr| 1.0 / (1.0 + f64::from(llr.abs()).exp())).sum::<f64>();
        wrong += errors.unwrap().errors();
    }
    assert!(
        wrong > 1000 && (expected / wrong as f64 - 1.0).abs() < 0.2,
        "{expected} expected, {wrong} wrong"
    );
}

#[test]
fn the_channel_is_the_true_one_on_one_scale_in_both_formats() {
    let levels = [false, true].map(|wideband| {
        let mut bench = Bench { test_pattern: false, ..noisy(30.0) };
        (bench.setup.wideband, bench.setup.impairments.full_scale_dbm) = (wideband, Some(45.0));
        bench.setup.impairments.inverted = true;
        let channel = receive(&bench, &bench.samples(1))[0].0.channel();
        let fit =
            bench.gains.iter().zip(&channel).map(|(sent, found)| sent.conj() * found).sum::<Complex32>()
                / 8.0;
        assert!(
            bench.gains.iter().zip(&channel).all(|(sent, found)| (found / fit - sent).norm() < 0.05),
            "{channel:?}"
        );
        fit.norm()
    });
    assert!(levels.iter().all(|level| (20.0 * level.log10() + 15.0).abs() < 0.3), "{levels:?}");
}

#[test]
fn a_frame_that_is_cut_short_has_the_blocks_that_came() {
    let bench = noisy(30.0);
    let samples = bench.samples(1);
    let frames = receive(&bench, &samples[..samples.len() / 4 * 2]);
    let (blocks, payload, _) = &frames[0];
    assert!(payload.is_none() && (300..750).contains(&blocks.count()));
    assert_eq!((blocks.values().len(), blocks.llr().len()), (8 * blocks.count(), 16 * (blocks.count() - 1)));
    assert!(blocks.decode(&blocks.llr()).unwrap_err().to_string().contains("this frame has 12048"));
}
