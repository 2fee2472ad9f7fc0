//! Bit strings in 64-bit words, most significant bit first. Each needs one spare word after its last bit.

/// The 64 bits that start at bit `start`.
#[inline(always)]
pub fn read(words: &[u64], start: usize) -> u64 {
    let (index, offset) = (start / 64, start % 64);
    words[index] << offset | words[index + 1] >> 1 >> (63 - offset)
}

/// Writes the first `count` bits of `word`, 1 to 64, from bit `start`. The bits there must be zero.
#[inline(always)]
pub fn write(words: &mut [u64], start: usize, word: u64, count: usize) {
    let (index, offset, word) = (start / 64, start % 64, word & u64::MAX << (64 - count));
    words[index] |= word >> offset;
    words[index + 1] |= word << 1 << (63 - offset);
}

/// Copies `count` bits to a place in `target` that holds zeros.
pub fn copy(source: &[u64], from: usize, target: &mut [u64], to: usize, count: usize) {
    for done in (0..count).step_by(64) {
        write(target, to + done, read(source, from + done), (count - done).min(64));
    }
}

/// Packs bytes into `N` words, with zeros after them.
pub fn from_bytes<const N: usize>(bytes: impl Iterator<Item = u8>) -> [u64; N] {
    let mut words = [0; N];
    bytemuck::cast_slice_mut(&mut words).iter_mut().zip(bytes).for_each(|(place, byte)| *place = byte);
    words.map(u64::from_be)
}

/// Fills `bytes` from the start of a bit string.
pub fn to_bytes<const N: usize>(words: &[u64; N], bytes: &mut [u8]) {
    bytes.copy_from_slice(&words.map(u64::to_be_bytes).as_flattened()[..bytes.len()]);
}
