//! Counts of the bit errors in test frames.

use std::ops::AddAssign;

use super::Header;

/// Bit error counts: raw errors, split into index bits (the order of the taps) and PSK bits, and the errors
/// that remain after FEC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BitErrors {
    /// Index bits compared.
    pub index_bits: u64,
    /// Index bits that were wrong.
    pub index_errors: u64,
    /// PSK bits compared.
    pub psk_bits: u64,
    /// PSK bits that were wrong.
    pub psk_errors: u64,
    /// Payload bits compared after error correction. Without a code, they are the raw bits.
    pub decoded_bits: u64,
    /// Decoded payload bits that were wrong.
    pub decoded_errors: u64,
}

impl BitErrors {
    /// Counts the raw bit errors between the transmitted and the decided words, one word per block.
    #[doc(hidden)]
    pub fn count(header: &Header, sent: &[u64], decided: &[u64]) -> Self {
        let [block_bits, index_bits] = header.modem.block_bits(header.modulation);
        let symbol_bits = block_bits - index_bits;
        let mut errors = Self::default();
        for (sent, decided) in sent.iter().zip(decided) {
            let index_errors = ((sent ^ decided) >> symbol_bits).count_ones();
            errors += Self {
                index_bits: index_bits.into(),
                index_errors: index_errors.into(),
                psk_bits: symbol_bits.into(),
                psk_errors: ((sent ^ decided).count_ones() - index_errors).into(),
                ..Self::default()
            };
        }
        Self { decoded_bits: errors.bits(), decoded_errors: errors.errors(), ..errors }
    }

    /// Returns these counts with the post-FEC errors added. `payload` is a decoded test pattern, which should
    /// be all zeros.
    #[doc(hidden)]
    pub fn with_decoded(self, payload: &[u8]) -> Self {
        let decoded_errors = payload.iter().map(|byte| u64::from(byte.count_ones())).sum();
        Self { decoded_bits: 8 * payload.len() as u64, decoded_errors, ..self }
    }

    /// All raw bits compared.
    pub fn bits(&self) -> u64 {
        self.index_bits + self.psk_bits
    }

    /// All raw bits that were wrong.
    pub fn errors(&self) -> u64 {
        self.index_errors + self.psk_errors
    }
}

impl AddAssign for BitErrors {
    fn add_assign(&mut self, other: Self) {
        self.index_bits += other.index_bits;
        self.index_errors += other.index_errors;
        self.psk_bits += other.psk_bits;
        self.psk_errors += other.psk_errors;
        self.decoded_bits += other.decoded_bits;
        self.decoded_errors += other.decoded_errors;
    }
}
