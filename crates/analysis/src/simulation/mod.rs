//! Monte Carlo simulation of bit error rates, with one trial in each SIMD lane.
//!
//! A *trial* is one channel realisation, a reference block if the scheme has one, and some data blocks. A
//! *draw* is a group of trials that share their blockage, shadowing and taps. Draws are independent.
//! Gains are scaled so that the noise has unit power.

mod channels;
mod coherent;
mod counts;
mod dsm;
mod dstbc;
mod qam;
mod rician;
mod runner;
mod selector;
mod trial;
mod uplinks;

pub use coherent::Pilots;
pub use counts::Counts;
pub use dsm::Start;
pub use dstbc::Depletion;
pub use padsm_phy::modem::Search as Detector;
pub use rician::{LosPhase, Rician};
pub use runner::{StopRule, simulate};
pub use selector::{Redraw, Scenario, Selection};
pub use trial::Coding;

use num_complex::Complex32;

use channels::Channels;
use padsm_channel::Noise;
use padsm_common::math::Random;
use padsm_phy::modem::Modulation;
use padsm_phy::simd::{Backend, PLANE};

/// The transmission scheme to simulate. The coherent schemes have perfect CSI unless they are given
/// [`Pilots`].
#[derive(Clone, Copy, Debug)]
pub enum Scheme {
    Dsm(Detector, Start),
    /// Spatial modulation with PSK, on a number of taps that is a power of two.
    Sm(Option<Pilots>),
    /// 16-QAM on one tap.
    Qam(Option<Pilots>),
    /// Differential Alamouti with 16-QAM on two taps.
    Dstbc(Depletion),
}

#[derive(Clone, Debug)]
pub enum Channel {
    Rician(Rician),
    Scenario(Box<Scenario>),
    /// The gains of the taps in use, by tap and then by antenna.
    Fixed(Vec<Complex32>),
}

/// All the parameters of one Monte Carlo point.
#[derive(Clone, Debug)]
pub struct Experiment {
    pub scheme: Scheme,
    /// The taps in use, and the PSK order of the schemes that have one.
    pub modulation: Modulation,
    pub nr: usize,
    /// The number of data blocks in a trial. A coherent scheme's block is one slot.
    pub blocks: usize,
    /// The FEC, if any. With it, a trial is one coded frame and `blocks` is ignored.
    pub coding: Option<Coding>,
    pub channel: Channel,
    /// The power at the feed over the noise power: the paper's `ρ`.
    pub snr_db: f64,
    pub seed: u64,
    /// The index of an independent repeat of the experiment. Repeats use different random numbers, except
    /// that they share the one large-scale channel of [`Redraw::Never`].
    pub repeat: u64,
    pub backend: Backend,
}

impl Experiment {
    fn block_bits(&self) -> usize {
        let bits = match self.scheme {
            Scheme::Dsm(..) => self.modulation.block_bits(),
            Scheme::Sm(_) => self.modulation.nt().ilog2() + self.modulation.psk_bits(),
            Scheme::Qam(_) => qam::BITS,
            Scheme::Dstbc(_) => 2 * qam::BITS,
        };
        bits as usize
    }

    fn trial_blocks(&self) -> usize {
        self.coding.map_or(self.blocks, |coding| {
            coding.fec.coded_bits(coding.message_bytes).div_ceil(self.block_bits())
        })
    }

    /// Returns the number of bits per trial in which errors are counted: message bits with FEC, and otherwise
    /// raw bits.
    fn trial_bits(&self) -> u64 {
        self.coding.map_or(self.blocks * self.block_bits(), |coding| 8 * coding.message_bytes) as u64
    }

    /// Returns the number of consecutive trials that share one random draw of blockage and shadowing.
    fn trials_per_draw(&self) -> u64 {
        match self.channel {
            Channel::Scenario(ref scenario) => {
                if let Redraw::Every(trials) = scenario.redraw {
                    trials
                } else {
                    1
                }
            }
            _ => 1,
        }
    }

    fn modem(&self, random: &mut Random) -> Box<dyn Modem> {
        match self.scheme {
            Scheme::Dsm(detector, start) => Box::new(dsm::Dsm::new(self, detector, start, random)),
            Scheme::Sm(pilots) => Box::new(coherent::Coherent::psk(self, pilots)),
            Scheme::Qam(pilots) => Box::new(coherent::Coherent::qam(self, pilots)),
            Scheme::Dstbc(depletion) => Box::new(dstbc::Dstbc::new(self, depletion)),
        }
    }
}

/// The random generators of one chunk of trials.
struct Randomness {
    random: Random,
    noise: Noise,
}

impl Randomness {
    fn new(backend: Backend, mut random: Random) -> Self {
        Self { noise: Noise::new(backend, &mut random), random }
    }
}

/// A transmitter and its receiver, run for [`PLANE`] trials in parallel, one per SIMD lane.
trait Modem {
    /// Begins a new trial in each SIMD lane. A differential scheme sends its reference block, and a coherent
    /// one estimates the channel.
    fn start(&mut self, channels: &Channels, randomness: &mut Randomness);

    /// A random word for each lane.
    fn random_words(&self, random: &mut Random) -> [u64; PLANE];

    /// Sends one block in each lane, and returns the receiver's hard decisions.
    fn send(&mut self, words: &[u64; PLANE], channels: &Channels, noise: &mut Noise) -> [u64; PLANE];

    /// Appends the max-log LLRs of the block just sent to `llrs`, ordered by SIMD lane and then from the most
    /// significant bit.
    fn append_llrs(&self, channels: &Channels, llrs: &mut Vec<f32>);
}

#[cfg(test)]
mod tests;
