//! Sends the data of one trial in each SIMD lane: random uncoded blocks, or a coded frame.

use rand::Rng;

use super::{Channels, Experiment, Modem, Randomness, Scheme};
use padsm_phy::fec::{Codec, Fec};
use padsm_phy::modem::scale_to_llrs;
use padsm_phy::simd::{Backend, PLANE};

/// The FEC settings of a simulation. Each trial is then one frame, and errors are counted after the decoder.
#[derive(Clone, Copy, Debug)]
pub struct Coding {
    /// Any code but [`Fec::None`].
    pub fec: Fec,
    pub message_bytes: usize,
}

/// Sends random uncoded blocks, and returns the bit errors of each SIMD lane. Returns `None` if `halted`.
pub fn uncoded(
    modem: &mut dyn Modem,
    blocks: usize,
    channels: &Channels,
    randomness: &mut Randomness,
    halted: &dyn Fn() -> bool,
) -> Option<[u64; PLANE]> {
    let mut errors = [0; PLANE];
    for _ in 0..blocks {
        if halted() {
            return None;
        }
        let sent = modem.random_words(&mut randomness.random);
        let decided = modem.send(&sent, channels, &mut randomness.noise);
        (0..PLANE).for_each(|lane| errors[lane] += u64::from((sent[lane] ^ decided[lane]).count_ones()));
    }
    Some(errors)
}

/// The buffers of the coded frame in one SIMD lane.
#[derive(Default)]
struct Frame {
    message: Vec<u8>,
    /// The coded bits, with zeros that fill the last block.
    coded: Vec<u8>,
    llrs: Vec<f32>,
}

/// Working space for coded trials.
pub struct CodedFrames {
    backend: Backend,
    codec: Codec,
    blocks: usize,
    block_bits: usize,
    /// Nt if the scheme is PA-DSM, because the scale of its LLRs depends on Nt.
    dsm_taps: Option<usize>,
    frames: [Frame; PLANE],
    block_llrs: Vec<f32>,
    decoded: Vec<u8>,
}

impl CodedFrames {
    pub fn new(experiment: &Experiment, Coding { fec, message_bytes }: Coding) -> Self {
        let backend = experiment.backend;
        Self {
            backend,
            codec: Codec::with_backend(fec, 8 * message_bytes, backend)
                .expect("a coding has a code and a frame's size"),
            blocks: experiment.trial_blocks(),
            block_bits: experiment.block_bits(),
            dsm_taps: matches!(experiment.scheme, Scheme::Dsm(..)).then(|| experiment.modulation.nt()),
            frames: Default::default(),
            block_llrs: Vec::new(),
            decoded: Vec::new(),
        }
    }

    /// Sends a random message in each lane. Returns the bit errors after decoding in the first `lanes` lanes, or `None`
    /// once `halted`.
    pub fn send(
        &mut self,
        modem: &mut dyn Modem,
        lanes: usize,
        channels: &Channels,
        randomness: &mut Randomness,
        halted: &dyn Fn() -> bool,
    ) -> Option<[u64; PLANE]> {
        let (width, codec) = (self.block_bits, &mut self.codec);
        for Frame { message, coded, llrs } in &mut self.frames {
            message.resize(codec.message_bits(), 0);
            randomness.random.fill_bytes(message);
            message.iter_mut().for_each(|bit| *bit &= 1);
            coded.clear();
            codec.encode(message, coded).expect("the message fits the code");
            coded.resize(self.blocks * width, 0);
            llrs.clear();
        }
        for block in 0..self.blocks {
            if halted() {
                return None;
            }
            let word = |frame: &Frame| {
                frame.coded[block * width..][..width].iter().fold(0, |word, &bit| word << 1 | u64::from(bit))
            };
            modem.send(&self.frames.each_ref().map(word), channels, &mut randomness.noise);
            self.block_llrs.clear();
            modem.append_llrs(channels, &mut self.block_llrs);
            for (frame, llrs) in self.frames.iter_mut().zip(self.block_llrs.chunks_exact(width)) {
                // Replace NaN, which a channel with zero gain produces as 0 / 0, by an LLR of 0.
                frame.llrs.extend(llrs.iter().map(|&llr| if llr.is_nan() { 0.0 } else { llr }));
            }
        }
        let mut errors = [0; PLANE];
        for (errors, frame) in errors.iter_mut().zip(&mut self.frames).take(lanes) {
            let llrs = &mut frame.llrs[..codec.coded_bits()];
            if let Some(nt) = self.dsm_taps {
                scale_to_llrs(self.backend, llrs, 1.0, nt);
            }
            self.decoded.clear();
            codec.decode(llrs, &mut self.decoded).expect("each coded bit has an LLR");
            *errors =
                self.decoded.iter().zip(&frame.message).filter(|(decoded, sent)| decoded != sent).count()
                    as u64;
        }
        Some(errors)
    }
}
