//! The interleaver that spreads coded bits over a whole body.

/// Returns the interleaver's stride: the distance between consecutive coded bits in a body of `bits` bits.
///
/// A stride near the golden section keeps nearby coded bits far apart on the air, so that one bad block
/// corrupts only one bit of any short span of the codeword.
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

/// Returns a generator of each successive coded bit's position in a body of `bits` bits.
pub fn interleaver(bits: usize) -> impl FnMut() -> usize {
    let (stride, mut next) = (interleaver_stride(bits), 0);
    #[inline(always)]
    move || {
        let place = next;
        next = if place + stride >= bits { place + stride - bits } else { place + stride };
        place
    }
}
