//! Tap codes in the low bits of the samples.

use crate::flowgraph::Flowgraph;
use num_complex::Complex32;
use padsm_hardware::switch::Switch;
use padsm_hardware::switch::in_band::InBand;
use padsm_phy::samples::FULL_SCALE;
use padsm_phy::waveform::Feed;

/// Embeds a frame's tap codes with this `switch.advance`. Returns the upper 12 bits of I, and the in-band
/// code, of each sample.
fn embedded(advance: &str) -> (Vec<i16>, Vec<u8>) {
    let flowgraph = Flowgraph::shipped("office").unwrap().with(&["waveform.sps=3", advance]).unwrap();
    let samples = [0.5, -0.5, 2.0, -2.0, 0.0, -0.001].map(|x| Complex32::new(x, -x)).to_vec();
    let mut burst = Vec::new();
    let mut switch = InBand::new(&flowgraph.hardware.switch, 0);
    switch.embed_codes(&Feed { samples, codes: vec![0xa7, 0x0f] }, true, &mut burst).unwrap();
    let words = burst.iter().map(|x| [x.re, x.im].map(|part| (part * FULL_SCALE) as i16));
    words.map(|[i, q]| (i >> 4, (i & 15 | (q & 15) << 4) as u8)).unzip()
}

#[test]
fn every_sample_carries_its_code_and_clips_without_wrapping() {
    let (samples, codes) = embedded("switch.advance=0");
    assert_eq!(samples, [1024, -1024, 2047, -2048, 0, -2]);
    assert_eq!(codes, [0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f]);
}

#[test]
fn an_advance_moves_the_codes_by_whole_samples_either_way() {
    let (samples, codes) = embedded("switch.advance=0.6");
    assert_eq!(samples, [0, 0, 0, 1024, -1024, 2047, -2048, 0, -2]);
    assert_eq!(codes, [0, 0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f, 0, 0]);
    let (samples, codes) = embedded("switch.advance=-1");
    assert_eq!(samples, [1024, -1024, 2047, -2048, 0, -2, 0, 0, 0]);
    assert_eq!(codes, [0, 0, 0, 0xa7, 0xa7, 0xa7, 0x0f, 0x0f, 0x0f]);
}
