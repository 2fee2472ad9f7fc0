//! Tests of the impairments and unusual inputs that the receiver must withstand.

use num_complex::Complex32;
use rand::RngExt;

use padsm_channel::bench::Bench;
use padsm_common::math::{complex_gaussian, from_db, phasor, random, to_db};
use padsm_phy::chain::Receiver;
use padsm_phy::frame::{MAX_PAYLOAD, TRAINING_SLOTS};
use padsm_phy::modem::{MAX_NR, Modulation};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Pulse, Waveform};

fn modulation(nt: usize, psk: usize) -> Modulation {
    Modulation::new(nt, psk).unwrap()
}

fn mean_power(samples: &[Complex32]) -> f32 {
    samples.iter().map(|x| x.norm_sqr()).sum::<f32>() / samples.len() as f32
}

#[test]
fn every_size_decodes_on_every_back_end() {
    for modulation in Modulation::all() {
        for nr in 1..=MAX_NR {
            let bench = Bench { length: 300, ..Bench::new(modulation, nr, Waveform::default(), 36.0) };
            let bench = bench.offset(-0.2, 1e-4, 0.6);
            let samples = bench.samples(3);
            for backend in Backend::available() {
                let heard = bench.receive(backend, [&samples[..]]);
                assert_eq!(bench.delivered(&heard), [0, 1, 2], "{modulation}, Nr={nr}, {backend}");
            }
        }
    }
}

#[test]
fn every_pulse_decodes_at_any_samples_per_slot() {
    let rrc = |rolloff| (Pulse::Rrc { rolloff }, 0.0);
    let contained = [(Pulse::HalfSine, 0.0), (Pulse::Hann, 0.0), (Pulse::HalfSine, 0.25), (Pulse::Hann, 0.5)];
    for (pulse, guard) in contained.into_iter().chain([rrc(0.1), rrc(0.35), rrc(1.0)]) {
        for sps in [3, 4, 5, 6, 7, 8, 25, 251, 256] {
            let Ok(waveform) = Waveform::new(pulse, sps, guard) else { continue };
            // The switch distorts the RRC pulse too much for 8-PSK, and at the smallest roll-off even for
            // BPSK.
            let sizes = match pulse {
                Pulse::Rrc { rolloff: ..0.2 } => vec![(1, 8)],
                Pulse::Rrc { .. } => vec![(1, 8), (2, 2)],
                _ => vec![(4, 8)],
            };
            for (nt, psk) in sizes {
                for (carrier, clock, delay) in [(0.25, -1e-4, 0.123), (-0.25, 1e-4, 0.87)] {
                    let bench = Bench { length: 200, ..Bench::new(modulation(nt, psk), 2, waveform, 24.0) };
                    let bench = bench.offset(carrier, clock, delay);
                    assert_eq!(bench.delivered(&bench.run(3)), [0, 1, 2], "{waveform}, Nt={nt}");
                }
            }
        }
    }
}

#[test]
fn any_carrier_offset_and_delay_are_found_and_reported() {
    for step in 0..=100 {
        let (carrier, delay) = (f64::from(step - 50) / 200.0, f64::from(step) * 0.0137);
        let bench = Bench { length: 100, ..Bench::typical() }.offset(carrier, 0.0, delay);
        let heard = bench.run(2);
        assert_eq!(bench.delivered(&heard), [0, 1], "{carrier}, {delay}");
        assert!((heard[0].start as f64 - 4.0 * delay).abs() < 0.6);
        assert!((heard[0].carrier_offset - carrier).abs() < 1e-4);
        assert!((heard[0].snr_db - 26.0).abs() < 1.0, "{}", heard[0].snr_db);
    }
}

#[test]
fn the_longest_frame_holds_its_timing_at_100_ppm() {
    for pulse in [Pulse::HalfSine, Pulse::Hann, Pulse::Rrc { rolloff: 0.35 }] {
        for (nt, psk, snr_db) in [(1, 2, 11.5), (1, 16, 27.0), (6, 2, 19.0), (4, 8, 22.0)] {
            let waveform = Waveform::new(pulse, 4, 0.0).unwrap();
            for clock in [-1e-4, 1e-4].into_iter().filter(|_| nt == 1 || waveform.span() == 0) {
                let bench =
                    Bench { length: MAX_PAYLOAD, ..Bench::new(modulation(nt, psk), 2, waveform, snr_db) };
                let bench = bench.offset(0.25, clock, 0.4);
                assert_eq!(
                    bench.delivered(&bench.run(3)),
                    [0, 1, 2],
                    "{waveform}, Nt={nt}, M={psk}, {clock}"
                );
            }
        }
    }
}

#[test]
fn each_taps_gain_is_reported() {
    let mut bench = Bench::typical();
    let levels = [0.0, -4.0, 3.0, -1.5];
    bench.gains.iter_mut().enumerate().for_each(|(i, gain)| *gain *= from_db(levels[i / 2] / 2.0) as f32);
    bench.setup.impairments.full_scale_dbm = Some(40.0);
    for frame in bench.run(5) {
        for (gain, level) in frame.tap_gain_db.iter().zip(levels) {
            assert!((gain - (26.0 + level - 40.0)).abs() < 0.25, "{:?}", frame.tap_gain_db);
        }
        assert!((frame.snr_db - 26.0 - to_db(levels.map(from_db).iter().sum::<f64>() / 4.0)).abs() < 1.0);
    }
}

#[test]
fn any_level_decodes_and_the_level_may_jump_between_frames() {
    let bench = Bench::typical().offset(0.2, 0.0, 0.0);
    let samples = bench.samples(4);
    for scales in [[1e-30; 4], [1e-12; 4], [32768.0; 4], [1e30; 4], [1.0, 1e-4, 1e4, 1e-20]] {
        let scale = |i: usize| scales[i * 4 / samples.len()];
        let scaled: Vec<_> = samples.iter().enumerate().map(|(i, x)| x * scale(i)).collect();
        assert_eq!(bench.delivered_from(&scaled), [0, 1, 2, 3], "{scales:?}");
    }
}

#[test]
fn dc_as_strong_as_the_signal_or_stronger_does_no_harm() {
    for carrier in [0.0, 0.001, -0.07, 0.25] {
        let bench = Bench::typical().offset(carrier, 1e-4, 0.2);
        let samples = bench.samples(4);
        for strength in [1.0, 30.0] {
            let dc = |i: usize| {
                phasor(0.1 + 0.4 * (i % 2) as f64) * strength * mean_power(&samples[..4000]).sqrt()
            };
            let dc = [dc(0), dc(1)];
            let shifted: Vec<_> = samples.iter().enumerate().map(|(i, x)| x + dc[i % 2]).collect();
            let heard = bench.receive(Backend::default(), [&shifted[..]]);
            assert_eq!(bench.delivered(&heard), [0, 1, 2, 3], "{carrier}, {strength}");
            assert!(heard.iter().all(|frame| frame.snr_db > 25.0));
        }
    }
}

#[test]
fn a_dead_antenna_leaves_the_others_working() {
    for dead in 0..3 {
        let mut bench = Bench::new(modulation(3, 8), 3, Waveform::default(), 28.0).offset(0.1, 5e-5, 0.3);
        bench.gains.iter_mut().skip(dead).step_by(3).for_each(|gain| *gain = Complex32::ZERO);
        let noise_only = bench.samples(3);
        assert_eq!(bench.delivered_from(&noise_only), [0, 1, 2]);
        for value in [0.0, 0.3, f32::NAN] {
            let mut samples = noise_only.clone();
            samples.iter_mut().skip(dead).step_by(3).for_each(|sample| *sample = value.into());
            assert_eq!(bench.delivered_from(&samples), [0, 1, 2], "antenna {dead} at {value}");
        }
    }
}

#[test]
fn a_frame_may_fill_the_input_from_its_first_sample_to_its_last() {
    for length in [0, 1, 59, 60, 1500] {
        let bench = Bench { length, ..Bench::typical() }.offset(-0.25, 0.0, 0.0);
        let samples = bench.samples(1);
        assert_eq!(bench.delivered_from(&samples), [0]);
        // The frame must decode even if its final idle slot is cut off.
        assert_eq!(bench.delivered_from(&samples[..samples.len() - 8]), [0]);
        assert_eq!(bench.delivered(&bench.run(40)), Vec::from_iter(0..40));
    }
}

#[test]
fn a_frame_that_the_input_cuts_short_is_reported_as_bad() {
    let bench = Bench::typical();
    let samples = bench.samples(2);
    let heard = bench.receive(Backend::default(), [&samples[..samples.len() * 3 / 4]]);
    assert_eq!((heard.len(), bench.delivered(&heard)), (2, vec![0]));
}

#[test]
fn results_are_identical_however_the_input_is_cut() {
    // At this SNR some frames fail, which makes the preamble search rewind over their bodies.
    let bench = Bench::new(Modulation::default(), 2, Waveform::default(), 17.0).offset(0.2, -1e-4, 0.7);
    let samples = bench.samples(12);
    for backend in Backend::available() {
        let whole = bench.receive(backend, [&samples[..]]);
        assert!(whole.len() == 12 && (1..12).contains(&bench.delivered(&whole).len()));
        for size in [1, 2, 3, 97, 2047, 30_001] {
            assert_eq!(bench.receive(backend, samples.chunks(size)), whole, "{backend}, pieces of {size}");
        }
    }
}

#[test]
fn nothing_that_comes_before_or_between_frames_costs_one() {
    let bench = Bench { length: 200, ..Bench::typical() }.offset(0.17, 0.0, 0.0);
    let samples = bench.samples(3);
    let mut random = random(10, &[]);
    for kind in 0..9 {
        for length in [1, 5, 63, 400, 1001, 20_000] {
            let mut junk = |i: usize| match kind {
                0 => Complex32::ZERO,
                1 => f32::NAN.into(),
                2 => Complex32::new(f32::INFINITY, f32::NEG_INFINITY),
                3 => complex_gaussian(&mut random) * 0.3,
                4 => complex_gaussian(&mut random) * 1e6,
                5 => phasor(0.021 * (i / 2) as f64) * 100.0,
                6 => Complex32::new(f32::MAX, -f32::MAX),
                7 => Complex32::new(f32::from_bits(random.random()), f32::from_bits(random.random())),
                _ => samples[i % 600],
            };
            let mut stream = Vec::new();
            for frame in samples.chunks(samples.len() / 3) {
                stream.extend((0..2 * length).map(&mut junk));
                stream.extend_from_slice(frame);
            }
            stream.extend((0..2 * length).map(&mut junk));
            for backend in Backend::available() {
                let heard = bench.receive(backend, [&stream[..]]);
                assert_eq!(bench.delivered(&heard), [0, 1, 2], "kind {kind}, {length} samples, {backend}");
            }
        }
    }
}

#[test]
fn damage_costs_the_frames_that_it_hits_and_no_others() {
    let bench = Bench { length: 400, ..Bench::typical() }.offset(0.13, 0.0, 0.0);
    let samples = bench.samples(6);
    let (frame, mut random) = (samples.len() / 12, random(11, &[]));
    for trial in 0..600 {
        let start = random.random_range(0..4 * frame);
        let end = start + 1 + (random.random_range(0..2 * frame) >> random.random_range(0..12));
        let mut damaged = samples.clone();
        match trial % 4 {
            0 => damaged[2 * start..2 * end].fill(f32::NAN.into()),
            1 => damaged[2 * start..2 * end].fill_with(|| complex_gaussian(&mut random) * 1e3),
            _ => drop(damaged.drain(2 * start..2 * end)),
        }
        let delivered = bench.delivered_from(&damaged);
        assert!(delivered.is_sorted_by(|a, b| a < b));
        for sequence in (0..6).filter(|sequence| !(start / frame..=(end - 1) / frame).contains(sequence)) {
            assert!(
                delivered.contains(&(sequence as u32)),
                "trial {trial}: {start}..{end} lost frame {sequence}"
            );
        }
    }
}

#[test]
fn a_drop_in_a_frame_too_long_to_keep_does_not_hide_the_next() {
    let waveform = Waveform::new(Pulse::HalfSine, 64, 0.0).unwrap();
    let bench = Bench { length: 2000, ..Bench::new(modulation(1, 2), 4, waveform, 15.0) };
    let mut samples = bench.samples(3);
    let frame = samples.len() / 12;
    samples.drain(4 * (frame / 10)..4 * (frame * 9 / 10));
    assert_eq!(bench.delivered_from(&samples), [1, 2]);
}

#[test]
fn without_noise_the_ringing_ahead_of_a_narrow_pulse_is_not_taken_for_the_frame() {
    for (pulse, sps) in [(Pulse::HalfSine, 6), (Pulse::Hann, 6), (Pulse::Hann, 7), (Pulse::HalfSine, 16)] {
        for delay in [0.0, 0.2, 0.37, 0.8] {
            let waveform = Waveform::new(pulse, sps, 0.5).unwrap();
            let bench = Bench::new(Modulation::default(), 2, waveform, 0.0).offset(0.0, 0.0, delay);
            let mut bench = Bench { length: 100, ..bench };
            bench.setup.impairments.noise_figure_db = None;
            assert_eq!(bench.delivered(&bench.run(6)), [0, 1, 2, 3, 4, 5], "{waveform}, {delay}");
        }
    }
}

#[test]
fn a_body_too_strong_for_floats_leaves_every_figure_finite() {
    let bench = Bench::typical();
    let mut samples = bench.samples(1);
    samples[2 * 4 * (TRAINING_SLOTS + 20)..].iter_mut().for_each(|sample| *sample *= 1e25);
    let (mut receiver, mut frames) =
        (Receiver::new(Waveform::default(), 2).unwrap().with_constellation(true), 0);
    samples.extend([Complex32::ZERO; 1000]);
    receiver.push(&samples, |frame| {
        assert!(frame.snr_db.is_finite() && frame.tap_gain_db.iter().all(|gain| gain.is_finite()));
        assert!(frame.constellation.iter().all(|point| point.is_finite()));
        frames += 1;
    });
    assert_eq!(frames, 1);
}

/// Returns the number of frames, good or bad, that a receiver reports in `millions` million samples of pure
/// noise.
fn frames_in_noise(nr: usize, millions: usize) -> usize {
    let (mut random, mut noise, mut frames) = (random(12, &[]), vec![Complex32::ZERO; nr * 1_000_000], 0);
    let mut receiver = Receiver::new(Waveform::default(), nr).unwrap();
    for _ in 0..millions {
        noise.fill_with(|| complex_gaussian(&mut random));
        receiver.push(&noise, |_| frames += 1);
    }
    receiver.finish(|_| frames += 1);
    frames
}

#[test]
fn noise_gives_no_frame() {
    assert_eq!(frames_in_noise(2, 10), 0);
}

#[test]
#[ignore = "takes a minute"]
fn a_billion_samples_of_noise_give_no_frame() {
    assert_eq!([1, 2].map(|nr| frames_in_noise(nr, 1000)), [0, 0]);
}

#[test]
fn a_dead_switch_leaves_the_headers_and_shows_as_taps_alike() {
    for snr_db in [12.0, 20.0, 60.0] {
        let mut bench =
            Bench::new(Modulation::default(), 2, Waveform::default(), snr_db).offset(0.1, 2e-5, 0.4);
        let alike = |bench: &Bench| bench.run(20).iter().filter(|frame| frame.taps_alike).count();
        assert!(alike(&bench) <= 2, "{snr_db} dB");
        bench.setup.switch.stuck_at = Some(2);
        assert!(alike(&bench) >= 18, "{snr_db} dB");
        assert_eq!(bench.delivered(&bench.run(20)), [0; 0]);
    }
}
