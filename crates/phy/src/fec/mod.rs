//! Forward error correction of a frame's body.

mod codec;
mod convolutional;
pub mod interleaver;
mod ldpc;
mod prediction;

use std::fmt;

pub use codec::Codec;
use convolutional::Convolutional;
pub use convolutional::{Puncturing, Viterbi};
pub use ldpc::{Ldpc, LdpcRate};

use crate::custom::Custom;
use crate::simd::Backend;

/// A channel code, with its interleaver. [`Fec::custom`] puts your own on the link.
///
/// A *message* is a frame's payload with its CRC, scrambled. A *body* is the bits that the frame's blocks carry,
/// packed with the most significant bit of each byte first. Blocks are whole, so a body may have a few more bits
/// than the code asked for.
pub trait Code: Send + Sync {
    /// Returns the number of coded bits for a message of `message_bytes` bytes.
    fn coded_bits(&self, message_bytes: usize) -> usize;

    /// Encodes `message` into the first `body_bits` bits of `body`, which the caller has zeroed.
    fn encode(&mut self, message: &[u8], body_bits: usize, body: &mut [u8]);

    /// Fills `message` from the LLR of each bit of the body, `ln(P(0) / P(1))`.
    ///
    /// A list decoder or an iterative one may ask `passes_crc` about a candidate. The receiver checks the final
    /// message itself.
    fn decode(&mut self, llrs: &[f32], message: &mut [u8], passes_crc: &mut dyn FnMut(&[u8]) -> bool);

    /// An optional fast path: recovers `message` from the hard decisions in `body`, assuming that none is
    /// wrong. Returns whether it produced a message. If that message passes the CRC, the receiver computes no
    /// LLRs.
    fn decode_clean(&mut self, body: &[u8], body_bits: usize, message: &mut [u8]) -> bool {
        _ = (body, body_bits, message);
        false
    }
}

/// The code on a frame's body. The header names the code, so a receiver needs no setting for a built-in one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fec {
    /// No code, as in the paper.
    #[default]
    None,
    /// The K=7 convolutional code at rate 1/2, interleaved over the frame.
    Half,
    /// The convolutional code, punctured to rate 3/4.
    ThreeQuarters,
    /// 5G NR's LDPC code. It needs about 2 dB less SNR than the convolutional code of the same rate.
    Ldpc(LdpcRate),
    /// A code of your own, from [`Fec::custom`].
    Custom(Custom<dyn Code>),
}

impl Fec {
    /// The built-in codes and their names. A code's index in this list is its value in the header's code
    /// field.
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 8] = [
        ("none", Self::None),
        ("1/2", Self::Half),
        ("3/4", Self::ThreeQuarters),
        ("ldpc-1/3", Self::Ldpc(LdpcRate::OneThird)),
        ("ldpc-1/2", Self::Ldpc(LdpcRate::Half)),
        ("ldpc-2/3", Self::Ldpc(LdpcRate::TwoThirds)),
        ("ldpc-3/4", Self::Ldpc(LdpcRate::ThreeQuarters)),
        ("ldpc-5/6", Self::Ldpc(LdpcRate::FiveSixths)),
    ];
    /// The value of the header's code field that marks a custom code.
    const CUSTOM_FIELD: u32 = 15;

    /// A code of your own, which reports call `name`. The header only says that the code is custom, so give it
    /// to [the receiver](crate::chain::Receiver::with_fec) too.
    pub fn custom(name: &str, code: impl Code + Clone + 'static) -> Self {
        Self::Custom(Custom::new(name, move || Box::new(code.clone()) as _))
    }

    /// The code's name, as used in command-line flags and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Custom(code) => code.name(),
            _ => Self::NAMES[self.field() as usize].0,
        }
    }

    pub(crate) fn field(self) -> u32 {
        Self::NAMES.iter().position(|&(_, fec)| fec == self).map_or(Self::CUSTOM_FIELD, |field| field as u32)
    }

    /// Returns the code that the header's code `field` names, or `None` if it is unknown. `known` is the
    /// receiver's custom code, if it has one.
    pub(crate) fn from_field(field: u32, known: Self) -> Option<Self> {
        Self::NAMES.get(field as usize).map(|&(_, fec)| fec).or((known.field() == field).then_some(known))
    }

    /// Returns the number of coded bits for a message of `message_bytes` bytes.
    pub fn coded_bits(self, message_bytes: usize) -> usize {
        match self {
            Self::None => 8 * message_bytes,
            Self::Half => Puncturing::HALF.length(message_bytes),
            Self::ThreeQuarters => Puncturing::THREE_QUARTERS.length(message_bytes),
            Self::Ldpc(rate) => rate.coded_bits(message_bytes),
            Self::Custom(code) => code.prototype().coded_bits(message_bytes),
        }
    }

    /// An encoder and decoder with working space of its own, or `None` for no code.
    #[doc(hidden)]
    pub fn codec(self, backend: Backend) -> Option<Box<dyn Code>> {
        Some(match self {
            Self::None => return None,
            Self::Half => Box::new(Convolutional::half(backend)),
            Self::ThreeQuarters => Box::new(Convolutional::three_quarters(backend)),
            Self::Ldpc(rate) => Box::new(Ldpc::new(backend, rate)),
            Self::Custom(code) => code.instance(),
        })
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(self.name())
    }
}
