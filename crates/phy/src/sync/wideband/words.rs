//! Differential decoding of hard decisions: from each slot's tap and phase straight to the blocks' words.

use fearless_simd::prelude::*;

use crate::modem::{Choices, Entry, MAX_NT, Modulation};
use crate::simd::{PLANE, groups};

/// The entry in `labels` for a permutation that is not in the codebook.
const NO_LABEL: u16 = u16::MAX;

#[derive(Default)]
pub struct WordDecoder {
    modulation: Option<Modulation>,
    /// A lookup table from a permutation to its index bits. The key packs the row of each column but the last,
    /// which the others determine.
    labels: Vec<u16>,
    /// The previous batch's last block, packed at four bits per tap: the slot in which each tap sent, and each
    /// tap's PSK phase.
    last: [u32; 2],
    pub words: [u64; PLANE],
}

impl WordDecoder {
    pub fn start(&mut self, modulation: Modulation) {
        if self.modulation.replace(modulation) != Some(modulation) {
            let size = 1 << (Entry::ROW_BITS as usize * (modulation.nt() - 1));
            self.labels.clear();
            self.labels.resize(size, NO_LABEL);
            modulation
                .codebook()
                .iter()
                .for_each(|entry| self.labels[entry.0 as usize % size] = entry.label() as u16);
        }
    }

    /// Differentially decodes the decisions for `blocks` of the next batch into `words`. Returns false if the
    /// permutation between some block and the one before is not in the codebook. One of those two blocks was
    /// then decided wrongly, and LC-ML has to find the likeliest permutation.
    #[inline(always)]
    pub fn decode<S: Simd>(
        &mut self,
        simd: S,
        nt: usize,
        choices: &Choices,
        blocks: std::ops::Range<usize>,
    ) -> bool {
        const { assert!(4 * MAX_NT <= 32) };
        let Some(modulation) = self.modulation else { return false };
        let (bits, lanes, none) = (modulation.psk_bits(), S::f32s::LEN, S::u32s::splat(simd, 0));
        macro_rules! load {
            ($values:expr, $at:ident) => {
                S::u32s::from_slice(simd, &$values[$at..$at + lanes])
            };
        }
        // Pack each block like `last`. Element 0 is the block before this batch.
        let [mut slots, mut phases] = self.last.map(|last| [last; PLANE + 1]);
        for at in groups(simd, PLANE) {
            let (mut slot, mut phase) = (none, none);
            for t in 0..nt {
                let place = load!(choices.taps[t], at) << 2;
                slot |= (none + t as u32) << place;
                phase |= (load!(choices.phases[t], at) & 15) << place;
            }
            slot.store_slice(&mut slots[at + 1..at + 1 + lanes]);
            phase.store_slice(&mut phases[at + 1..at + 1 + lanes]);
        }
        self.last = [slots[PLANE], phases[PLANE]];
        let [mut orders, mut symbols] = [[0; PLANE]; 2];
        for at in groups(simd, PLANE) {
            let (mut order, mut labels, mut taken) = (none, none, none);
            for t in 0..nt {
                let place = load!(choices.taps[t], at) << 2;
                let row = (load!(slots, at) >> place) & 7;
                let step = ((load!(choices.phases[t], at) - (load!(phases, at) >> place)) & 15) >> (4 - bits);
                (order, labels) =
                    (order | (row << (Entry::ROW_BITS * t as u32)), (labels << bits) | (step ^ (step >> 1)));
                taken |= (none + 1) << row;
            }
            // If the estimates were NaN, a block may use one tap twice. Give such a block an invalid key.
            let order = taken.simd_eq((1 << nt) - 1).select(order & (self.labels.len() as u32 - 1), !none);
            order.store_slice(&mut orders[at..at + lanes]);
            labels.store_slice(&mut symbols[at..at + lanes]);
        }
        let mut highest = 0;
        for block in blocks {
            let label = self.labels.get(orders[block] as usize).copied().unwrap_or(NO_LABEL);
            self.words[block] = u64::from(label) << (nt as u32 * bits) | u64::from(symbols[block]);
            highest = highest.max(label);
        }
        highest != NO_LABEL
    }
}
