//! The interleaver that spreads coded bits over a whole body.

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
