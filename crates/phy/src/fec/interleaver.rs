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

/// Returns a generator of the bytes that `bits` (each 0 or 1) give when every `stride`-th bit is read, cyclically.
/// `runs` is scratch space at least as long as `bits`.
#[inline(always)]
pub fn strided_bytes<'a>(bits: &[u8], stride: usize, runs: &'a mut [u8]) -> impl FnMut() -> u8 + use<'a> {
    // Packs the byte that starts at every position, because a loop over all positions vectorises.
    let runs = &mut runs[..bits.len()];
    for bit in 0..8 {
        let (wrapped, ahead) = bits.split_at(bit * stride % bits.len());
        let (first, last) = runs.split_at_mut(ahead.len());
        for (runs, bits) in [(first, ahead), (last, wrapped)] {
            for (run, bit) in runs.iter_mut().zip(bits) {
                *run = *run << 1 | bit;
            }
        }
    }
    let (step, mut start) = (8 * stride % bits.len(), 0);
    #[inline(always)]
    move || {
        let byte = runs[start];
        start = (start + step).min((start + step).wrapping_sub(runs.len()));
        byte
    }
}
