//! Tests of the failure diagnosis, over 100 seeded runs for each cause. Each run has its own random channel,
//! level and offsets.

use num_complex::Complex32;
use rand::RngExt;

use padsm_channel::bench::{Bench, RATE};
use padsm_common::math::{Random, complex_gaussian, from_db, gaussian, phasor, random};
use padsm_phy::chain::{Receiver, Statistics};
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::Waveform;

const RUNS: u64 = 100;

/// Returns a random test link: four taps of unequal strength and any phase, and two to four antennas.
fn draw(random: &mut Random, seed: u64) -> Bench {
    let nr = random.random_range(2..=4);
    let mut bench =
        Bench::new(Modulation::default(), nr, Waveform::default(), random.random_range(28.0..40.0));
    for (index, gain) in bench.gains.iter_mut().enumerate() {
        *gain *= phasor(random.random_range(0.0..0.1) + 0.37 * (index / nr) as f64)
            * random.random_range(0.75..1.0);
    }
    bench.setup.seed = seed;
    bench.offset(random.random_range(-0.2..0.2), random.random_range(-5e-5..5e-5), random.random())
}

/// Asserts that at least 90 runs get the diagnosis `expected`, and that no other run blames the switch. `set`
/// adds the fault to the test link, and `spoil` adds it to the samples, given their signal amplitude.
fn check(
    expected: Option<&str>,
    set: impl Fn(&mut Bench, &mut Random),
    spoil: impl Fn(&mut Vec<Complex32>, usize, f32, &mut Random),
) {
    let run = |seed: u64| {
        let mut random = random(seed, &[21]);
        let mut bench = draw(&mut random, seed);
        set(&mut bench, &mut random);
        let mut samples = bench.samples(6);
        let amplitude = (samples.iter().map(Complex32::norm_sqr).sum::<f32>() / samples.len() as f32).sqrt();
        spoil(&mut samples, bench.nr, amplitude, &mut random);
        let (mut receiver, mut statistics) =
            (Receiver::new(Waveform::default(), bench.nr).unwrap(), Statistics::default());
        receiver.push(&samples, |frame| statistics.add(frame));
        receiver.finish(|frame| statistics.add(frame));
        (statistics.frames_bad > 0).then(|| statistics.diagnosis().map(|(key, _)| key))
    };
    // A run in which no frame fails has nothing to diagnose.
    let keys = Vec::from_iter((0..3 * RUNS).filter_map(run).take(RUNS as usize));
    let right = keys.iter().filter(|&&key| key == expected).count();
    println!(
        "{expected:?}: {right} of {}; {:?}",
        keys.len(),
        Vec::from_iter(keys.iter().filter(|&&key| key != expected))
    );
    assert!(right >= 90);
    assert!(expected == Some("switch") || !keys.contains(&Some("switch")));
}

fn check_setting(expected: Option<&str>, set: impl Fn(&mut Bench, &mut Random)) {
    check(expected, set, |_, _, _, _| {});
}

/// Sets the modem used with a Pluto: two taps, QPSK and one antenna.
fn two_taps_and_one_antenna(bench: &mut Bench, random: &mut Random) {
    (bench.modulation, bench.nr) = (Modulation::new(2, 4).unwrap(), 1);
    bench.gains = vec![Complex32::ONE, phasor(random.random()) * random.random_range(0.5..0.75)];
}

#[test]
fn echoes() {
    check(
        Some("echoes"),
        |_, _| {},
        |samples, nr, _, random| {
            let delay = nr * random.random_range(3..80);
            let gains =
                Vec::from_iter((0..nr).map(|_| phasor(random.random()) * random.random_range(0.25..0.5)));
            for index in (delay..samples.len()).rev() {
                let echo = samples[index - delay] * gains[index % nr];
                samples[index] += echo;
            }
        },
    );
}

#[test]
fn taps_whose_delays_differ() {
    for change in [|_: &mut Bench, _: &mut Random| {}, two_taps_and_one_antenna] {
        check_setting(Some("echoes"), |bench, random| {
            change(bench, random);
            let (nt, spread) = (bench.modulation.nt(), random.random_range(0.5..2.0) / RATE);
            bench.delays =
                [0.0, 1.0, random.random(), random.random()][..nt].iter().map(|x| spread * x).collect();
            bench.delays.rotate_left(random.random_range(0..nt));
            bench.setup.tap_delays = true;
        });
    }
}

#[test]
fn a_spur_that_wanders() {
    check(
        Some("spur"),
        |_, _| {},
        |samples, nr, amplitude, random| {
            let (frequency, level) =
                (random.random_range(-0.1..0.1), from_db(random.random_range(-12.0..-5.0) / 2.0) as f32);
            let (jitter, mut cycles) = (random.random_range(0.003..0.01), 0.0);
            for sample in samples.chunks_exact_mut(nr) {
                cycles += frequency + jitter * gaussian(random);
                sample.iter_mut().for_each(|value| *value += phasor(cycles) * amplitude * level);
            }
        },
    );
}

#[test]
fn phase_noise() {
    check_setting(Some("phase_noise"), |bench, random| {
        bench.setup.impairments.linewidth = random.random_range(5e-4..4e-3) * RATE;
    });
}

#[test]
fn low_snr() {
    check_setting(Some("low_snr"), |bench, random| bench.setup.power_dbm = random.random_range(4.0..15.0));
}

#[test]
fn a_stuck_switch() {
    check_setting(Some("switch"), |bench, random| {
        bench.setup.switch.stuck_at = Some(random.random_range(0..4));
        bench.setup.power_dbm = random.random_range(16.0..50.0);
    });
}

#[test]
fn a_switch_that_moves_inside_the_pulse() {
    check_setting(Some("switch"), |bench, random| {
        bench.setup.switch.skew = random.random_range(0.3..0.5) * [-1.0, 1.0][random.random_range(0..2)];
    });
}

#[test]
fn a_switch_that_is_slots_late_or_early() {
    for change in [|_: &mut Bench, _: &mut Random| {}, two_taps_and_one_antenna] {
        check_setting(Some("switch"), |bench, random| {
            change(bench, random);
            bench.setup.switch.skew = random.random_range(0.5..3.5) * [-1.0, 1.0][random.random_range(0..2)];
        });
    }
}

#[test]
fn two_taps_alike() {
    check_setting(Some("taps_alike"), |bench, random| {
        let (nr, step) = (bench.nr, phasor(f64::from(random.random_range(0..8)) / 8.0));
        (0..nr).for_each(|antenna| bench.gains[2 * nr + antenna] = bench.gains[nr + antenna] * step);
    });
}

#[test]
fn no_cause_is_named_for_impulses() {
    check(
        None,
        |_, _| {},
        |samples, nr, amplitude, random| {
            for burst in samples.chunks_exact_mut(nr * random.random_range(5000..12_000)) {
                burst
                    .iter_mut()
                    .rev()
                    .take(16 * nr)
                    .for_each(|value| *value += complex_gaussian(random) * 20.0 * amplitude);
            }
        },
    );
}

#[test]
fn no_cause_is_named_for_dropped_samples() {
    check(
        None,
        |_, _| {},
        |samples, nr, _, random| {
            let period = random.random_range(5000..12_000);
            for at in (1..samples.len() / nr / period).rev().map(|drop| nr * drop * period) {
                samples.drain(at..at + nr * random.random_range(1..300));
            }
        },
    );
}

#[test]
fn no_cause_is_named_for_an_iq_imbalance() {
    check_setting(None, |bench, random| {
        bench.setup.impairments.iq_phase_degrees = random.random_range(25.0..45.0)
    });
}
