//! The decision margins that the live view shows.

use num_complex::Complex32;
use padsm_channel::{Emulator, Fading, Setup};
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::{Feed, Waveform};

/// Without noise, the margin against swapping two taps is at most `2·(1 - Re(h₁ᴴ·h₂)/|h|²)`, and the margin
/// against an adjacent QPSK symbol is 1.
#[test]
fn taps_that_are_alike_leave_the_index_bits_little_and_the_psk_bits_all() {
    let (waveform, angle) = (Waveform::default(), 0.4f32);
    let fading = Fading::fixed(&[Complex32::ONE, Complex32::cis(angle)], 1);
    let mut emulator = Emulator::new(Default::default(), &Setup::ideal(waveform, 1e6), fading);
    let mut transmitter = Transmitter::new(Modulation::new(2, 4).unwrap(), waveform, &[0, 1]).unwrap();
    let (mut feed, mut samples, mut margins) = (Feed::default(), Vec::new(), Vec::new());
    transmitter.load_test_pattern(100, true).unwrap();
    while transmitter.read(&mut feed) {
        emulator.process(&feed, &mut samples);
    }
    emulator.finish(&mut samples);
    samples.resize(2 * samples.len(), Complex32::ZERO);
    let mut receiver = Receiver::new(waveform, 1).unwrap().with_constellation(true);
    receiver.push(&samples, |frame| margins.extend_from_slice(frame.margins));
    let is_right = |[index, psk]: &[f32; 2]| {
        (index - 2.0 * (1.0 - angle.cos())).abs() < 0.01 && (psk - 1.0).abs() < 0.02
    };
    assert!(margins.len() == 31 && margins.iter().all(is_right), "{margins:?}");
}
