//! The sample-level link against the symbol-level detector, on the same channel.

use rand::Rng;

use super::bench::Bench;
use crate::math::{complex_gaussian, from_db, random};
use crate::modem::{Batch, Delayed, Encoder, Modulation, lcml};
use crate::simd::{Backend, PLANE, vectorized};
use crate::waveform::{Pulse, Waveform};

/// The bit error rate and the share of frames lost.
type Rates = [f64; 2];

/// LC-ML on `H·S + N`, with nothing to synchronise.
fn symbol_level(bench: &Bench, snr_db: f64, frames: u32) -> Rates {
    let (modulation, nr, bits) = (bench.modulation, bench.nr, bench.modulation.block_bits());
    let (noise, mut random) = (from_db(-snr_db / 2.0) as f32, random(13, &[]));
    let (mut previous, mut current) = (Delayed::new(modulation.nt(), nr), Batch::new(modulation.nt(), nr));
    let (mut encoder, mut wrong_bits) = (Encoder::new(modulation), Vec::new());
    let (blocks, backend) = ((8 * (bench.length + 4)).div_ceil(bits as usize), Backend::default());
    while wrong_bits.len() <= blocks * frames as usize {
        let sent: [u64; PLANE] = std::array::from_fn(|_| random.next_u64() >> (64 - bits));
        for (block, &word) in sent.iter().enumerate() {
            for (t, slot) in encoder.encode(word).iter().enumerate() {
                for (antenna, gain) in bench.gains[slot.member() * nr..][..nr].iter().enumerate() {
                    current.set(
                        block,
                        t,
                        antenna,
                        gain * slot.symbol() + complex_gaussian(&mut random) * noise,
                    );
                }
            }
        }
        vectorized!(backend, simd => previous.follow(simd, &current));
        let mut decided = [0; PLANE];
        lcml(backend, modulation, &previous.batch, &current, &mut decided);
        wrong_bits
            .extend(sent.iter().zip(decided).map(|(sent, decided)| (sent ^ decided).count_ones() as u8));
    }
    let per_frame = wrong_bits[1..].chunks_exact(blocks).take(frames as usize);
    let errors: Vec<u32> = per_frame.map(|frame| frame.iter().map(|&wrong| u32::from(wrong)).sum()).collect();
    let lost = errors.iter().filter(|&&errors| errors > 0).count();
    [f64::from(errors.iter().sum::<u32>()) / (blocks * bits as usize) as f64, lost as f64]
        .map(|x| x / f64::from(frames))
}

pub fn sample_level(bench: &Bench, snr_db: f64, frames: u32) -> Rates {
    let mut bench = Bench { test_pattern: true, ..bench.clone() };
    bench.setup.power_dbm = snr_db;
    let heard = bench.run(frames);
    let counts = || heard.iter().filter_map(|frame| frame.bit_errors);
    let ber = counts().map(|count| count.errors()).sum::<u64>() as f64
        / counts().map(|count| count.bits()).sum::<u64>() as f64;
    // The error rate must not look better for leaving out the worst frames.
    assert!(counts().count() as f64 >= 0.97 * f64::from(frames), "{} headers of {frames}", counts().count());
    [ber, 1.0 - heard.iter().filter(|frame| frame.payload.is_some()).count() as f64 / f64::from(frames)]
}

/// The SNR at which rate number `which` falls through `target`, in steps of 0.5 dB from `start`.
pub fn crossing(which: usize, target: f64, start: f64, rates: impl Fn(f64) -> Rates) -> f64 {
    let excess = |snr_db: f64| (rates(snr_db)[which].max(1e-9) / target).ln();
    let mut last = (start, excess(start));
    let step = 0.5f64.copysign(last.1);
    for _ in 0..30 {
        let next = (last.0 + step, excess(last.0 + step));
        if next.1 * last.1 <= 0.0 {
            return last.0 + step * last.1 / (last.1 - next.1);
        }
        last = next;
    }
    panic!("the rate never crossed {target}");
}

fn assert_within_a_fifth_of_a_db(bench: &Bench, guess_db: f64) {
    for (which, (name, target, frames)) in
        [("BER 1e-3", 1e-3, 200), ("10% of frames lost", 0.1, 800)].into_iter().enumerate()
    {
        let ideal =
            crossing(which, target, guess_db + 2.5 * which as f64, |snr| symbol_level(bench, snr, frames));
        let real = crossing(which, target, ideal, |snr| sample_level(bench, snr, frames));
        let (modulation, waveform) = (bench.modulation, bench.setup.waveform);
        println!(
            "{modulation}, Nr={}, {waveform}: {name} at {ideal:.2} dB, loss {:.2} dB",
            bench.nr,
            real - ideal
        );
        assert!((-0.2..0.2).contains(&(real - ideal)));
    }
}

fn bench(nt: usize, psk: usize, nr: usize, pulse: Pulse, sps: usize) -> Bench {
    let mut bench =
        Bench::new(Modulation::new(nt, psk).unwrap(), nr, Waveform::new(pulse, sps, 0.0).unwrap(), 0.0);
    bench.setup.impairments.dc_db = Some(0.0);
    bench
}

#[test]
fn the_default_modem_on_the_bench_channel() {
    assert_within_a_fifth_of_a_db(&Bench::reference(), 14.0);
}

#[test]
fn taps_of_unequal_strength() {
    let mut bench = bench(4, 8, 2, Pulse::HalfSine, 4).offset(-0.02, -1e-4, 0.11);
    bench.gains.iter_mut().enumerate().for_each(|(i, gain)| *gain *= [0.5, 1.0, 2.0, 0.7][i / 2]);
    assert_within_a_fifth_of_a_db(&bench, 18.0);
}

#[test]
fn the_densest_modem_at_the_fewest_samples() {
    assert_within_a_fifth_of_a_db(&bench(6, 16, 4, Pulse::Hann, 3).offset(-0.25, 1e-4, 0.5), 17.0);
}

#[test]
fn the_sparsest_modem_where_acquisition_is_hardest() {
    assert_within_a_fifth_of_a_db(&bench(1, 2, 1, Pulse::HalfSine, 4).offset(0.25, -1e-4, 0.25), 8.0);
    assert_within_a_fifth_of_a_db(&bench(1, 2, 4, Pulse::HalfSine, 4).offset(-0.25, 1e-4, 0.25), 3.5);
}
