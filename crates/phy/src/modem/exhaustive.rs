//! The exhaustive maximum-likelihood detector: the reference for LC-ML.

use std::f64::consts::TAU;

use num_complex::Complex64;

use super::{Batch, MAX_NT, Modulation, gray};
use padsm_common::error::{Result, require};

/// The most bits in a block for the exhaustive search. With more, one search takes over a tenth of a second.
const MOST_BITS: u32 = 24;

/// Refuses a modulation that has too many codewords to search.
pub fn check_exhaustive(modulation: Modulation) -> Result<()> {
    let bits = modulation.block_bits();
    require!(
        bits <= MOST_BITS,
        "{modulation} has 2^{bits} codewords, and the exhaustive detector takes 2^{MOST_BITS}; \
         use --detector lcml, which decides the same"
    );
    Ok(())
}

/// The word whose `X` minimises `‖Y_k − Y_(k-1)·X‖²` in lane `block`, by trying every one of the
/// `Q·M^Nt` hypotheses in double precision.
pub fn exhaustive(modulation: Modulation, previous: &Batch, current: &Batch, block: usize) -> u64 {
    let costs = Costs::new(modulation, previous, current, block);
    let mut best = (f64::INFINITY, 0);
    for entry in modulation.codebook() {
        for labels in 0..1 << modulation.symbol_bits() {
            let cost = costs.total(|t| entry.row(t), labels);
            if cost < best.0 {
                best = (cost, u64::from(entry.label()) << modulation.symbol_bits() | labels);
            }
        }
    }
    best.1
}

/// `‖y_(k,t) − y_(k-1,l)·s‖²` for every column `t`, previous column `l` and PSK label.
pub(super) struct Costs {
    modulation: Modulation,
    table: [[[f64; 16]; MAX_NT]; MAX_NT],
}

impl Costs {
    pub(super) fn new(modulation: Modulation, previous: &Batch, current: &Batch, block: usize) -> Self {
        let (nt, psk) = (modulation.nt(), modulation.psk() as u32);
        let entry = |batch: &Batch, t, antenna| {
            let value = batch.get(block, t, antenna);
            Complex64::new(value.re.into(), value.im.into())
        };
        let mut table = [[[0.0; 16]; MAX_NT]; MAX_NT];
        for phase in 0..psk {
            let symbol = Complex64::cis(TAU * f64::from(phase) / f64::from(psk));
            for (t, l) in (0..nt * nt).map(|i| (i / nt, i % nt)) {
                table[t][l][gray(phase) as usize] = (0..current.nr())
                    .map(|r| (entry(current, t, r) - entry(previous, l, r) * symbol).norm_sqr())
                    .sum();
            }
        }
        Self { modulation, table }
    }

    /// The metric of the hypothesis with these rows and PSK labels.
    pub(super) fn total(&self, row: impl Fn(usize) -> usize, mut labels: u64) -> f64 {
        let mut sum = 0.0;
        for t in (0..self.modulation.nt()).rev() {
            sum += self.table[t][row(t)][labels as usize & (self.modulation.psk() - 1)];
            labels >>= self.modulation.psk_bits();
        }
        sum
    }
}
