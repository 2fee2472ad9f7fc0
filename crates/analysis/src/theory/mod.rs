//! The paper's error analysis, in normalised Rician fading with one line of sight for all links.
//!
//! For two codewords, `Δ·Δᴴ = 2I − U − Uᴴ`, where `U = X̂·Xᴴ` is a permutation with phases. `Δ·Δᴴ` splits
//! along the cycles of that permutation, so the moment-generating function (MGF) of the distance is a product over the
//! cycles. The phases of the state are independent, so the MGF's mean over the states is such a product too.
//! A cycle's factor depends only on its length and
//! on the sum of its phases, which turns the sum over all codeword pairs into a sum over a few cycle types.

mod cycle;
mod pair;

use std::collections::BTreeMap;
use std::f64::consts::PI;

pub use pair::{Asymptote, Codeword, Pair, conditional_pep};

use cycle::Cycle;
use padsm_phy::modem::{Modulation, gray};

#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub modulation: Modulation,
    pub nr: usize,
    pub k_factor: f64,
}

/// The union bound's weight for one cycle type: the number of (sent, decided) permutation pairs of that type,
/// per permutation sent.
#[derive(Clone, Copy, Default)]
struct Weight {
    pairs: f64,
    /// The total index bit errors of the permutation pairs of this cycle type, per permutation sent.
    index_errors: f64,
}

/// The union bound's weights, keyed by cycle type: the cycle lengths in ascending order.
type Weights = BTreeMap<Vec<usize>, Weight>;

/// An error event whose codeword difference has rank one. Such events dominate the BER at high SNR.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Event {
    /// A description of the event, such as "symbol off by 45°".
    pub name: String,
    /// The weight of the event's pairwise error probability in the union bound.
    pub weight: f64,
    /// The event's pairwise error probability at high SNR.
    #[serde(flatten)]
    pub asymptote: Asymptote,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The paper's form of the bound, which sums over the errors from only one transmitted codeword, the
    /// identity.
    pub reference_sum: f64,
    pub union_bound: f64,
    /// The paper's asymptotic bound, summed over the errors of rank one.
    pub asymptote: f64,
}

pub struct Theory {
    model: Model,
    /// The precomputed permutation cycles, indexed by length minus 1, and then by total phase from 0 to π in
    /// PSK steps.
    cycles: Vec<Vec<Cycle>>,
    from_identity: Weights,
    from_all: Weights,
}

impl Theory {
    pub fn new(model: Model) -> Self {
        let (nt, book) = (model.modulation.nt(), model.modulation.codebook());
        let weights = |senders: usize| {
            let mut weights = Weights::new();
            for (sent, decided) in
                book[..senders].iter().flat_map(|sent| book.iter().map(move |other| (sent, other)))
            {
                let cycles = pair::cycles(nt, |t| sent.row(t), |t| decided.row(t));
                let mut lengths: Vec<_> = cycles.iter().map(Vec::len).collect();
                lengths.sort_unstable();
                let weight = weights.entry(lengths).or_default();
                weight.pairs += 1.0 / senders as f64;
                weight.index_errors +=
                    f64::from((sent.label() ^ decided.label()).count_ones()) / senders as f64;
            }
            weights
        };
        let cycles = (1..=nt).map(|length| Cycle::all(length, model.modulation.psk())).collect();
        Self { model, cycles, from_identity: weights(1), from_all: weights(book.len()) }
    }

    /// Returns the permutation cycle with this length and total phase. Phases `ψ` and `−ψ` give the same MGF,
    /// so only half are stored.
    fn cycle(&self, length: usize, phase: usize) -> &Cycle {
        &self.cycles[length - 1][phase.min(self.model.modulation.psk() - phase)]
    }

    /// The bit errors when a PSK symbol is mistaken for the symbol `steps` further on, averaged over the first
    /// `senders` symbols.
    fn symbol_errors(&self, steps: usize, senders: usize) -> f64 {
        let label = |phase: usize| gray((phase % self.model.modulation.psk()) as u32);
        let errors: u32 = (0..senders).map(|phase| (label(phase) ^ label(phase + steps)).count_ones()).sum();
        f64::from(errors) / senders as f64
    }

    /// The bounds on the bit error probability at the linear SNR `ρ`.
    pub fn bounds(&self, snr: f64) -> Bounds {
        let psk = self.model.modulation.psk();
        let [reference_sum, union_bound] = craig(snr, |a| {
            let halves =
                self.cycles.iter().map(|cycles| cycles.iter().map(|cycle| cycle.mgf(&self.model, a)));
            let unfold = |half: Vec<f64>| (0..psk).map(|phase| half[phase.min(psk - phase)]).collect();
            let factors: Vec<Vec<f64>> = halves.map(|half| unfold(half.collect())).collect();
            [self.errors(&factors, &self.from_identity, 1), self.errors(&factors, &self.from_all, psk)]
        });
        let asymptote = self.events().iter().map(|event| event.weight * event.asymptote.at(snr)).sum();
        Bounds { reference_sum, union_bound, asymptote }
    }

    /// Sums (fraction of wrong bits × MGF) over every codeword that could be decided. `factors` holds each
    /// permutation cycle's MGF, by length and total phase.
    fn errors(&self, factors: &[Vec<f64>], weights: &Weights, senders: usize) -> f64 {
        let modulation = self.model.modulation;
        // For each cycle length, sum the MGF factors over all PSK symbols in the cycle: once unweighted, and
        // once weighted by the bit errors.
        let sums = |(index, factors): (usize, &Vec<f64>)| {
            let plain = (modulation.psk() as f64).powi(index as i32) * factors.iter().sum::<f64>();
            let weighted = match index + 1 {
                1 => factors
                    .iter()
                    .enumerate()
                    .map(|(steps, factor)| self.symbol_errors(steps, senders) * factor)
                    .sum(),
                // In a cycle longer than 1, each symbol is uniformly distributed whatever the total phase, so
                // half of its bits are wrong on average.
                length => plain * length as f64 * f64::from(modulation.psk_bits()) / 2.0,
            };
            (plain, weighted)
        };
        let sums: Vec<(f64, f64)> = factors.iter().enumerate().map(sums).collect();
        let of_type = |(lengths, weight): (&Vec<usize>, &Weight)| {
            let join = |(plain, weighted), &length: &usize| {
                let (next, next_weighted) = sums[length - 1];
                (plain * next, weighted * next + plain * next_weighted)
            };
            let (plain, weighted) = lengths.iter().fold((1.0, 0.0), join);
            weight.index_errors * plain + weight.pairs * weighted
        };
        weights.iter().map(of_type).sum::<f64>() / f64::from(modulation.block_bits())
    }

    /// The error events of rank one: one symbol off by some steps, or two taps swapped with phases that cancel.
    pub fn events(&self) -> Vec<Event> {
        let modulation = self.model.modulation;
        let (nt, psk) = (modulation.nt(), modulation.psk());
        let event = |name, errors: f64, cycle| Event {
            name,
            weight: errors / f64::from(modulation.block_bits()),
            asymptote: Asymptote::new(&self.model, &[cycle]),
        };
        let symbol = |steps: usize| {
            let ways = if 2 * steps == psk { nt } else { 2 * nt };
            let name = format!("symbol off by {}°", 360.0 * steps as f64 / psk as f64);
            event(name, ways as f64 * self.symbol_errors(steps, psk), self.cycle(1, steps))
        };
        let swaps = self.from_all.iter().filter(|(lengths, _)| lengths.len() == nt - 1).map(|(_, weight)| {
            let errors = weight.index_errors + weight.pairs * f64::from(modulation.psk_bits());
            event("two taps swapped".into(), psk as f64 * errors, self.cycle(2, 0))
        });
        (1..=psk / 2).map(symbol).chain(swaps).collect()
    }
}

/// Averages a Q function by Craig's formula: returns `1/π · ∫ f(ρ / (8·sin²θ)) dθ` from 0 to π/2, for each of
/// the `N` outputs of the MGF `f`.
fn craig<const N: usize>(snr: f64, f: impl Fn(f64) -> [f64; N]) -> [f64; N] {
    // With 1/sin θ = cosh u and u = sinh(v) / 4, the midpoint rule resolves both the narrow peak at
    // high SNR and the far edge at low SNR.
    const STEP: f64 = 0.08;
    let mut sums = [0.0; N];
    for v in (0..60).map(|node| (f64::from(node) + 0.5) * STEP) {
        let cosecant = (v.sinh() / 4.0).cosh();
        for (sum, value) in sums.iter_mut().zip(f(snr * cosecant * cosecant / 8.0)) {
            *sum += value * STEP * v.cosh() / (4.0 * PI * cosecant);
        }
    }
    sums
}

#[cfg(test)]
mod tests;
