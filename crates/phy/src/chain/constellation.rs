//! The constellation of a frame's first batch, for those who show it.

use num_complex::Complex32;

use super::quality::Quality;
use crate::modem::{Blocks, Encoder, MAX_NT, Modulation};
use crate::sync::Equalised;

/// For each slot after the reference in a frame's first batch, the member of the tap set that `words` give it,
/// and the detector's `z` between it and that member's slot in the block before.
pub fn decided_pairs(modulation: Modulation, blocks: Blocks, words: &[u64]) -> Vec<(usize, Complex32)> {
    let Blocks { previous, current, count } = blocks;
    let (mut encoder, mut pairs) = (Encoder::new(modulation), Vec::new());
    for (&word, block) in words.iter().zip(1..count) {
        let mut slot_before = [0; MAX_NT];
        encoder.block().iter().enumerate().for_each(|(t, slot)| slot_before[slot.member()] = t);
        for (t, slot) in encoder.encode(word).iter().enumerate() {
            let pair = |antenna| {
                previous.get(block, slot_before[slot.member()], antenna).conj()
                    * current.get(block, t, antenna)
            };
            pairs.push((slot.member(), (0..current.nr()).map(pair).sum()));
        }
    }
    pairs
}

/// Replaces `points` with the `z` of each of the [`decided_pairs`], over the mean power of that pair's tap. Without
/// noise they are the PSK symbols.
pub fn constellation(quality: &Quality, pairs: &[(usize, Complex32)], points: &mut Vec<Complex32>) {
    points.clear();
    points.extend(pairs.iter().map(|&(member, z)| z / quality.combined[member] as f32));
    points.retain(|point| point.is_finite());
}

/// Replaces `points` with the estimate of each slot's tap in a wideband frame's first batch, over that tap's mean.
pub fn equalised_constellation(blocks: Equalised, points: &mut Vec<Complex32>) {
    let (estimates, decisions) = (blocks.forward.current, blocks.backward.current);
    let nt = estimates.nr();
    points.clear();
    for tap in 0..nt {
        let (first, slots) =
            (points.len(), (0..blocks.forward.count * nt).map(|slot| (slot / nt, slot % nt)));
        let own = slots.filter(|&(block, t)| decisions.get(block, t, tap) != Complex32::ZERO);
        points.extend(own.map(|(block, t)| estimates.get(block, t, tap)));
        let mean =
            points[first..].iter().map(|point| point.norm()).sum::<f32>() / (points.len() - first) as f32;
        points[first..].iter_mut().for_each(|point| *point /= mean);
    }
    points.retain(|point| point.is_finite());
}
