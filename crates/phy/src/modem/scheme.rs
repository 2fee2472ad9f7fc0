//! The choice of modulation scheme, and the trait for one of your own.

use num_complex::Complex32;

use super::baseline::{self, Baseline};
use super::blocks::Slot;
use super::{Estimator, Modulation, Pilots, ReceivedBody, qam16};
use crate::custom::{Custom, Instances};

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
    /// The slots come silent. Give the symbols a mean power of 1, as the preamble has. I and Q are each clipped
    /// to ±1, and members are taken modulo Nt.
    fn modulate(&mut self, modulation: Modulation, words: &[u64], slots: &mut [Slot]);

    /// Fills `llrs` with `ln(P(0) / P(1))` for every bit of those words, the most significant first.
    fn demodulate(&mut self, body: &ReceivedBody, llrs: &mut [f32]);

    /// Some equalised symbols of the body that was last demodulated, for a picture of the constellation.
    fn constellation(&self) -> &[Complex32] {
        &[]
    }
}

/// The scheme of a frame's body. The header names the scheme.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Modem {
    /// The paper's PA-DSM.
    #[default]
    Dsm,
    /// Coherent spatial modulation (SM): in each slot, `log2(Nt)` bits pick the tap, which sends one PSK symbol. It
    /// takes 1, 2 or 4 taps. Of 3, 5 or 6 taps it uses the first 2 or 4.
    Sm(Pilots),
    /// Coherent 16-QAM through the first tap. Its frames report one tap and a PSK order of 16.
    Qam(Pilots),
    /// A scheme of your own, from [`Modem::custom`].
    Custom(Custom<dyn Scheme>),
}

impl Modem {
    /// The built-in schemes by name. The pilot layouts in this table are placeholders.
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 3] =
        [("dsm", Self::Dsm), ("sm", Self::Sm(Pilots::DEFAULT)), ("qam", Self::Qam(Pilots::DEFAULT))];

    /// A scheme of your own, which reports call `name`. The header only says that the scheme is custom, so give it
    /// to [the receiver](crate::chain::Receiver::with_modem) too.
    pub fn custom(name: &str, scheme: impl Scheme + Clone + 'static) -> Self {
        Self::Custom(Custom::new(name, move || Box::new(scheme.clone()) as _))
    }

    /// The name in flags and reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dsm => Self::NAMES[0].0,
            Self::Sm(_) => Self::NAMES[1].0,
            Self::Qam(_) => Self::NAMES[2].0,
            Self::Custom(scheme) => scheme.name(),
        }
    }

    /// The pilots, if this is one of the coherent baselines.
    pub fn pilots(self) -> Option<Pilots> {
        if let Self::Sm(pilots) | Self::Qam(pilots) = self { Some(pilots) } else { None }
    }

    /// The scheme and its size in words, such as `SM, Nt=4, 4-PSK`. PA-DSM goes without its name.
    pub fn describe(self, modulation: Modulation) -> String {
        match self {
            Self::Dsm => modulation.to_string(),
            Self::Sm(_) => format!("SM, {modulation}"),
            Self::Qam(_) => "16-QAM".into(),
            Self::Custom(scheme) => format!("{}, Nt={}", scheme.name(), modulation.nt()),
        }
    }

    /// The symbols that a slot can carry, in the order of their labels. PA-DSM's symbols are phase steps.
    #[doc(hidden)]
    pub fn symbols(self, modulation: Modulation) -> impl Iterator<Item = Complex32> {
        let (order, is_qam) = (modulation.psk(), matches!(self, Self::Qam(_)));
        (0..order as u32).map(move |label| if is_qam { qam16(label) } else { baseline::psk(label, order) })
    }

    /// The modulation that this scheme sends when it is asked for `modulation`.
    #[doc(hidden)]
    pub fn modulation(self, modulation: Modulation) -> Modulation {
        match self {
            Self::Sm(_) => Modulation::of_paper(1 << modulation.nt().ilog2(), modulation.psk_bits()),
            Self::Qam(_) => Modulation::of_paper(1, 4),
            Self::Dsm | Self::Custom(_) => modulation,
        }
    }

    /// The bits in one data block, and how many of them are index bits.
    pub(crate) fn block_bits(self, modulation: Modulation) -> [u32; 2] {
        match self {
            Self::Dsm => [modulation.block_bits(), modulation.index_bits()],
            Self::Sm(_) | Self::Qam(_) => {
                let index_bits = baseline::index_bits(modulation);
                [index_bits + modulation.symbol_bits(), index_bits]
            }
            Self::Custom(scheme) => {
                let bits = scheme.prototype().block_bits(modulation).clamp(1, 56);
                [bits, scheme.prototype().index_bits(modulation).min(bits)]
            }
        }
    }

    /// All the blocks of a body with this many data blocks.
    pub(crate) fn blocks(self, modulation: Modulation, data_blocks: usize) -> usize {
        match self {
            Self::Dsm => 1 + data_blocks,
            Self::Sm(pilots) | Self::Qam(pilots) => pilots.body_blocks(data_blocks),
            Self::Custom(scheme) => scheme.prototype().blocks(modulation, data_blocks).max(1),
        }
    }
}

/// The [`Scheme`]s of one transmitter, or of one thread of a receiver.
#[derive(Default)]
pub(crate) struct Schemes {
    pub estimator: Estimator,
    baseline: Baseline,
    custom: Instances<Custom<dyn Scheme>, Box<dyn Scheme>>,
}

impl Schemes {
    /// The scheme for a frame. PA-DSM has none, since it runs on vector kernels.
    pub fn get(&mut self, modem: Modem, modulation: Modulation) -> Option<&mut dyn Scheme> {
        match modem {
            Modem::Dsm => None,
            Modem::Sm(pilots) | Modem::Qam(pilots) => {
                self.baseline.configure(modem.symbols(modulation), pilots, self.estimator);
                Some(&mut self.baseline)
            }
            Modem::Custom(scheme) => Some(&mut **self.custom.get(scheme, Custom::instance)),
        }
    }
}

/// Replaces `slots` with the body that carries `words`, clipped to what a transmitter can send.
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
        let clipped = Complex32::new(symbol.re.clamp(-1.0, 1.0), symbol.im.clamp(-1.0, 1.0));
        *symbol = if symbol.is_finite() { clipped } else { Complex32::ZERO };
    }
}
