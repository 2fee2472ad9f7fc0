//! A stand-alone FEC encoder and decoder, for programs that have their own modem or channel.

use padsm_common::error::{Error, require};

use super::{Code, Fec};
use crate::simd::Backend;

/// The longest message in bits: twice the largest frame payload.
const MAX_MESSAGE_BITS: usize = 1 << 17;

/// The encoder and the decoder of one of the link's codes, with its interleaver, for messages of one size.
/// Each bit is a byte that holds 0 or 1.
///
/// ```
/// use padsm::{Codec, Fec, LdpcRate};
///
/// let mut codec = Codec::new(Fec::Ldpc(LdpcRate::Half), 512)?;
/// let (message, mut coded, mut decoded) = ([1, 0, 0, 1].repeat(128), Vec::new(), Vec::new());
/// codec.encode(&message, &mut coded)?;
///
/// // An LLR is positive for a 0. Here the first hundred bits are lost.
/// let mut llrs: Vec<f32> = coded.iter().map(|&bit| if bit == 0 { 5.0 } else { -5.0 }).collect();
/// llrs[..100].fill(0.0);
/// codec.decode(&llrs, &mut decoded)?;
/// assert_eq!(decoded, message);
/// # Ok::<(), padsm::Error>(())
/// ```
pub struct Codec {
    code: Box<dyn Code>,
    coded_bits: usize,
    /// The message and the coded bits, packed.
    message: Vec<u8>,
    coded: Vec<u8>,
    llrs: Vec<f32>,
}

impl Codec {
    /// Creates a codec for messages of `message_bits` bits, which must be a multiple of 8 from 8 to 131 072.
    ///
    /// # Errors
    /// If `message_bits` is not such a size, or `fec` is [`Fec::None`].
    pub fn new(fec: Fec, message_bits: usize) -> Result<Self, Error> {
        Self::with_backend(fec, message_bits, Backend::default())
    }

    #[doc(hidden)]
    pub fn with_backend(fec: Fec, message_bits: usize, backend: Backend) -> Result<Self, Error> {
        require!(
            message_bits.is_multiple_of(8) && (8..=MAX_MESSAGE_BITS).contains(&message_bits),
            "a message cannot have {message_bits} bits; use a multiple of 8, from 8 to {MAX_MESSAGE_BITS}"
        );
        let code = fec.codec(backend).ok_or_else(|| {
            Error::Invalid("FEC \"none\" has no encoder or decoder; name a code, such as ldpc-1/2".into())
        })?;
        let coded_bits = code.coded_bits(message_bits / 8);
        let (message, coded) = (vec![0; message_bits / 8], vec![0; coded_bits.div_ceil(8)]);
        Ok(Self { code, coded_bits, message, coded, llrs: Vec::new() })
    }

    /// The number of bits in a message.
    pub fn message_bits(&self) -> usize {
        8 * self.message.len()
    }

    /// The number of coded bits per message.
    pub fn coded_bits(&self) -> usize {
        self.coded_bits
    }

    /// Appends the coded bits of one message to `coded`.
    ///
    /// # Errors
    /// If `message` is not `message_bits()` long, or holds a value other than 0 and 1.
    pub fn encode(&mut self, message: &[u8], coded: &mut Vec<u8>) -> Result<(), Error> {
        require!(
            message.len() == self.message_bits(),
            "the message has {} bits; give {}, the size that this codec was made for",
            message.len(),
            self.message_bits()
        );
        require!(
            message.iter().fold(0, |all, bit| all | bit) <= 1,
            "a bit of the message is above 1; give 0 or 1 for each"
        );
        for (byte, bits) in self.message.iter_mut().zip(message.as_chunks::<8>().0) {
            *byte = bits.iter().fold(0, |byte, bit| byte << 1 | bit);
        }
        self.coded.fill(0);
        self.code.encode(&self.message, self.coded_bits, &mut self.coded);
        unpack(&self.coded, self.coded_bits, coded);
        Ok(())
    }

    /// Appends the decoder's best guess of one message to `message`. `llrs` has `ln(P(0) / P(1))` for each coded bit.
    ///
    /// # Errors
    /// If there is not one LLR for each coded bit, or one is NaN.
    pub fn decode(&mut self, llrs: &[f32], message: &mut Vec<u8>) -> Result<(), Error> {
        /// LLRs are clamped to this magnitude, because the Viterbi decoder sums them and cannot take
        /// infinities.
        const CERTAIN: f32 = 1e3;
        require!(
            llrs.len() == self.coded_bits,
            "there are {} LLRs; give {}, one for each coded bit",
            llrs.len(),
            self.coded_bits
        );
        require!(
            !llrs.iter().fold(false, |any, llr| any | llr.is_nan()),
            "an LLR is NaN; give 0 for a bit that is not known"
        );
        self.llrs.clear();
        self.llrs.extend(llrs.iter().map(|llr| llr.clamp(-CERTAIN, CERTAIN)));
        self.code.decode(&self.llrs, &mut self.message, &mut |_| false);
        unpack(&self.message, self.message_bits(), message);
        Ok(())
    }
}

/// Appends the first `count` bits of `bytes`.
fn unpack(bytes: &[u8], count: usize, bits: &mut Vec<u8>) {
    let end = bits.len() + count;
    bits.extend(bytes.iter().flat_map(|byte| [7, 6, 5, 4, 3, 2, 1, 0].map(|shift| byte >> shift & 1)));
    bits.truncate(end);
}
