//! The choice of detector, and the trait for one of your own.

use num_complex::Complex32;

use super::Modulation;
use crate::custom::Custom;

/// A detector of PA-DSM blocks. [`Detector::custom`] puts your own on the link.
pub trait BlockDetector: Send + Sync {
    /// Fills `llrs` with `ln(P(0) / P(1))` for every bit of the blocks after the reference block. Each block has
    /// [`Modulation::block_bits`] of them: its index bits, and then the Gray label of each slot's PSK symbol, the
    /// most significant bit first. A detector that only makes hard decisions gives +1 for a 0 and −1 for a 1.
    fn detect(&mut self, body: &ReceivedBody, llrs: &mut [f32]);
}

/// The matched filter's outputs over a frame's body, with DC and the CFO removed: the paper's blocks `Y_k`.
///
/// The antennas have been scaled to equal noise, and an inverted spectrum has been undone.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ReceivedBody<'a> {
    /// The modulation that the header gave.
    pub modulation: Modulation,
    /// The number of receive antennas.
    pub nr: usize,
    /// The variance of the complex noise in one value, as measured on the preamble and header.
    pub noise_variance: f32,
    /// One value for each antenna, slot after slot.
    pub values: &'a [Complex32],
}

impl<'a> ReceivedBody<'a> {
    /// The number of blocks, including any reference block or pilots.
    pub fn blocks(&self) -> usize {
        self.values.len() / (self.modulation.nt() * self.nr)
    }

    /// The value at each antenna in slot `t` of a block.
    ///
    /// # Panics
    /// If the body has no such slot.
    pub fn slot(&self, block: usize, t: usize) -> &'a [Complex32] {
        &self.values[(block * self.modulation.nt() + t) * self.nr..][..self.nr]
    }
}

/// How a receiver decides the blocks of a plain frame. Wideband frames are decided by their equaliser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Detector {
    /// The paper's detector, which compares each block with the one before.
    #[default]
    Lcml,
    /// LC-ML against an average of the earlier blocks (decision feedback). It wins back part of the differential loss on
    /// a steady channel, and takes more time.
    Feedback,
    /// A detector of your own, from [`Detector::custom`].
    Custom(Custom<dyn BlockDetector>),
}

impl Detector {
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 2] = [("lcml", Self::Lcml), ("feedback", Self::Feedback)];

    /// A detector of your own, which reports call `name`.
    pub fn custom(name: &str, detector: impl BlockDetector + Clone + 'static) -> Self {
        Self::Custom(Custom::new(name, move || Box::new(detector.clone()) as _))
    }

    /// The name in flags and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lcml => Self::NAMES[0].0,
            Self::Feedback => Self::NAMES[1].0,
            Self::Custom(detector) => detector.name(),
        }
    }
}
