//! Tests of a user-defined code, detector and scheme.

use num_complex::Complex32;
use padsm_channel::bench::Bench;
use padsm_phy::chain::Receiver;
use padsm_phy::fec::{Code, Fec};
use padsm_phy::modem::blocks::{Lcml, Slot};
use padsm_phy::modem::{BlockDetector, Detector, Modem, Modulation, ReceivedBody, Scheme};
use padsm_phy::waveform::Waveform;

/// Sends the message three times.
#[derive(Clone)]
struct Thrice;

impl Code for Thrice {
    fn coded_bits(&self, message_bytes: usize) -> usize {
        24 * message_bytes
    }

    fn encode(&mut self, message: &[u8], _: usize, body: &mut [u8]) {
        body[..3 * message.len()].copy_from_slice(&message.repeat(3));
    }

    fn decode(&mut self, llrs: &[f32], message: &mut [u8], _: &mut dyn FnMut(&[u8]) -> bool) {
        let bits = 8 * message.len();
        let bit = |k: usize| u8::from(llrs[k] + llrs[k + bits] + llrs[k + 2 * bits] < 0.0);
        for (index, byte) in message.iter_mut().enumerate() {
            *byte = (0..8).fold(0, |byte, k| byte << 1 | bit(8 * index + k));
        }
    }
}

/// A custom detector that runs LC-ML through the public API, and multiplies its LLRs by a factor.
#[derive(Clone)]
struct Scaled(f32);

impl BlockDetector for Scaled {
    fn detect(&mut self, body: &ReceivedBody, llrs: &mut [f32]) {
        let mut soft = Vec::new();
        Lcml::new(body.modulation, body.nr).unwrap().detect_softly(body.values, &mut soft).unwrap();
        llrs.iter_mut().zip(soft).for_each(|(llr, soft)| *llr = self.0 * soft / body.noise_variance);
    }
}

/// On-off keying through the last tap, after a block of pilots.
#[derive(Clone)]
struct OnOff;

impl Scheme for OnOff {
    fn block_bits(&self, modulation: Modulation) -> u32 {
        modulation.nt() as u32
    }

    fn blocks(&self, _: Modulation, data_blocks: usize) -> usize {
        1 + data_blocks
    }

    fn modulate(&mut self, modulation: Modulation, words: &[u64], slots: &mut [Slot]) {
        let nt = modulation.nt();
        for (block, word) in slots.chunks_mut(nt).zip([&0].into_iter().chain(words)) {
            for (t, slot) in block.iter_mut().enumerate() {
                (slot.member, slot.symbol) =
                    (nt - 1, Complex32::I * f32::from(word >> (nt - 1 - t) & 1 == 0));
            }
        }
    }

    fn demodulate(&mut self, body: &ReceivedBody, llrs: &mut [f32]) {
        let mut energies =
            body.values.chunks(body.nr).map(|slot| slot.iter().map(Complex32::norm_sqr).sum::<f32>());
        let nt = body.modulation.nt();
        let threshold = energies.by_ref().take(nt).sum::<f32>() / nt as f32 / 4.0;
        llrs.iter_mut().zip(energies).for_each(|(llr, energy)| *llr = energy - threshold);
    }
}

fn at(snr_db: f64) -> Bench {
    Bench {
        length: 100,
        ..Bench::new(Modulation::default(), 2, Waveform::default(), snr_db).offset(0.1, 5e-5, 0.3)
    }
}

fn headers_without_being_told(bench: &Bench) -> usize {
    padsm_channel::bench::hear(Receiver::new(Waveform::default(), 2).unwrap(), [&bench.samples(3)[..]]).len()
}

#[test]
fn a_custom_code_corrects_errors_for_a_receiver_that_was_given_it() {
    let (uncoded, coded) = (at(11.5), Bench { fec: Fec::custom("thrice", Thrice), ..at(11.5) });
    assert_eq!(uncoded.delivered(&uncoded.run(10)), [0; 0]);
    assert!(coded.delivered(&coded.run(10)).len() >= 8);
    assert_eq!(headers_without_being_told(&coded), 0);
}

#[test]
fn a_custom_detector_decides_every_plain_frame_whichever_way_round_the_spectrum_is() {
    for (fec, inverted) in [(Fec::None, false), (Fec::Half, true)] {
        for (factor, delivered) in [(1.0, 3), (-1.0, 0), (f32::NAN, 0)] {
            let mut bench = Bench { fec, detector: Detector::custom("scaled", Scaled(factor)), ..at(22.0) };
            bench.setup.impairments.inverted = inverted;
            let heard = bench.run(3);
            assert_eq!((heard.len(), bench.delivered(&heard).len()), (3, delivered), "{fec}, {factor}");
        }
    }
}

#[test]
fn a_custom_scheme_carries_data_and_test_frames_with_any_code() {
    for (fec, test_pattern) in [(Fec::None, false), (Fec::Half, false), (Fec::None, true)] {
        let bench = Bench { fec, test_pattern, modem: Modem::custom("on-off", OnOff), ..at(20.0) };
        let heard = bench.run(3);
        assert!(
            heard
                .iter()
                .all(|frame| frame.payload.is_some() && (frame.tap_gain_db[3] - frame.tap_gain_db[0]) > 20.0),
            "{heard:?}"
        );
        match test_pattern {
            true => assert_eq!(
                heard[2].bit_errors.map(|count| (count.psk_bits, count.errors())),
                Some((8 * 106, 0))
            ),
            false => assert_eq!(bench.delivered(&heard), [0, 1, 2]),
        }
        assert_eq!(headers_without_being_told(&bench), 0);
    }
}
