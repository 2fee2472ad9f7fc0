//! The sample-level link against the symbol-level detector, on the same channel.

use rand::Rng;

use padsm_channel::bench::{Bench, Rates, crossing, sample_level};
use padsm_common::math::{complex_gaussian, from_db, random};
use padsm_phy::modem::{Batch, Delayed, Encoder, Modulation, lcml};
use padsm_phy::simd::{Backend, PLANE, vectorized};
use padsm_phy::waveform::{Pulse, Waveform};

/// Simulates LC-ML at symbol level, on `H·S + N` with perfect synchronisation. Returns `[BER, FER]`.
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
