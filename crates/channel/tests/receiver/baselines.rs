//! The coherent baselines, SM and 16-QAM, through the emulator.

use num_complex::Complex32;
use padsm_channel::bench::{Bench, crossing, hear, sample_level};
use padsm_common::math::{from_db, q_function, to_db};
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::frame::Fec;
use padsm_phy::modem::{Estimator, LlrHistogram, Modem, Modulation, Pilots};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Waveform;

/// Returns a test link with SM, or with 16-QAM if `nt` is 1 and `psk` is 16. It has a CFO, a clock offset and
/// a delay. `pilots` is the number of pilots per tap in a burst.
fn baseline([nt, psk, nr]: [usize; 3], (pilots, interval): (usize, f64), snr_db: f64) -> Bench {
    let pilots = Pilots::new(pilots * nt, interval, nt).unwrap();
    let modem = if (nt, psk) == (1, 16) { Modem::Qam(pilots) } else { Modem::Sm(pilots) };
    let mut bench = Bench::new(Modulation::new(nt, psk).unwrap(), nr, Waveform::default(), snr_db);
    // With one antenna the test link's taps differ only in level, which SM tells apart badly, so give each
    // tap a different phase too.
    bench
        .gains
        .iter_mut()
        .zip(0..)
        .for_each(|(gain, link)| *gain *= Complex32::cis(0.4 * (link / nr) as f32));
    Bench { modem, ..bench.offset(0.1, 4e-5, 0.3) }
}

fn each_frame(bench: &Bench, estimator: Estimator, frames: u32, mut each: impl FnMut(&Frame)) {
    let mut receiver = bench.receiver(Backend::default()).with_estimator(estimator).with_blocks(true);
    bench.stream(frames, |samples| receiver.push(samples, &mut each));
    receiver.finish(each);
}

fn ber(bench: &Bench, estimator: Estimator, frames: u32) -> f64 {
    let (bench, mut counts) = (Bench { test_pattern: true, ..bench.clone() }, Vec::new());
    each_frame(&bench, estimator, frames, |frame| counts.extend(frame.bit_errors));
    assert_eq!(counts.len(), frames as usize);
    counts.iter().map(|count| count.errors() as f64 / count.bits() as f64).sum::<f64>() / f64::from(frames)
}

#[test]
fn every_size_and_code_reaches_a_receiver_that_was_told_nothing() {
    let sizes = [[1, 16, 1], [1, 16, 4], [1, 4, 2], [2, 2, 1], [2, 8, 3], [4, 4, 1], [4, 4, 2], [4, 16, 4]];
    for (index, (size, (_, fec))) in
        sizes.into_iter().flat_map(|size| Fec::NAMES.map(|fec| (size, fec))).enumerate()
    {
        let pilots = [(1, 1000.0), (3, 50.0), (16, 1e6)][index % 3];
        let mut bench =
            Bench { fec, length: [0, 1, 40, 300, 333][index % 5], ..baseline(size, pilots, 32.0) };
        bench.setup.impairments.inverted = index / 2 % 2 == 1;
        let (samples, receiver) = (bench.samples(2), Receiver::new(Waveform::default(), bench.nr).unwrap());
        let heard = hear(receiver, samples.chunks(777));
        assert_eq!(bench.delivered(&heard), [0, 1], "{size:?}, {fec}, {pilots:?}");
    }
}

#[test]
fn the_mean_power_and_the_measured_snr_are_those_of_pa_dsm() {
    let dsm = Bench::new(Modulation::default(), 2, Waveform::default(), 20.0).offset(0.1, 4e-5, 0.3);
    let levels = |bench: &Bench| {
        let (samples, heard) = (bench.samples(20), bench.run(20));
        let power =
            samples.iter().map(|sample| f64::from(sample.norm_sqr())).sum::<f64>() / samples.len() as f64;
        [to_db(power), heard.iter().map(|frame| frame.snr_db).sum::<f64>() / 20.0]
    };
    let [power, snr] = levels(&dsm);
    for size in [[4, 4, 2], [1, 16, 2]] {
        let own = levels(&baseline(size, (4, 1000.0), 20.0));
        assert!(
            (own[0] - power).abs() < 0.05 && (own[1] - snr).abs() < 0.2,
            "{own:?} against {power}, {snr}"
        );
    }
}

/// Both cases have a closed-form BER: Gray-labelled 16-QAM with maximum-ratio combining, and SM with BPSK on
/// two taps that each reach only one antenna. The four hypotheses of that SM are equivalent to QPSK rotated
/// by 45 degrees, with natural labels.
#[test]
fn with_many_pilots_on_a_still_channel_both_are_within_0_3_db_of_their_closed_forms() {
    let qam = |snr: f64| {
        let distance = (2.0 * snr / 5.0).sqrt();
        (3.0 * q_function(distance) + 2.0 * q_function(3.0 * distance) - q_function(5.0 * distance)) / 4.0
    };
    let sm = |snr: f64| {
        let flip = q_function(snr.sqrt());
        (3.0 * flip - 2.0 * flip * flip) / 2.0
    };
    let orthogonal = Bench {
        gains: [1.0, 0.0, 0.0, 1.0].map(Complex32::from).into(),
        ..baseline([2, 2, 2], (32, 500.0), 0.0)
    };
    let cases: [(_, &dyn Fn(f64) -> f64); 2] =
        [(baseline([1, 16, 2], (32, 500.0), 0.0), &qam), (orthogonal, &sm)];
    for (bench, formula) in cases {
        let exact = crossing(0, 3e-3, 10.0, |snr_db| [formula(from_db(snr_db)), 0.0]);
        let measured = crossing(0, 3e-3, exact - 0.2, |snr_db| sample_level(&bench, snr_db, 100));
        assert!((-0.1..0.3).contains(&(measured - exact)), "{:?}: {measured} dB for {exact}", bench.modem);
    }
}

#[test]
fn interpolation_beats_a_held_estimate_in_noise_and_in_phase_noise() {
    for (size, pilots, snr_db, linewidth) in [
        ([4, 4, 2], 1, 12.0, 0.0),
        ([1, 16, 2], 4, 13.0, 0.0),
        ([4, 4, 2], 1, 25.0, 30.0),
        ([1, 16, 2], 4, 25.0, 10.0),
    ] {
        let mut bench = baseline(size, (pilots, 500.0), snr_db);
        bench.setup.impairments.linewidth = linewidth;
        let [held, interpolated] =
            [Estimator::Held, Estimator::Interpolated].map(|estimator| ber(&bench, estimator, 100));
        assert!(interpolated < 0.8 * held, "{size:?} at {linewidth} Hz: {interpolated} against {held}");
    }
}

/// By the end of such a frame, the error of the header's CFO estimate often adds up to a whole cycle of
/// phase, which two pilot bursts alone cannot reveal.
#[test]
fn a_weak_frame_with_pilots_only_at_its_ends_keeps_count_of_the_carriers_turns() {
    for (size, snr_db) in [([4, 4, 2], 5.5), ([1, 16, 2], 6.0)] {
        let half = Fec::NAMES.into_iter().find(|(name, _)| *name == "ldpc-1/2").unwrap().1;
        let bench = Bench { fec: half, length: 3000, ..baseline(size, (16, 1e6), snr_db) };
        let delivered = bench.delivered(&bench.run(20)).len();
        assert!(delivered >= 19, "{size:?}: {delivered}");
    }
}

/// LLRs are calibrated if the mutual information implied by their magnitudes equals the GMI measured against
/// the bits sent.
#[test]
fn llrs_are_calibrated_when_noise_or_a_poor_estimate_causes_the_errors() {
    for (size, snr_db, linewidth) in [
        ([4, 4, 2], 5.0, 0.0),
        ([1, 16, 2], 6.0, 0.0),
        ([1, 16, 1], 10.0, 0.0),
        ([4, 4, 2], 20.0, 100.0),
        ([1, 16, 2], 20.0, 20.0),
    ] {
        for estimator in [Estimator::Held, Estimator::Interpolated] {
            let mut bench = Bench { test_pattern: true, ..baseline(size, (4, 500.0), snr_db) };
            bench.setup.impairments.linewidth = linewidth;
            let mut histogram = LlrHistogram::default();
            each_frame(&bench, estimator, 30, |frame| {
                let blocks = frame.blocks.unwrap();
                histogram.add(&blocks.llr(), &blocks.sent().unwrap(), blocks.block_bits() as usize);
            });
            let (claimed, carried) = (histogram.claimed_information(), histogram.gmi());
            // Allow more error here: the LLRs model the phase error of a held channel estimate as Gaussian
            // noise, which it is not.
            let limit = if estimator == Estimator::Held && linewidth > 0.0 { 0.06 } else { 0.025 };
            assert!(
                (claimed - carried).abs() < limit,
                "{size:?}, {linewidth} Hz, {estimator:?}: {claimed} for {carried}"
            );
        }
    }
}

#[test]
fn each_code_carries_frames_at_an_snr_where_uncoded_frames_fail() {
    for (size, snr_db) in [([4, 4, 2], 10.0), ([1, 16, 2], 12.5)] {
        for (_, fec) in Fec::NAMES {
            let bench = Bench { fec, ..baseline(size, (8, 1000.0), snr_db) };
            let delivered = bench.delivered(&bench.run(10)).len();
            assert!(
                if fec == Fec::None { delivered == 0 } else { delivered >= 8 },
                "{size:?}, {fec}: {delivered}"
            );
        }
    }
}
