//! Measuring the switch's skew through the emulator.

use crate::flowgraph::Flowgraph;
use num_complex::Complex32;
use padsm_common::math::{complex_gaussian, from_db, phasor, random};
use padsm_hardware::switch::skew::*;
use padsm_phy::waveform::Feed;

#[test]
fn the_emulated_switchs_skew_is_found_across_the_range() {
    for (skew, sps) in
        [(-59.0, 4), (-20.0, 3), (-0.3, 4), (0.0, 32), (0.12, 4), (7.77, 16), (20.0, 4), (59.5, 4)]
    {
        let settings = [
            &*format!("switch.skew={skew}"),
            &format!("waveform.sps={sps}"),
            "switch.settling=off",
            "waveform.pulse=rrc",
            "radio.carrier_offset=1.3M",
        ];
        let flowgraph = Flowgraph::shipped("office").unwrap().with(&settings).unwrap();
        let feed = burst(flowgraph.choose_taps(&flowgraph.sweep())[0] as u8 + 1, sps);
        let (mut emulator, mut received) = (flowgraph.emulator(), Vec::new());
        (0..8).for_each(|_| emulator.process(&feed, &mut received));
        emulator.finish(&mut received);
        let found = measure(&received, 2, sps);
        assert!(
            found.len() == 8 && found.iter().all(|found| (found - skew).abs() < 0.07),
            "{skew}: {found:?}"
        );
    }
}

#[test]
fn a_weak_signal_still_gives_the_skew_to_a_small_part_of_a_slot() {
    let (sps, skew, bursts) = (4, -3, 100);
    let Feed { samples, codes } = burst(1, sps);
    let is_selected = |n: usize| codes[(n / sps).saturating_add_signed(-skew).min(SLOTS - 1)] != 0;
    for (snr_db, fewest, largest_rms) in [(10.0, bursts, 0.04), (1.0, 90, 0.12)] {
        let (mut random, noise) = (random(2, &[]), (sps as f64 / from_db(snr_db)).sqrt() as f32);
        let received = Vec::from_iter((0..bursts * samples.len()).map(|n| {
            let (at, cfo) = (n % samples.len(), phasor(0.0213 * n as f64));
            let tone = if is_selected(at) { samples[at] / samples[0].norm() } else { Complex32::ZERO };
            tone * cfo + complex_gaussian(&mut random) * noise
        }));
        let found = measure(&received, 1, sps);
        let squares: f64 = found.iter().map(|found| (found - skew as f64).powi(2)).sum();
        let rms = (squares / found.len() as f64).sqrt();
        assert!((fewest..=bursts).contains(&found.len()), "{snr_db} dB: {} bursts", found.len());
        assert!(rms < largest_rms, "{snr_db} dB: {rms} slots");
    }
}

#[test]
fn noise_silence_and_an_unswitched_tone_give_no_reading() {
    let mut random = random(1, &[]);
    let noise: Vec<_> = (0..100_000).map(|_| complex_gaussian(&mut random)).collect();
    for samples in [noise, vec![Complex32::ZERO; 5000], Vec::new(), burst(1, 4).samples.repeat(8)] {
        assert_eq!(measure(&samples, 1, 4), [0.0; 0]);
    }
}
