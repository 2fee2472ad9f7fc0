//! A channel code and a detector of your own, on the emulated link.

use padsm::extend::{BlockDetector, Code, ReceivedBody};
use padsm::jobs::{Control, Link, Payload};
use padsm::{Complex32, Detector, Error, Fec, Flowgraph, blocks};

/// The Hamming (7, 4) code, with maximum-likelihood decoding. Bit `k` of every codeword is sent before bit `k + 1` of
/// any, so that one bad block costs a codeword one bit.
#[derive(Clone)]
struct Hamming;

fn codeword(nibble: u8) -> u8 {
    [0b1101, 0b1011, 0b0111]
        .iter()
        .fold(nibble, |word, mask| word << 1 | (nibble & mask).count_ones() as u8 & 1)
}

impl Code for Hamming {
    fn coded_bits(&self, message_bytes: usize) -> usize {
        14 * message_bytes
    }

    fn encode(&mut self, message: &[u8], _body_bits: usize, body: &mut [u8]) {
        for (index, nibble) in message.iter().flat_map(|byte| [byte >> 4, byte & 15]).enumerate() {
            for k in 0..7 {
                let place = k * 2 * message.len() + index;
                body[place / 8] |= (codeword(nibble) >> k & 1) << (7 - place % 8);
            }
        }
    }

    fn decode(&mut self, llrs: &[f32], message: &mut [u8], _passes_crc: &mut dyn FnMut(&[u8]) -> bool) {
        let codewords = 2 * message.len();
        let likeliest = |index: usize| {
            let cost = |nibble| {
                (0..7)
                    .map(|k| f32::from(codeword(nibble) >> k & 1) * llrs[k * codewords + index])
                    .sum::<f32>()
            };
            (0..16).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(0)
        };
        for (index, byte) in message.iter_mut().enumerate() {
            *byte = likeliest(2 * index) << 4 | likeliest(2 * index + 1);
        }
    }
}

/// A cheaper detector than LC-ML. It picks the order of the taps from magnitudes alone, and then each PSK symbol.
#[derive(Clone)]
struct OrderFirst;

impl BlockDetector for OrderFirst {
    fn detect(&mut self, body: &ReceivedBody, llrs: &mut [f32]) {
        let (modulation, codebook) = (body.modulation, blocks::codebook(body.modulation));
        let (psk, gray) = (modulation.psk(), |position: usize| position ^ position >> 1);
        for (block, llrs) in llrs.chunks_mut(modulation.block_bits() as usize).enumerate() {
            // The differential product of slot `t` with slot `before` of the previous block, summed over the
            // antennas.
            let product = |t: usize, before: usize| -> Complex32 {
                body.slot(block + 1, t)
                    .iter()
                    .zip(body.slot(block, before))
                    .map(|(now, then)| now * then.conj())
                    .sum()
            };
            let score = |row: usize| {
                codebook[row].iter().enumerate().map(|(t, &before)| product(t, before).norm()).sum::<f32>()
            };
            let row = (0..codebook.len()).max_by(|&a, &b| score(a).total_cmp(&score(b))).unwrap_or(0);
            let word = codebook[row].iter().enumerate().fold(gray(row), |word, (t, &before)| {
                let steps = product(t, before).arg() / std::f32::consts::TAU * psk as f32;
                word * psk + gray(steps.round().rem_euclid(psk as f32) as usize)
            });
            for (bit, llr) in llrs.iter_mut().rev().enumerate() {
                *llr = if word >> bit & 1 == 0 { 1.0 } else { -1.0 };
            }
        }
    }
}

fn main() -> Result<(), Error> {
    let office = Flowgraph::shipped("office")?.with(&["radio.power=-27", "modem.frame_bytes=500"])?;
    let mut arrived = Vec::new();
    for (name, flowgraph) in [
        ("LC-ML, no code", office.clone()),
        ("LC-ML, Hamming", office.with_fec(Fec::custom("hamming", Hamming))?),
        ("order first, no code", office.with_detector(Detector::custom("order first", OrderFirst))?),
    ] {
        let received =
            Link::new(flowgraph, Payload::TestPattern(Some(100))).run(&mut Control::new())?.received;
        println!("{name}: {} of 100 frames arrived", received.frames_ok);
        arrived.push(received.frames_ok);
    }
    assert!(arrived[1] > arrived[0] && arrived[2] > 0, "the code should help, and the detector should work");
    Ok(())
}
