//! Counts the bit and frame errors in a curve's test frames.

use std::ops::{AddAssign, Range};

use serde::{Deserialize, Serialize};

use crate::flowgraph::Flowgraph;
use crate::run::Sink;
use padsm_common::error::Result;
use padsm_common::math::from_db;
use padsm_phy::chain::{Frame, FrameKind, Receiver};
use padsm_phy::frame::{Fec, SEQUENCE_PERIOD, data_blocks};
use padsm_phy::samples::Samples;

/// A point may end on its bit error limit only after this many frames are lost, because one lost header alone
/// counts as thousands of bit errors.
const LOST_FRAMES: u64 = 32;

/// An upper bound on the samples that the transmitting and receiving radios together hold in their buffers.
const BUFFERED_SAMPLES: usize = 1 << 25;

/// The stopping limits of one point of a curve, and its numbers of seeds and threads.
#[derive(Clone, Copy, Debug)]
pub struct PointLimits {
    pub errors: u64,
    pub frames: u64,
    pub seeds: u64,
    pub threads: usize,
    /// The index of this repeat of the point. Repeats use the same channels with different noise.
    pub repeat: u64,
}

impl PointLimits {
    /// Returns the point's progress towards its stopping limits, from 0 to 1.
    pub fn spent(&self, tally: &Tally) -> f64 {
        let [_, decoded, lost] = tally.errors.map(|errors| errors as f64);
        let by_errors = (decoded / self.errors as f64).min(lost / self.errors.min(LOST_FRAMES) as f64);
        by_errors.max(tally.frames as f64 / self.frames as f64).min(1.0)
    }
}

/// The errors in a run of frames. Each array of three counts raw bits, decoded bits and frames.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub frames: u64,
    /// Number of frames whose header was not found.
    pub missing: u64,
    pub errors: [u64; 3],
    /// The sums over frames of the squared error counts, from which the variances follow.
    pub squares: [f64; 3],
    /// The sum of the measured linear SNRs of all frames whose header was found.
    pub snr: f64,
    /// `[bit errors, bits]` of the symbol-level model.
    pub model: [u64; 2],
    /// The sum of the frames' GMI in bits per slot, the same sum in bits per second, and the number of frames
    /// summed. All are 0 in a result of release 0.1.
    #[serde(default)]
    pub gmi: [f64; 3],
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        (self.frames, self.missing) = (self.frames + other.frames, self.missing + other.missing);
        self.errors = std::array::from_fn(|kind| self.errors[kind] + other.errors[kind]);
        self.squares = std::array::from_fn(|kind| self.squares[kind] + other.squares[kind]);
        self.model = [0, 1].map(|part| self.model[part] + other.model[part]);
        self.snr += other.snr;
        self.gmi = std::array::from_fn(|part| self.gmi[part] + other.gmi[part]);
    }
}

impl Tally {
    fn of_frames(frames: u64, errors: [u64; 3]) -> Self {
        let squares = errors.map(|errors| (frames * errors * errors) as f64);
        let gmi = [0.0, 0.0, frames as f64];
        Self { frames, errors: errors.map(|errors| frames * errors), squares, gmi, ..Self::default() }
    }

    /// Returns this tally scaled as if there had been `factor` times as many frames.
    pub fn scaled(self, factor: f64) -> Self {
        let scale = |count: u64| (count as f64 * factor).round() as u64;
        Self {
            frames: scale(self.frames),
            missing: scale(self.missing),
            errors: self.errors.map(scale),
            squares: self.squares.map(|squares| squares * factor),
            snr: self.snr * factor,
            model: self.model.map(scale),
            gmi: self.gmi.map(|sum| sum * factor),
        }
    }

    /// The mean of the measured SNRs, if any frame was found.
    pub fn mean_snr(&self) -> Option<f64> {
        (self.missing < self.frames).then(|| self.snr / (self.frames - self.missing) as f64)
    }

    pub fn status(&self) -> String {
        format!("{} errors in {} frames", self.errors[1], self.frames)
    }
}

/// Returns the size of one frame in each of the three counted units: `[raw bits, decoded bits, 1 frame]`.
pub fn frame_sizes(flowgraph: &Flowgraph) -> [u64; 3] {
    let raw = data_blocks(&flowgraph.header()) as u64 * flowgraph.header().block_bits() as u64;
    [raw, if flowgraph.fec == Fec::None { raw } else { 8 * flowgraph.frame_bytes as u64 }, 1]
}

/// A sink that runs a receiver on a curve's samples, and counts the errors in the test frames.
pub struct ErrorCounter {
    receiver: Option<Box<Receiver>>,
    sizes: [u64; 3],
    /// The raw bits per slot in a frame's body, and the symbol rate.
    bits_per_slot: f64,
    symbol_rate: f64,
    /// The sequence numbers of the frames that have been sent and may still arrive.
    pub due: Range<u64>,
    pub tally: Tally,
}

impl ErrorCounter {
    /// Starts a tally of frames whose sequence numbers begin at `first`.
    pub fn new(flowgraph: &Flowgraph, receiver: Receiver, first: u64) -> Self {
        let bits_per_slot = flowgraph.header().bits_per_slot();
        Self {
            receiver: Some(receiver.with_gmi(true).into()),
            bits_per_slot,
            symbol_rate: flowgraph.symbol_rate(),
            sizes: frame_sizes(flowgraph),
            due: first..first,
            tally: Tally::default(),
        }
    }

    fn add(&mut self, frame: &Frame) {
        let number =
            self.due.start + u64::from(frame.sequence.wrapping_sub(self.due.start as u32) % SEQUENCE_PERIOD);
        // Ignore any frame that is not an expected test frame, because noise can occasionally pass the
        // header's CRC.
        let is_due = frame.kind() == FrameKind::TestPattern && self.due.contains(&number);
        let Some(count) = frame.bit_errors.filter(|count| is_due && count.bits() == self.sizes[0]) else {
            return;
        };
        self.skip_to(number);
        let errors = [count.errors(), count.decoded_errors, frame.payload.is_none().into()];
        let gmi_bits = frame.gmi.unwrap_or_default() * self.bits_per_slot;
        let gmi = [gmi_bits, gmi_bits * self.symbol_rate, 1.0];
        self.tally += Tally { snr: from_db(frame.snr_db), gmi, ..Tally::of_frames(1, errors) };
        self.due.start += 1;
    }

    /// Counts all outstanding frames before `number` as missed, each with half of its bits wrong.
    fn skip_to(&mut self, number: u64) {
        let missing = number - std::mem::replace(&mut self.due.start, number);
        self.tally += Tally { missing, ..Tally::of_frames(missing, self.sizes.map(|size| size.div_ceil(2))) };
    }

    /// Counts frames as lost once they are older than any radio's buffers, so that a dead link's point ends too.
    pub fn give_up_on_old_frames(&mut self, frame_samples: usize) {
        let buffered = (BUFFERED_SAMPLES / frame_samples) as u64 + LOST_FRAMES;
        self.skip_to(self.due.end.saturating_sub(buffered).max(self.due.start));
    }

    /// Ends the stream. The frames that are still due count as lost.
    pub fn finish(mut self) -> Tally {
        self.receiver.take().into_iter().for_each(|receiver| receiver.finish(|frame| self.add(frame)));
        self.skip_to(self.due.end);
        self.tally
    }
}

impl Sink for ErrorCounter {
    fn take(&mut self, samples: Samples) -> Result<()> {
        let mut receiver = self.receiver.take();
        receiver.iter_mut().for_each(|receiver| receiver.take(samples, &mut |frame| self.add(frame)));
        self.receiver = receiver;
        Ok(())
    }

    fn is_satisfied(&self) -> bool {
        self.due.is_empty()
    }
}
