//! Decision margins: how far each block's best hypothesis was ahead of the runner-up.

use std::f32::consts::TAU;

use num_complex::Complex32;

use crate::modem::{Blocks, Modulation, soft_bits};
use crate::simd::Backend;

/// Returns two margins for each block of a frame's first batch: the metric by which the decision beat the
/// best hypothesis with a different tap order (infinite at Nt=1), and the best other hypothesis with the same
/// order. Both are divided by the mean slot power. `pairs` are the batch's
/// [`decided_pairs`](super::constellation::decided_pairs).
pub fn margins(
    backend: Backend,
    modulation: Modulation,
    blocks: Blocks,
    pairs: &[(usize, Complex32)],
) -> Vec<[f32; 2]> {
    let (Blocks { previous, current, count }, nt, mut soft) = (blocks, modulation.nt(), Vec::new());
    soft_bits(backend, modulation, [previous, current], false, 1..count, &mut soft);
    let step = TAU / modulation.psk() as f32;
    let power: f32 = pairs.iter().map(|(_, z)| z.norm() / ((count - 1) * nt) as f32).sum();
    let symbol = |&(_, z): &(usize, Complex32)| {
        let (size, phase) = z.to_polar();
        let off = (phase - (phase / step).round() * step).abs();
        size * (off.cos() - (step - off).cos())
    };
    let of_block = |(soft, pairs): (&[f32], &[_])| {
        let index = soft[..modulation.index_bits() as usize].iter().map(|soft| soft.abs());
        [index.fold(f32::INFINITY, f32::min), pairs.iter().map(symbol).fold(f32::INFINITY, f32::min)]
            .map(|margin| margin / power)
    };
    soft.chunks(modulation.block_bits() as usize).zip(pairs.chunks(nt)).map(of_block).collect()
}
