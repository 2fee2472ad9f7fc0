//! Error correction of a frame's body: the choice of code, and the interleaver.

use std::fmt;

use super::convolutional::Code;

/// The code on a frame's body. The header names it, so a receiver needs no setting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fec {
    /// No code, as in the paper.
    #[default]
    None,
    /// The K=7 convolutional code at rate 1/2, interleaved over the frame.
    Half,
    /// The same, punctured to rate 3/4.
    ThreeQuarters,
}

impl Fec {
    /// In the order of the header's field.
    #[doc(hidden)]
    pub const NAMES: [(&str, Self); 3] =
        [("none", Self::None), ("1/2", Self::Half), ("3/4", Self::ThreeQuarters)];

    pub(super) fn code(self) -> Option<Code> {
        [None, Some(Code::HALF), Some(Code::THREE_QUARTERS)][self as usize]
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(Self::NAMES[*self as usize].0)
    }
}

/// The places from one coded bit to the next, among a body's `bits`.
///
/// A stride near the golden section keeps the bits of any short stretch of the code far apart, so
/// that one bad block costs it one bit.
pub fn interleaver_stride(bits: usize) -> usize {
    let coprime = |&stride: &usize| {
        let (mut a, mut b) = (bits, stride);
        while b > 0 {
            (a, b) = (b, a % b);
        }
        a == 1
    };
    (bits * 382 / 1000..bits).find(coprime).unwrap_or(1)
}

/// Gives the place, among a body's `bits`, of each coded bit in turn.
pub fn interleaver(bits: usize) -> impl FnMut() -> usize {
    let (stride, mut next) = (interleaver_stride(bits), 0);
    #[inline(always)]
    move || {
        let place = next;
        next = if place + stride >= bits { place + stride - bits } else { place + stride };
        place
    }
}
