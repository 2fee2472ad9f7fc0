//! Monte Carlo bit error rates, with one trial to a vector lane.
//!
//! A *trial* is one channel, a reference block if the scheme has one, and some data blocks. A
//! *draw* is the trials that share their blockage, shadowing and taps. Draws are independent.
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
mod uplinks;

pub use coherent::Pilots;
pub use counts::Counts;
pub use dsm::Start;
pub use dstbc::Depletion;
pub use padsm_phy::modem::Search as Detector;
pub use rician::{LosPhase, Rician};
pub use runner::{Budget, simulate};
pub use selector::{Place, Redraw, Selection};

use num_complex::Complex32;

use channels::Channels;
use padsm_channel::Noise;
use padsm_common::math::Random;
use padsm_phy::modem::Modulation;
use padsm_phy::simd::{Backend, PLANE};

/// The coherent schemes know the channel perfectly unless they have [`Pilots`].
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
    Place(Box<Place>),
    /// The gains of the taps in use, by tap and then by antenna.
    Fixed(Vec<Complex32>),
}

/// Everything that decides one point of a curve.
#[derive(Clone, Debug)]
pub struct Experiment {
    pub scheme: Scheme,
    /// The taps in use, and the PSK order of the schemes that have one.
    pub modulation: Modulation,
    pub nr: usize,
    /// The data blocks in a trial. A coherent scheme's block is one slot.
    pub blocks: usize,
    pub channel: Channel,
    /// The power at the feed over the noise power: the paper's `ρ`.
    pub snr_db: f64,
    pub seed: u64,
    /// Numbers the independent repeats of an experiment. They share only a [`Redraw::Never`] draw.
    pub repeat: u64,
    pub backend: Backend,
}

impl Experiment {
    fn trial_bits(&self) -> u64 {
        let block_bits = match self.scheme {
            Scheme::Dsm(..) => self.modulation.block_bits(),
            Scheme::Sm(_) => self.modulation.nt().ilog2() + self.modulation.psk_bits(),
            Scheme::Qam(_) => qam::BITS,
            Scheme::Dstbc(_) => 2 * qam::BITS,
        };
        u64::from(block_bits) * self.blocks as u64
    }

    /// The trials that count as one independent sample.
    fn trials_per_draw(&self) -> u64 {
        match self.channel {
            Channel::Place(ref place) => {
                if let Redraw::Every(trials) = place.redraw {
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

/// The random numbers of one chunk of trials.
struct Chance {
    random: Random,
    noise: Noise,
}

impl Chance {
    fn new(backend: Backend, mut random: Random) -> Self {
        Self { noise: Noise::new(backend, &mut random), random }
    }
}

/// A transmitter and its receiver, for [`PLANE`] trials side by side.
trait Modem {
    /// Begins a trial in each lane: sends the reference block, or learns the channel.
    fn start(&mut self, channels: &Channels, chance: &mut Chance);

    /// Sends a block of random bits in each lane, and adds those decided wrongly to `errors`.
    fn block(&mut self, channels: &Channels, chance: &mut Chance, errors: &mut [u64; PLANE]);
}

#[cfg(test)]
mod tests;
