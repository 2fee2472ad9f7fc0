//! Tests each impairment of the emulator in isolation against its formula.

use std::f64::consts::{PI, TAU};

use rand::Rng;

use super::*;
use crate::environment::LIGHT_SPEED;
use crate::{Environment, Impairments, Interference, Propagation, SwitchModel};
use padsm_common::math::{phasor, random};
use padsm_phy::modem::Slot;
use padsm_phy::waveform::{Shaper, Waveform};

const RATE: f64 = 1e6;

/// Returns a set-up with ideal hardware, and a gain of 1 from the transmitted samples to the received ones.
fn ideal() -> Setup {
    let mut setup = Setup::ideal(Waveform::default(), RATE);
    setup.power_dbm = to_db(setup.waveform.mean_power());
    setup.impairments.full_scale_dbm = Some(0.0);
    setup
}

fn with_faults(change: impl FnOnce(&mut Impairments)) -> Setup {
    let mut setup = ideal();
    change(&mut setup.impairments);
    setup
}

fn with_switch(switch: SwitchModel) -> Setup {
    Setup { switch, ..ideal() }
}

fn run(setup: &Setup, fading: &Fading, feed: &Feed) -> Vec<Complex32> {
    let (mut emulator, mut received) = (Emulator::new(Backend::default(), setup, fading.clone()), Vec::new());
    emulator.process(feed, &mut received);
    emulator.finish(&mut received);
    received
}

/// A channel in which tap 0 has a gain of 1 and tap 1 of j.
fn two_taps() -> Fading {
    Fading::fixed(&[Complex32::ONE, Complex32::I], 1)
}

/// Generates a tone of amplitude 0.5 at `turns` cycles per sample, sent through one tap.
fn tone(turns: f64, slots: usize, tap: u8) -> Feed {
    Feed {
        samples: (0..4 * slots).map(|n| phasor(turns * n as f64) * 0.5).collect(),
        codes: vec![tap + 1; slots],
    }
}

fn random_slots(taps: &[usize], count: usize) -> Feed {
    let mut random = random(8, &[]);
    let slots: Vec<_> =
        (0..count).map(|k| Slot::new(k % taps.len(), random.next_u32() as usize % 16)).collect();
    let mut feed = Feed::default();
    Shaper::new(Waveform::default(), taps).shape(
        padsm_phy::simd::Backend::default(),
        &slots,
        0..count,
        &mut feed,
    );
    feed
}

fn assert_follows(received: &[Complex32], tolerance: f32, expected: impl Fn(usize) -> Complex32) {
    for (n, value) in received[..received.len() - 100].iter().enumerate().skip(100) {
        assert!((value - expected(n)).norm() < tolerance, "{n}: {} is not {}", received[n], expected(n));
    }
}

#[test]
fn with_every_fault_off_each_sample_gets_its_taps_gain() {
    let feed = random_slots(&[0, 1], 1000);
    let gains = [Complex32::ONE, Complex32::new(0.3, -0.2), Complex32::I, Complex32::ZERO];
    let received = run(&ideal(), &Fading::fixed(&gains, 2), &feed);
    assert_eq!(received.len(), 2 * feed.samples.len());
    for (i, value) in received.iter().enumerate() {
        assert!((value - feed.samples[i / 2] * gains[i / 8 % 2 * 2 + i % 2]).norm() < 1e-6);
    }
}

#[test]
fn noise_is_the_thermal_floor_plus_the_noise_figure() {
    let mut setup = with_faults(|faults| (faults.noise_figure_db, faults.full_scale_dbm) = (Some(7.0), None));
    (setup.symbol_rate, setup.power_dbm) = (50e6, -90.0);
    let full_scale = Emulator::new(Backend::default(), &setup, two_taps()).full_scale_dbm();
    let noise = run(&setup, &two_taps(), &Feed { codes: vec![0; 50_000], ..tone(0.0, 50_000, 0) });
    let power = noise.iter().map(|x| f64::from(x.norm_sqr())).sum::<f64>() / noise.len() as f64;
    assert!((to_db(power / 4.0) + full_scale + 90.0).abs() < 0.05);
}

#[test]
fn carrier_offset_clock_offset_and_delay_move_a_tone_as_they_should() {
    for clock in [-100e-6, 0.0, 100e-6] {
        let setup = with_faults(|faults| {
            (faults.carrier_offset, faults.clock_offset, faults.delay) = (-40e3, clock, 1.3)
        });
        let received = run(&setup, &two_taps(), &tone(0.11, 20_000, 0));
        assert_eq!(received.len() as f64, (80_005.2 * (1.0 + clock)).ceil());
        assert_follows(&received, 2e-3, |n| {
            let time = n as f64 / (1.0 + clock);
            phasor(0.11 * (time - 5.2) - 0.01 * time) * 0.5
        });
    }
}

#[test]
fn each_tap_is_late_by_its_path_through_the_guide_and_the_air() {
    let fading =
        Fading::draw(Propagation { path_loss: false, ..Propagation::new(Environment::CANYON) }, 1, 3);
    for (tap, metres) in [(0, 120.475), (99, 1.4 * 200.0 + 80.711)] {
        let received = run(&Setup { tap_delays: true, ..ideal() }, &fading, &tone(0.2, 500, tap));
        let gain = fading.gain(tap.into(), 0, 0.0) * 0.5;
        let delay = metres / LIGHT_SPEED * 4.0 * RATE;
        assert_follows(&received, gain.norm() * 3e-3, |n| gain * phasor(0.2 * (n as f64 - delay)));
    }
}

#[test]
fn doppler_turns_the_gains_as_the_samples_pass() {
    let moving = Propagation { path_loss: false, speed: 30.0, ..Propagation::new(Environment::OFFICE) };
    let fading = Fading::draw(moving, 1, 3);
    let gain = |n: usize| fading.gain(5, 0, n as f64 / 4e6) * 0.5;
    assert!((gain(3000) - gain(0)).norm() > 0.1);
    assert_follows(&run(&ideal(), &fading, &tone(0.0, 1000, 5)), fading.peak(5) as f32 * 0.01, gain);
}

/// Returns the fraction of a half sine's matched-filter output that leaks through the previous slot's tap.
fn spill(setup: &Setup, fading: &Fading, taps: [usize; 2]) -> f64 {
    let feed = random_slots(&taps, 100);
    let received = run(setup, fading, &feed);
    let sent = &feed.samples[4 * 51..4 * 52];
    let output: Complex32 = sent.iter().zip(&received[4 * 51..]).map(|(x, y)| x.conj() * y).sum();
    let [before, own] = taps.map(|tap| fading.gain(tap, 0, 0.0));
    ((output / sent.iter().map(|x| x.norm_sqr()).sum::<f32>() - own) / (before - own)).re.into()
}

#[test]
fn a_late_or_slow_switch_sends_the_start_of_a_pulse_through_the_tap_before() {
    let energy_until = |t: f64| t - (TAU * t).sin() / TAU;
    for skew in [0.0, 0.05, 0.25, 0.5, -0.25, 1.0] {
        let spill = spill(&with_switch(SwitchModel { skew, ..SwitchModel::default() }), &two_taps(), [0, 1]);
        let expected = energy_until(f64::abs(skew));
        assert!((spill - expected).abs() <= 0.25 * expected + 1e-6, "{skew}: {spill} is not {expected}");
    }
    let slow = with_switch(SwitchModel { settling: 0.5 / RATE, ..SwitchModel::default() });
    assert!((spill(&slow, &two_taps(), [0, 1]) - (0.25 - 1.0 / (PI * PI))).abs() < 0.01);
}

#[test]
fn unmatched_lines_switch_early_by_the_delay_in_the_guide() {
    let fading = Fading::draw(Propagation::new(Environment::CANYON), 1, 3);
    // Taps 53 and 54 are 107 m and 109 m from the feed, which is about 0.5 µs of delay in the waveguide.
    let early = SwitchModel { unmatched_lines: true, ..SwitchModel::default() };
    assert!((spill(&with_switch(early), &fading, [53, 54]) - 0.5).abs() < 0.05);
    assert!(spill(&with_switch(SwitchModel { skew: 0.505, ..early }), &fading, [53, 54]).abs() < 1e-3);
}

#[test]
fn unselected_taps_leak_and_a_stuck_one_takes_everything() {
    let leaky = with_switch(SwitchModel { isolation_db: Some(20.0), ..SwitchModel::default() });
    assert_follows(&run(&leaky, &two_taps(), &tone(0.0, 300, 0)), 1e-6, |_| Complex32::new(0.5, 0.05));
    let stuck = with_switch(SwitchModel { stuck_at: Some(1), ..SwitchModel::default() });
    assert_follows(&run(&stuck, &two_taps(), &tone(0.0, 300, 0)), 1e-6, |_| Complex32::new(0.0, 0.5));
}

#[test]
fn phase_noise_has_the_variance_of_its_linewidth() {
    let received = run(&with_faults(|faults| faults.linewidth = 100.0), &two_taps(), &tone(0.0, 200_000, 0));
    let steps = received.chunks_exact(101).map(|run| f64::from((run[100] / run[0]).arg()).powi(2));
    let variance = steps.sum::<f64>() / (received.len() / 101) as f64;
    assert!((variance / (TAU * 100.0 * 100.0 / 4e6) - 1.0).abs() < 0.05, "{variance}");
}

#[test]
fn dc_and_iq_imbalance_make_their_spurs() {
    let setup = with_faults(|faults| {
        (faults.dc_db, faults.iq_gain_db, faults.iq_phase_degrees) = (Some(-20.0), 1.0, 5.0)
    });
    let received = run(&setup, &two_taps(), &tone(0.125, 1000, 0));
    let level = |turns: f64| {
        let sum: Complex32 = received.iter().enumerate().map(|(n, x)| x * phasor(-turns * n as f64)).sum();
        to_db((sum / 4000.0).norm_sqr().into())
    };
    assert!((level(0.0) - setup.power_dbm + 20.0).abs() < 0.01);
    assert!((level(-0.125) - level(0.125) + 22.83).abs() < 0.01);
}

#[test]
fn converters_round_and_clip() {
    let setup = with_faults(|faults| (faults.converter_bits, faults.full_scale_dbm) = (Some(4), Some(-12.0)));
    let parts: Vec<_> = run(&setup, &two_taps(), &tone(0.013, 300, 0)).iter().map(|x| x.re * 8.0).collect();
    assert!(parts.iter().all(|part| part.fract() == 0.0 && (-8.0..=7.0).contains(part)));
    assert!(parts.contains(&-8.0) && parts.contains(&7.0));
}

#[test]
fn the_output_is_the_same_however_the_input_is_cut() {
    let mut setup = with_faults(|faults| {
        (faults.noise_figure_db, faults.converter_bits, faults.full_scale_dbm) = (Some(7.0), Some(12), None);
        (faults.carrier_offset, faults.clock_offset, faults.linewidth, faults.delay) =
            (9e4, -8e-5, 50.0, 0.4);
    });
    setup.tap_delays = true;
    let fading = Fading::draw(Propagation { speed: 3.0, ..Propagation::new(Environment::CANYON) }, 3, 1);
    let feed = random_slots(&[0, 58, 60, 99], 3000);
    for skew in [-20.3, 0.1, 20.3] {
        setup.switch = SwitchModel {
            settling: 2e-6,
            isolation_db: Some(40.0),
            skew,
            unmatched_lines: true,
            ..SwitchModel::default()
        };
        let (mut emulator, mut received) =
            (Emulator::new(Backend::default(), &setup, fading.clone()), Vec::new());
        for (samples, codes) in feed.samples.chunks(4 * 7).zip(feed.codes.chunks(7)) {
            emulator.process(&Feed { samples: samples.to_vec(), codes: codes.to_vec() }, &mut received);
        }
        emulator.finish(&mut received);
        assert!(received == run(&setup, &fading, &feed));
    }
}

#[test]
fn the_vector_back_ends_agree_to_the_bit_and_plain_code_to_its_rounding() {
    let mut setup = with_faults(|faults| {
        (faults.noise_figure_db, faults.full_scale_dbm) = (Some(7.0), None);
        (faults.carrier_offset, faults.clock_offset, faults.iq_phase_degrees) = (9e4, -8e-5, 2.0);
    });
    (setup.tap_delays, setup.switch.isolation_db, setup.switch.skew) = (true, Some(40.0), 0.1);
    let feed = random_slots(&[0, 58, 60, 99], 3000);
    for nr in 1..=4 {
        let fading =
            Fading::draw(Propagation { speed: 30.0, ..Propagation::new(Environment::CANYON) }, nr, 1);
        let expected = run(&setup, &fading, &feed);
        for backend in Backend::available() {
            let (mut emulator, mut received) = (Emulator::new(backend, &setup, fading.clone()), Vec::new());
            emulator.process(&feed, &mut received);
            emulator.finish(&mut received);
            assert_follows(&received, 1e-6, |n| expected[n]);
            assert!(backend.to_string() == "plain" || received == expected, "{backend}");
        }
    }
}

#[test]
fn noise_is_white_circular_and_each_antennas_own() {
    let setup =
        with_faults(|faults| (faults.noise_figure_db, faults.full_scale_dbm) = (Some(7.0), Some(-100.0)));
    let silence = Feed { codes: vec![0; 10_000], ..tone(0.0, 10_000, 0) };
    let noise = run(&setup, &Fading::fixed(&[Complex32::ONE; 2], 2), &silence);
    let power: f32 = noise.iter().map(Complex32::norm_sqr).sum();
    let limit = 5.0 * power / (noise.len() as f32).sqrt();
    assert!(noise.iter().map(|x| x * x).sum::<Complex32>().norm() < limit);
    // The samples are interleaved, so odd lags test the correlation between the two antennas.
    for lag in (1..70).chain(2 * BLOCK - 1..2 * BLOCK + 2) {
        let sum: Complex32 = noise.iter().zip(&noise[lag..]).map(|(x, y)| x * y.conj()).sum();
        assert!(sum.norm() < limit, "{lag}");
    }
}

/// Returns 20 000 slots of transmit signal with the constant sample `value` and the constant tap `code`.
fn constant(value: Complex32, code: u8) -> Feed {
    Feed { samples: vec![value; 80_000], codes: vec![code; 20_000] }
}

/// The mean power of the samples, and the share of it within `width` of `centre`, both in symbol rates.
fn power_around(samples: &[Complex32], centre: f64, width: f64) -> (f64, f64) {
    let mut bins = samples.to_vec();
    rustfft::FftPlanner::new().plan_fft_forward(bins.len()).process(&mut bins);
    let size = bins.len() as f64;
    let (mut total, mut near) = (0.0, 0.0);
    for (bin, value) in bins.iter().enumerate() {
        let distance = bin as f64 / size - centre / 4.0;
        total += f64::from(value.norm_sqr());
        if 4.0 * (distance - distance.round()).abs() <= width {
            near += f64::from(value.norm_sqr());
        }
    }
    (total / size / size, near / total)
}

#[test]
fn a_spur_and_a_neighbour_have_their_level_and_place_and_are_mirrored_by_inversion() {
    let signal = Waveform::default().mean_power();
    for (inverted, sign) in [(false, 1.0), (true, -1.0)] {
        for width in [0.0001, 0.6] {
            let setup = with_faults(|faults| {
                let Interference { spur, neighbour, .. } = &mut faults.interference;
                *(if width < 0.5 { spur } else { neighbour }) = Some((-7.0, 1.1 * RATE));
                (faults.inverted, faults.carrier_offset) = (inverted, 0.2 * RATE);
            });
            let received = run(&setup, &two_taps(), &constant(Complex32::ZERO, 0));
            let (power, share) = power_around(&received, sign * 1.3, width);
            assert!((to_db(power / signal) + 7.0).abs() < 0.1 && share > 0.999, "{power}, {share}");
        }
    }
}

#[test]
fn impulses_have_their_level_period_and_length() {
    let setup = with_faults(|faults| faults.interference.impulses = Some((20.0, [50.0, 4.0])));
    let received = run(&setup, &two_taps(), &constant(Complex32::ZERO, 0));
    assert!(received.iter().enumerate().all(|(n, value)| (n % 200 >= 184) == (value.norm() > 0.0)));
    let during = power_around(&received, 0.0, 0.0).0 * 50.0 / 4.0;
    assert!((to_db(during / Waveform::default().mean_power()) - 20.0).abs() < 0.2);
}

#[test]
fn the_leaked_carrier_goes_through_the_selected_tap() {
    let setup = with_faults(|faults| faults.carrier_leak_db = Some(-20.0));
    let leak = 0.1 * Waveform::default().mean_power().sqrt() as f32;
    for (code, gain) in [(0, Complex32::ZERO), (1, Complex32::ONE), (2, Complex32::I)] {
        let received = run(&setup, &two_taps(), &constant(Complex32::ZERO, code));
        assert!((received[1000] - gain * leak).norm() < 1e-4);
    }
}

#[test]
fn a_radio_at_another_rate_gives_that_many_samples_of_the_same_tone() {
    let setup = with_faults(|faults| (faults.receiver_sps, faults.carrier_offset) = (Some(3.84), 0.3 * RATE));
    let (feed, mut recorded) = (constant(Complex32::ONE, 1), Vec::new());
    let mut emulator = Emulator::new(Backend::default(), &setup, two_taps()).at_radio_rate();
    emulator.process(&feed, &mut recorded);
    emulator.finish(&mut recorded);
    for (samples, sps) in [(recorded, 3.84), (run(&setup, &two_taps(), &feed), 4.0)] {
        assert!((samples.len() as f64 - 20_000.0 * sps).abs() <= 2.0);
        assert!((100..70_000).all(|n| (samples[n] - phasor(0.3 * n as f64 / sps)).norm() < 0.01), "{sps}");
    }
}
