//! Constellation points for display, taken from the first batch of a frame's blocks.

use num_complex::Complex32;

use super::quality::Quality;
use crate::modem::{Blocks, Encoder, MAX_NT, Modulation};
use crate::sync::Equalised;

/// Returns one pair for each data slot in a frame's first batch: the index in the tap set of the tap decided
/// in `words`, and the differential product `z` of the slot with that tap's slot in the previous block.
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

/// Replaces `points` with the differential products from [`decided_pairs`], each divided by its tap's mean
/// power. Without noise the points are the PSK symbols.
pub fn constellation(quality: &Quality, pairs: &[(usize, Complex32)], points: &mut Vec<Complex32>) {
    points.clear();
    points.extend(pairs.iter().map(|&(member, z)| z / quality.combined[member] as f32));
    points.retain(|point| point.is_finite());
}

/// Replaces `points` with the equalised symbols of a wideband frame's first batch, each normalised by its
/// tap's mean gain.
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
