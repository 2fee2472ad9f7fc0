//! The receivers' LLRs: their calibration, their mutual information, and the frame loss that it predicts.

use padsm_channel::bench::Bench;
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::modem::Modulation;

fn bench_channel(snr_db: f64) -> Bench {
    let mut bench = Bench { test_pattern: true, ..Bench::reference() };
    bench.setup.power_dbm = snr_db;
    bench
}

fn for_each_frame(bench: &Bench, frames: u32, mut visit: impl FnMut(&Frame)) {
    let mut receiver =
        Receiver::new(bench.setup.waveform, bench.nr).unwrap().with_blocks(true).with_gmi(true);
    bench.stream(frames, |samples| receiver.push(samples, &mut visit));
    receiver.finish(&mut visit);
}

fn mean_gmi(bench: &Bench, frames: u32) -> f64 {
    let mut sum = 0.0;
    for_each_frame(bench, frames, |frame| sum += frame.gmi.unwrap());
    sum / f64::from(frames)
}

/// Returns the ratio of actual bit errors to those that the LLRs predict, for LLR magnitudes of 0 to 1, 1 to
/// 2 and 2 to 4. Calibrated LLRs give 1.
fn calibration(bench: &Bench) -> [f64; 3] {
    let (mut wrong, mut predicted) = ([0.0; 3], [0.0; 3]);
    for_each_frame(bench, 12, |frame| {
        let (blocks, width) = (frame.blocks.unwrap(), bench.modulation.block_bits());
        let sent = blocks
            .sent()
            .unwrap()
            .into_iter()
            .flat_map(|word| (0..width).rev().map(move |bit| word >> bit & 1));
        for (llr, bit) in blocks.llr().into_iter().zip(sent).filter(|(llr, _)| *llr != 0.0 && llr.abs() < 4.0)
        {
            let range = (llr.abs() as usize).min(2);
            wrong[range] += f64::from((llr < 0.0) != (bit == 1));
            predicted[range] += 1.0 / (1.0 + f64::from(llr.abs()).exp());
        }
    });
    assert!(predicted.iter().all(|&count| count > 200.0), "{predicted:?}");
    std::array::from_fn(|range| wrong[range] / predicted[range])
}

#[test]
fn of_the_bits_with_a_given_llr_the_predicted_share_is_wrong() {
    let other = |nt, psk, nr, snr_db| {
        let bench = Bench::new(Modulation::new(nt, psk).unwrap(), nr, Default::default(), snr_db);
        Bench { test_pattern: true, ..bench.offset(0.1, 2e-5, 0.3) }
    };
    let benches = [5.0, 7.0, 9.5].map(bench_channel).into_iter().chain([
        other(4, 2, 4, 0.5),
        other(1, 4, 2, 3.0),
        other(2, 16, 1, 12.0),
    ]);
    let mut results = Vec::new();
    for mut bench in benches {
        for wideband in [false, true] {
            (bench.fec, bench.setup.wideband) = (Fec::Ldpc(LdpcRate::Half), wideband);
            results.push((
                bench.modulation.to_string(),
                bench.setup.power_dbm,
                wideband,
                calibration(&bench),
            ));
        }
    }
    println!("{results:.2?}");
    assert!(results.iter().flat_map(|result| result.3).all(|ratio| (0.7..1.43).contains(&ratio)));
}

/// The SNRs come from an independent model of LC-ML's max-log LLRs. They are accurate to about 0.1 dB, which
/// is 0.013 bits of GMI.
#[test]
fn the_gmi_on_the_bench_channel_is_that_of_an_independent_model() {
    for (snr_db, expected) in [(4.8, 1.0 / 3.0), (6.0, 0.5), (7.2, 2.0 / 3.0), (7.9, 0.75), (8.9, 5.0 / 6.0)]
    {
        // Uncoded data frames all fail their CRC at this SNR, so their GMI is estimated from the LLRs alone
        // and gets a wider tolerance.
        for (test_pattern, tolerance) in [(true, 0.02), (false, 0.06)] {
            let gmi = mean_gmi(&Bench { test_pattern, ..bench_channel(snr_db) }, 12);
            assert!((gmi - expected).abs() < tolerance, "{gmi} at {snr_db} dB");
        }
    }
}

#[test]
fn an_uncoded_wideband_frame_has_more_information_than_a_plain_one() {
    let [plain, wideband] = [false, true].map(|wideband| {
        let mut bench = bench_channel(8.0);
        bench.setup.wideband = wideband;
        mean_gmi(&bench, 6)
    });
    assert!((plain + 0.04..0.9).contains(&wideband), "{plain} and {wideband}");
}

#[test]
fn a_good_data_frame_has_the_gmi_of_a_test_frame_and_alike_taps_lower_it() {
    let coded =
        |test_pattern| Bench { test_pattern, fec: Fec::Ldpc(LdpcRate::OneThird), ..bench_channel(25.0) };
    assert!(mean_gmi(&coded(false), 2) > 0.999);
    let [data, test] = [false, true].map(|test_pattern| {
        let mut bench = coded(test_pattern);
        bench.gains[3] = bench.gains[1];
        mean_gmi(&bench, 4)
    });
    assert!((data - test).abs() < 0.02 && test < 0.9, "{data} and {test}");
}

#[test]
fn the_predicted_loss_is_within_half_a_db_of_the_link_for_each_code() {
    for (&(name, fec), length) in Fec::NAMES[1..].iter().flat_map(|code| [(code, 100), (code, 1500)]) {
        let bench = |snr_db| Bench { fec, length, ..bench_channel(snr_db) };
        let (mut low, mut high) = (4.0, 12.0);
        while high - low > 0.1 {
            let middle = (low + high) / 2.0;
            let gmi = mean_gmi(&Bench { fec: Fec::None, length: 4000, ..bench(middle) }, 2);
            *(if fec.predicted_loss(gmi, length + 4).unwrap() > 0.1 { &mut low } else { &mut high }) = middle;
        }
        let lost = |snr_db| 60 - bench(snr_db).run(60).iter().filter(|frame| frame.payload.is_some()).count();
        let (below, above) = (lost(low - 0.5), lost(high + 0.5));
        println!("{name}, {length} bytes: 10% predicted at {high} dB; {below} and {above} of 60 lost");
        assert!(below > 6 && above < 6);
    }
}
