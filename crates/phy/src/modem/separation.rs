//! The minimum distances between PA-DSM's hypotheses on a given channel.

use std::collections::BTreeSet;
use std::f32::consts::TAU;

use num_complex::Complex32;

use super::Modulation;

/// The paper's distance `ξ = ‖H·Δ‖²` for the nearest error of each kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Separation {
    /// The distance of the error that takes one PSK symbol for its neighbour.
    pub symbol: f64,
    /// The distance of the error that swaps two taps. It is infinite for a single tap.
    pub swap: f64,
}

/// The minimum distances on a channel. `taps` holds each tap's gain to each antenna, or each tap's impulse responses.
pub fn separation(modulation: Modulation, taps: &[impl AsRef<[Complex32]>]) -> Separation {
    let step = TAU / modulation.psk() as f32;
    let inner =
        |a: &[Complex32], b: &[Complex32]| a.iter().zip(b).map(|(a, b)| a.conj() * b).sum::<Complex32>();
    let (mut weakest, mut closest) = (f32::INFINITY, f32::INFINITY);
    for (index, a) in taps.iter().map(AsRef::as_ref).enumerate() {
        weakest = weakest.min(inner(a, a).re);
        for b in taps[..index].iter().map(AsRef::as_ref) {
            let rotation = Complex32::cis((inner(a, b).arg() / step).round() * step);
            closest = closest.min(a.iter().zip(b).map(|(a, b)| (b - a * rotation).norm_sqr()).sum());
        }
    }
    Separation { symbol: f64::from(weakest * modulation.symbol_distance()), swap: f64::from(2.0 * closest) }
}

/// The share of all swaps of two slots that turn one row of the codebook into another row. Only those swaps
/// can cause a detection error.
pub fn swap_share(modulation: Modulation) -> f64 {
    let nt = modulation.nt();
    let rows = BTreeSet::from_iter(super::blocks::codebook(modulation));
    let pairs = Vec::from_iter((0..nt).flat_map(|a| (0..a).map(move |b| (a, b))));
    let swapped = rows.iter().flat_map(|row| {
        pairs.iter().map(|&(a, b)| {
            let mut row = row.clone();
            row.swap(a, b);
            row
        })
    });
    swapped.filter(|row| rows.contains(row)).count() as f64 / (rows.len() * pairs.len()).max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_swaps_within_the_codebook_count() {
        let paper = |nt| Modulation::new(nt, 4).unwrap();
        assert_eq!([1, 2, 3].map(|nt| swap_share(paper(nt))), [0.0, 1.0, 2.0 / 3.0]);
        assert_eq!(swap_share(paper(3).with_codebook(&[[0, 1, 2], [1, 2, 0]]).unwrap()), 0.0);
    }

    #[test]
    fn taps_that_differ_by_a_psk_turn_have_no_separation() {
        let tap = [Complex32::ONE, Complex32::I, Complex32::ZERO, Complex32::ZERO];
        let qpsk = Modulation::new(2, 4).unwrap();
        let rotated = separation(qpsk, &[tap, tap.map(|gain| gain * Complex32::I)]);
        assert!(rotated.swap < 1e-10 && (rotated.symbol - 4.0).abs() < 1e-5);
        let doubled = separation(qpsk, &[tap, tap.map(|gain| gain * -2.0)]);
        assert!((doubled.swap - 4.0).abs() < 1e-5);
    }
}
