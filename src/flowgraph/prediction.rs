//! A coded link's frame loss, predicted from the mutual information of a few emulated frames.

use super::Flowgraph;
use padsm_channel::Emulator;
use padsm_common::error::Result;
use padsm_phy::chain::Frame;
use padsm_phy::frame::{frame_slots, message_bytes};
use padsm_phy::waveform::Feed;

/// A prediction emulates at most this many frames, and fewer if they would exceed `SAMPLES` samples (but at
/// least one).
const FRAMES: usize = 16;
const SAMPLES: usize = 1 << 20;

pub struct Prediction {
    /// The mean GMI of the LLRs, in bits per slot.
    pub gmi_bits: f64,
    /// The predicted FER with the flowgraph's FEC, or `None` unless that is a built-in code.
    pub loss: Option<f64>,
}

impl Flowgraph {
    /// Emulates test frames through `taps`, and predicts the FER from their GMI. A frame whose header is
    /// missed counts as zero GMI and as lost.
    pub(crate) fn predict(&self, taps: &[usize]) -> Result<Prediction> {
        let header = self.header();
        let frames = (SAMPLES / (frame_slots(&header) * self.waveform().sps())).clamp(1, FRAMES);
        let mut emulator = Emulator::new(self.backend, &self.within_limits(self.setup), self.fading());
        let (mut transmitter, mut receiver) =
            (self.transmitter(taps)?, self.receiver(self.nr)?.with_gmi(true));
        let (mut feed, mut received, mut gmis) = (Feed::default(), Vec::new(), vec![0.0; frames]);
        let mut note = |frame: &Frame| {
            if let Some(gmi) = gmis.get_mut(frame.sequence as usize) {
                *gmi = frame.gmi.unwrap_or(0.0);
            }
        };
        for _ in 0..frames {
            transmitter.load_test_pattern(self.frame_bytes, false)?;
            while transmitter.read(&mut feed) {
                emulator.process(&feed, &mut received);
                receiver.push(&received, &mut note);
                received.clear();
            }
        }
        emulator.finish(&mut received);
        receiver.push(&received, &mut note);
        receiver.finish(note);
        let losses = gmis.iter().map(|&gmi| header.fec.predicted_loss(gmi, message_bytes(&header)));
        Ok(Prediction {
            gmi_bits: gmis.iter().sum::<f64>() / frames as f64 * header.bits_per_slot(),
            loss: losses.sum::<Option<f64>>().map(|sum| sum / frames as f64),
        })
    }
}
