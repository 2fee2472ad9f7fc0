//! Receive channels that differ in noise, gain and timing.

use num_complex::Complex32;
use padsm_channel::bench::{Bench, crossing};
use padsm_common::math::{complex_gaussian, from_db, random};
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::frame::{BitErrors, Fec};
use padsm_phy::modem::Modulation;
use padsm_phy::sync::{AntennaFault, Symptom};
use padsm_phy::waveform::Waveform;

/// How a second channel differs from the first: its signal's and its noise's levels in dB, and its delay in samples.
#[derive(Clone, Copy, Debug)]
struct Second(f64, f64, isize);

const NOTHING: f64 = -400.0;
const FRAMES: u32 = 60;

/// Returns noise-free samples at two antennas, each of which alone can tell the taps apart.
fn clean(modulation: Modulation, fec: Fec) -> Vec<Complex32> {
    let mut bench = Bench::new(modulation, 2, Waveform::default(), 0.0).offset(0.11, 3e-5, 0.37);
    let gain = |index: usize| {
        let (tap, antenna) = (index / 2, index % 2);
        Complex32::from_polar(
            0.7f32.powi(tap as i32),
            1.77 * tap as f32 + [0.3, 1.9, 3.4, 5.0][tap] * antenna as f32,
        )
    };
    bench.gains = (0..2 * modulation.nt()).map(gain).collect();
    bench.setup.impairments.noise_figure_db = None;
    let samples = Bench { fec, length: 300, test_pattern: true, ..bench }.samples(FRAMES);
    let unit = (4.0 * samples.iter().map(Complex32::norm_sqr).sum::<f32>() / samples.len() as f32).sqrt();
    samples.iter().map(|sample| sample / unit).collect()
}

/// Receives `clean` with noise added and an optional degraded `second` antenna. Returns `[raw BER, FER]` and
/// each frame's antenna fault. `good_is_last` swaps the order of the two antennas.
fn receive(
    clean: &[Complex32],
    snr_db: f64,
    second: Option<Second>,
    good_is_last: bool,
) -> ([f64; 2], Vec<Option<AntennaFault>>) {
    let (mut noises, amplitude) = ([random(1, &[]), random(2, &[])], |db: f64| from_db(db / 2.0) as f32);
    let mut samples = Vec::new();
    for k in 0..clean.len() / 2 {
        samples.push(clean[2 * k] + complex_gaussian(&mut noises[0]) * amplitude(-snr_db));
        let Some(Second(signal, noise, delay)) = second else { continue };
        let value =
            k.checked_add_signed(-delay).and_then(|k| clean.get(2 * k + 1)).copied().unwrap_or_default();
        samples
            .push(value * amplitude(signal) + complex_gaussian(&mut noises[1]) * amplitude(noise - snr_db));
        if good_is_last {
            samples.swap(2 * k, 2 * k + 1);
        }
    }
    let (mut errors, mut good, mut faults) = (BitErrors::default(), 0, Vec::new());
    let mut count = |frame: &Frame| {
        errors += frame.bit_errors.unwrap_or_default();
        good += u32::from(frame.payload.is_some());
        faults.push(frame.antenna_fault);
    };
    let mut receiver = Receiver::new(Waveform::default(), 1 + usize::from(second.is_some())).unwrap();
    receiver.push(&samples, &mut count);
    receiver.finish(count);
    assert!(faults.len() as u32 >= FRAMES - 1, "{second:?} at {snr_db} dB: {} headers", faults.len());
    ([errors.errors() as f64 / errors.bits() as f64, 1.0 - f64::from(good) / f64::from(FRAMES)], faults)
}

#[test]
fn a_second_antenna_costs_at_most_0_3_db_however_bad_it_is() {
    let seconds = [
        Second(0.0, 6.0, 0),
        Second(0.0, 20.0, 0),
        Second(0.0, 60.0, 0),
        Second(40.0, 50.0, 0),
        Second(-40.0, -30.0, 0),
        Second(NOTHING, 0.0, 0),
        Second(NOTHING, -30.0, 0),
        Second(NOTHING, NOTHING, 0),
        Second(0.0, 0.0, 1),
        Second(0.0, 0.0, -2),
        Second(0.0, 8.0, 2),
        Second(0.0, 8.0, -3),
        Second(10.0, 16.0, -5),
        Second(0.0, 6.0, -9),
        Second(0.0, 0.0, 100),
    ];
    for (nt, psk, guess) in [(4, 8, 23.0), (1, 2, 8.0)] {
        let clean = clean(Modulation::new(nt, psk).unwrap(), Fec::None);
        let snr = crossing(0, 3e-3, guess, |snr| receive(&clean, snr, None, false).0);
        for (index, second) in seconds.into_iter().enumerate() {
            let [ber, _] = receive(&clean, snr + 0.3, Some(second), index % 2 == 1).0;
            assert!(ber <= 3e-3, "Nt={nt}, {second:?}: {ber:.2e} at {snr:.1} + 0.3 dB");
        }
    }
}

#[test]
fn a_faulty_antenna_is_named_and_a_sound_one_is_not() {
    let clean = clean(Modulation::default(), Fec::None);
    let symptoms = |second| {
        Vec::from_iter(
            receive(&clean, 28.0, Some(second), true)
                .1
                .into_iter()
                .map(|fault| fault.map(|fault| (fault.antenna, fault.symptom))),
        )
    };
    for sound in [Second(0.0, 0.0, 0), Second(20.0, 20.0, 0), Second(-15.0, 0.0, 0), Second(0.0, 6.0, 0)] {
        assert!(symptoms(sound).iter().all(Option::is_none), "{sound:?}");
    }
    let mostly = |second, is_right: &dyn Fn(Symptom) -> bool| {
        let found = symptoms(second);
        let right = found
            .iter()
            .filter(|fault| fault.is_some_and(|(antenna, symptom)| antenna == 0 && is_right(symptom)));
        assert!(10 * right.count() >= 9 * found.len(), "{second:?}: {found:?}");
    };
    mostly(Second(0.0, 20.0, 0), &|symptom| matches!(symptom, Symptom::Noise(18.0..22.0)));
    mostly(Second(NOTHING, 0.0, 0), &|symptom| symptom == Symptom::NoSignal);
    mostly(Second(0.0, 3.0, 2), &|symptom| symptom == Symptom::Late);
}
