//! The choice of modulation scheme, and the trait for one of your own.

use super::blocks::Slot;
use super::{Modulation, ReceivedBody};
use crate::custom::Custom;

/// A way to put a frame's body on the taps. [`Modem::custom`] puts your own on the link in place of PA-DSM.
///
/// A body is a run of blocks of Nt slots. In each slot one tap radiates one symbol. The preamble, header,
/// synchronisation, channel code and pulses stay padsm's. Such frames are plain ones, never wideband.
pub trait Scheme: Send + Sync {
    /// The bits in one data block: from 1 to 56.
    fn block_bits(&self, modulation: Modulation) -> u32;

    /// How many of a block's leading bits ride on the choice of taps. Reports count their errors apart.
    fn index_bits(&self, modulation: Modulation) -> u32 {
        _ = modulation;
        0
    }

    /// All the blocks of a body with this many data blocks, including any reference blocks and pilots.
    fn blocks(&self, modulation: Modulation, data_blocks: usize) -> usize;

    /// Fills in every slot of a body, given a word of [`block_bits`](Self::block_bits) for each data block.
    /// The slots come silent. Symbols are clipped to the unit circle, and members are taken modulo Nt.
    fn modulate(&mut self, modulation: Modulation, words: &[u64], slots: &mut [Slot]);

    /// Fills `llrs` with `ln(P(0) / P(1))` for every bit of those words, the most significant first.
    fn demodulate(&mut self, body: &ReceivedBody, llrs: &mut [f32]);
}

/// The scheme of a frame's body. The header names the scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Modem {
    /// The paper's PA-DSM.
    #[default]
    Dsm,
    /// A scheme of your own, from [`Modem::custom`].
    Custom(Custom<dyn Scheme>),
}

impl Modem {
    /// A scheme of your own, which reports call `name`. The header only says that the scheme is custom, so give it
    /// to [the receiver](crate::chain::Receiver::with_modem) too.
    pub fn custom(name: &str, scheme: impl Scheme + Clone + 'static) -> Self {
        Self::Custom(Custom::new(name, move || Box::new(scheme.clone()) as _))
    }

    /// The name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dsm => "dsm",
            Self::Custom(scheme) => scheme.name(),
        }
    }

    /// The bits in one data block, and how many of them are index bits.
    pub(crate) fn block_bits(self, modulation: Modulation) -> [u32; 2] {
        match self {
            Self::Dsm => [modulation.block_bits(), modulation.index_bits()],
            Self::Custom(scheme) => {
                let bits = scheme.prototype().block_bits(modulation).clamp(1, 56);
                [bits, scheme.prototype().index_bits(modulation).min(bits)]
            }
        }
    }

    pub(crate) fn blocks(self, modulation: Modulation, data_blocks: usize) -> usize {
        match self {
            Self::Dsm => 1 + data_blocks,
            Self::Custom(scheme) => scheme.prototype().blocks(modulation, data_blocks).max(1),
        }
    }

    /// A modulator and demodulator with working space of its own. PA-DSM has none, since it runs on vector kernels.
    pub(crate) fn instance(self) -> Option<Box<dyn Scheme>> {
        match self {
            Self::Dsm => None,
            Self::Custom(scheme) => Some(scheme.instance()),
        }
    }
}

/// Replaces `slots` with the body that carries `words`, held to what a transmitter can send.
pub(crate) fn modulate(
    scheme: &mut dyn Scheme,
    modulation: Modulation,
    words: &[u64],
    slots: &mut Vec<Slot>,
) {
    slots.clear();
    slots.resize(scheme.blocks(modulation, words.len()).max(1) * modulation.nt(), Slot::default());
    scheme.modulate(modulation, words, slots);
    for Slot { member, symbol } in slots {
        *member %= modulation.nt();
        *symbol = if symbol.is_finite() { *symbol / symbol.norm_sqr().max(1.0).sqrt() } else { 0.0.into() };
    }
}
