//! How near a block's decision came to another.

use crate::modem::{Batch, Blocks, Modulation, soft_bits};
use crate::simd::Backend;

/// For each block of a frame's first batch, the least soft value of its index bits and of its PSK bits, over the
/// mean power of a slot. With one tap the first is infinite.
pub fn margins(
    backend: Backend,
    modulation: Modulation,
    Blocks { previous, current, count }: Blocks,
) -> Vec<[f32; 2]> {
    let (nt, mut soft) = (modulation.nt(), Vec::new());
    soft_bits(backend, modulation, [previous, current], false, 1..count, &mut soft);
    let power = |batch: &Batch| {
        let slot = |slot: usize| {
            (0..batch.nr()).map(move |antenna| batch.get(1 + slot / nt, slot % nt, antenna).norm_sqr())
        };
        (0..(count - 1) * nt).flat_map(slot).sum::<f32>() / ((count - 1) * nt) as f32
    };
    let scale = power(previous).sqrt() * power(current).sqrt();
    let least = |soft: &[f32]| soft.iter().fold(f32::INFINITY, |least, soft| least.min(soft.abs() / scale));
    let blocks = soft
        .chunks(modulation.block_bits() as usize)
        .map(|block| block.split_at(modulation.index_bits() as usize));
    blocks.map(|(index, psk)| [least(index), least(psk)]).collect()
}
