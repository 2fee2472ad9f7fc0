//! Measuring the switch's skew through the emulator.

use crate::flowgraph::Flowgraph;
use num_complex::Complex32;
use padsm_common::math::{complex_gaussian, random};
use padsm_hardware::switch::skew::*;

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
fn noise_silence_and_an_unswitched_tone_give_no_reading() {
    let mut random = random(1, &[]);
    let noise: Vec<_> = (0..100_000).map(|_| complex_gaussian(&mut random)).collect();
    for samples in [noise, vec![Complex32::ZERO; 5000], Vec::new(), burst(1, 4).samples.repeat(8)] {
        assert_eq!(measure(&samples, 1, 4), [0.0; 0]);
    }
}
