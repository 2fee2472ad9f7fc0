//! Differential decoding of hard decisions: from each tap's slot and phase straight to the blocks' words.

use fearless_simd::prelude::*;

use super::slicer::{Choice, Choices};
use crate::modem::psk::words;
use crate::modem::{Entry, Modulation};
use crate::simd::{PLANE, groups};

/// The entry in `labels` for a permutation that is not in the codebook.
const NO_LABEL: u16 = u16::MAX;

#[derive(Default)]
pub struct WordDecoder {
    modulation: Option<Modulation>,
    /// A lookup table from a permutation to its index bits. The key packs the row of each column but the last,
    /// which the others determine.
    labels: Vec<u16>,
    /// The last block of the latest batch.
    pub last: Choice,
    pub words: [u64; PLANE],
}

impl WordDecoder {
    pub fn start(&mut self, modulation: Modulation) {
        self.last = Choice::default();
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
        (nt, bits): (usize, u32),
        choices: &Choices,
        blocks: std::ops::Range<usize>,
    ) -> bool {
        let (lanes, none) = (S::f32s::LEN, S::u32s::splat(simd, 0));
        let (mut before, [mut keys, mut symbols]) =
            ([none + self.last.slots, none + self.last.phases], [[0; PLANE]; 2]);
        self.last = choices.get(PLANE - 1);
        for at in groups(simd, PLANE) {
            let slots = words(simd, &choices.slots, at);
            let phases = words(simd, &choices.phases, at);
            let (earlier_slots, earlier_phases) =
                (delayed::<S>(before[0], slots), delayed::<S>(before[1], phases));
            before = [slots, phases];
            // Every tap's change of phase modulo 16, with no borrow between the taps, and then its Gray code.
            let steps = ((phases | 0x88_8888) - (earlier_phases & 0x77_7777))
                ^ (!(phases ^ earlier_phases) & 0x88_8888);
            let codes = (steps ^ (steps >> 1 & 0x77_7777)) >> (4 - bits);
            let (mut key, mut labels) = (none, none);
            for shift in (0..nt as u32).map(|tap| 4 * tap) {
                let (slot, row) = (slots >> shift & 7, earlier_slots >> shift & 7);
                const { assert!(Entry::ROW_BITS == 3) };
                key |= row << (slot + slot + slot);
                labels |= (codes >> shift & ((1 << bits) - 1)) << ((nt as u32 - 1) * bits)
                    >> if bits == 3 { slot + slot + slot } else { slot * bits };
            }
            key.store_slice(&mut keys[at..at + lanes]);
            labels.store_slice(&mut symbols[at..at + lanes]);
        }
        let (table, mut highest) = (&self.labels[..1 << (Entry::ROW_BITS as usize * (nt - 1))], 0);
        for block in blocks.start..blocks.end.min(PLANE) {
            let label = table[keys[block] as usize & (table.len() - 1)];
            self.words[block] = u64::from(label) << (nt as u32 * bits) | u64::from(symbols[block]);
            highest = highest.max(label);
        }
        highest != NO_LABEL
    }
}

/// The lanes of `now`, each moved up by one, after the last lane of `before`.
#[inline(always)]
fn delayed<S: Simd>(before: S::u32s, now: S::u32s) -> S::u32s {
    match S::u32s::LEN {
        4 => before.slide::<3>(now),
        8 => before.slide::<7>(now),
        _ => before.slide::<15>(now),
    }
}
