//! Coherent decisions on whole blocks, from an equaliser's estimate of each tap in each slot.
//!
//! A block `S_k` may hold its taps in any order, since only the step from the block before is in the codebook.
//! The best order is found by dynamic programming over the sets of taps that its first slots take.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::lcml::score;
use super::{Batch, MAX_NT, Modulation, Slot};
use crate::simd::{Backend, Lanes, MOST_GROUPS, PLANE, Plane, groups, load, vectorized};

const LOWEST: Plane = Plane([f32::NEG_INFINITY; PLANE]);

/// In the batches here, each tap takes the place of an antenna. An estimate `η` gives the symbol `s` the
/// log-likelihood `2·Re(conj(s)·η)`, less its tap's *energy*, which sums to the same in every order.
pub struct Coherent {
    backend: Backend,
    tables: Box<Tables>,
}

struct Tables {
    /// By slot and tap: the best symbol's score, and the best total of a block with that tap in that slot.
    scores: [[Plane; MAX_NT]; MAX_NT],
    totals: [[Plane; MAX_NT]; MAX_NT],
    /// By set of taps: the best total of the first slots if they take that set, and of the slots after them.
    heads: [Plane; 1 << MAX_NT],
    tails: [Plane; 1 << MAX_NT],
}

impl Coherent {
    pub fn new(backend: Backend) -> Self {
        let (table, sets) = ([[LOWEST; MAX_NT]; MAX_NT], [LOWEST; 1 << MAX_NT]);
        Self { backend, tables: Box::new(Tables { scores: table, totals: table, heads: sets, tails: sets }) }
    }

    /// Fills `decisions` with the likeliest blocks: in each slot a PSK symbol on one tap, and 0 on the others.
    pub fn decide(
        &mut self,
        modulation: Modulation,
        estimates: &Batch,
        energies: &[f32; MAX_NT],
        decisions: &mut Batch,
    ) {
        let (nt, tables) = (modulation.nt(), &mut *self.tables);
        tables.score(self.backend, modulation, estimates);
        // Nearly always the slots, each on its own, take a different tap each, and no order can beat that.
        vectorized!(self.backend, simd => if !pick(simd, modulation, &tables.scores, energies, estimates, decisions) {
            tables.total(simd, nt);
            pick(simd, modulation, &tables.totals, &[0.0; MAX_NT], estimates, decisions);
        });
    }

    /// Fills `means` with the expected value of each tap in each slot, with the log-likelihoods scaled by `trust`.
    /// Gives the expected number of each tap's slots in the first `count` blocks.
    pub fn expect(
        &mut self,
        modulation: Modulation,
        estimates: &Batch,
        trust: f32,
        count: usize,
        means: &mut Batch,
    ) -> [f32; MAX_NT] {
        self.tables.score(self.backend, modulation, estimates);
        let chances = vectorized!(self.backend, simd => {
            self.tables.total(simd, modulation.nt());
            self.tables.expect(simd, modulation, estimates, 2.0 * trust, means)
        });
        chances.map(|chances| chances.0[..count].iter().sum())
    }
}

impl Tables {
    fn score(&mut self, backend: Backend, modulation: Modulation, estimates: &Batch) {
        let rows = self.scores[..modulation.nt()].iter_mut().enumerate();
        vectorized!(backend, simd => for (t, scores) in rows {
            for (scores, estimates) in scores.iter_mut().zip(estimates.slot(t)) {
                for at in groups(simd, PLANE) {
                    let estimate = Lanes::load(simd, estimates, at);
                    let best = match modulation.psk_bits() {
                        1 => score::<_, 1>(estimate),
                        2 => score::<_, 2>(estimate),
                        3 => score::<_, 3>(estimate),
                        _ => score::<_, 4>(estimate),
                    };
                    best.store_slice(&mut scores.0[at..][..lanes(simd)]);
                }
            }
        });
    }

    #[inline(always)]
    fn total<S: Simd>(&mut self, simd: S, nt: usize) {
        self.totals[..nt].iter_mut().for_each(|totals| totals[..nt].fill(LOWEST));
        let all = (1 << nt) - 1;
        (self.heads[0], self.tails[all]) = Default::default();
        for set in 1..all {
            let (t, mut head) = (set.count_ones() as usize - 1, LOWEST);
            for j in members(set) {
                for at in groups(simd, PLANE) {
                    let before = load(simd, &self.heads[set ^ 1 << j].0, at);
                    raise(simd, &mut head, at, before + load(simd, &self.scores[t][j].0, at));
                }
            }
            self.heads[set] = head;
        }
        for set in (0..all).rev() {
            let (t, mut tail) = (set.count_ones() as usize, LOWEST);
            for j in members(all ^ set) {
                for at in groups(simd, PLANE) {
                    let rest =
                        load(simd, &self.scores[t][j].0, at) + load(simd, &self.tails[set | 1 << j].0, at);
                    raise(simd, &mut tail, at, rest);
                    raise(simd, &mut self.totals[t][j], at, rest + load(simd, &self.heads[set].0, at));
                }
            }
            self.tails[set] = tail;
        }
    }

    /// Gives the chance of each tap in each block, summed over its slots.
    #[inline(always)]
    fn expect<S: Simd>(
        &self,
        simd: S,
        modulation: Modulation,
        estimates: &Batch,
        factor: f32,
        means: &mut Batch,
    ) -> [Plane; MAX_NT] {
        let (nt, psk) = (modulation.nt(), modulation.psk());
        let (zero, mut sums) = (Lanes::splat(simd, Complex32::ZERO), [Plane::default(); MAX_NT]);
        for t in 0..nt {
            for at in groups(simd, PLANE) {
                let (mut chances, mut all) = ([zero.re; MAX_NT], zero.re);
                for (chance, total) in chances.iter_mut().zip(&self.totals[t][..nt]) {
                    *chance =
                        exp::<S>((load(simd, &total.0, at) - load(simd, &self.tails[0].0, at)) * factor);
                    all += *chance;
                }
                for j in 0..nt {
                    let estimate = Lanes::load(simd, &estimates.slot(t)[j], at);
                    let (best, mut mean, mut weights) = (load(simd, &self.scores[t][j].0, at), zero, zero.re);
                    for axis in (0..psk / 2)
                        .map(|step| Slot::new(0, step * (Slot::PHASES >> modulation.psk_bits())).symbol())
                    {
                        let score = estimate.re.mul_add(axis.re, estimate.im * axis.im);
                        let (this, opposite) =
                            (exp::<S>((score - best) * factor), exp::<S>((-score - best) * factor));
                        mean = mean.add(Lanes::splat(simd, axis).scaled(this - opposite));
                        weights += this + opposite;
                    }
                    let chance = chances[j] / all;
                    mean.scaled(chance / weights).store(&mut means.slot_mut(t)[j], at);
                    (chance + load(simd, &sums[j].0, at)).store_slice(&mut sums[j].0[at..at + S::f32s::LEN]);
                }
            }
        }
        sums
    }
}

/// The taps in a set of bits.
#[inline(always)]
fn members(mut set: usize) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then_some(set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lowest
    })
}

#[inline(always)]
fn lanes<S: Simd>(_: S) -> usize {
    S::f32s::LEN
}

/// Gives each slot the tap with the highest merit less half its energy, and that tap's nearest symbol. Says whether
/// every block has all the taps.
#[inline(always)]
fn pick<S: Simd>(
    simd: S,
    modulation: Modulation,
    merits: &[[Plane; MAX_NT]; MAX_NT],
    energies: &[f32; MAX_NT],
    estimates: &Batch,
    decisions: &mut Batch,
) -> bool {
    let (nt, zero, none) = (modulation.nt(), Lanes::splat(simd, Complex32::ZERO), S::u32s::splat(simd, 0));
    let mut taken = [none; MOST_GROUPS];
    for (t, merits) in merits[..nt].iter().enumerate() {
        // Each lane's tap is held as a set of one.
        let (mut best, mut taps) =
            ([S::f32s::splat(simd, f32::NEG_INFINITY); MOST_GROUPS], [none; MOST_GROUPS]);
        for (j, (merits, energy)) in merits.iter().zip(energies).take(nt).enumerate() {
            for ((best, tap), at) in best.iter_mut().zip(&mut taps).zip(groups(simd, PLANE)) {
                let merit = load(simd, &merits.0, at) - energy / 2.0;
                *tap = (merit.simd_gt(*best).to_vector().cast_unsigned() & (1 << j)).max(*tap);
                *best = best.max(merit);
            }
        }
        let mut chosen = [zero; MOST_GROUPS];
        for (j, estimates) in estimates.slot(t).iter().enumerate() {
            for ((chosen, tap), at) in chosen.iter_mut().zip(&taps).zip(groups(simd, PLANE)) {
                *chosen = Lanes::select(tap.simd_eq(1 << j), Lanes::load(simd, estimates, at), *chosen);
            }
        }
        for (((chosen, tap), taken), _) in
            chosen.iter_mut().zip(taps).zip(&mut taken).zip(groups(simd, PLANE))
        {
            (*chosen, *taken) = (nearest(simd, modulation.psk_bits(), *chosen), *taken | tap);
        }
        for (j, decisions) in decisions.slot_mut(t).iter_mut().enumerate() {
            for ((symbol, tap), at) in chosen.iter().zip(&taps).zip(groups(simd, PLANE)) {
                Lanes::select(tap.simd_eq(1 << j), *symbol, zero).store(decisions, at);
            }
        }
    }
    let mut all = taken[0];
    for (taken, _) in taken.into_iter().zip(groups(simd, PLANE)) {
        all &= taken;
    }
    all.simd_eq((1 << nt) - 1).all_true()
}

/// The PSK symbol that is nearest to `z`. It is found in the first octant, which `z` is folded into.
#[inline(always)]
fn nearest<S: Simd>(simd: S, bits: u32, z: Lanes<S>) -> Lanes<S> {
    // The tangents of the boundaries in that octant, each with the sixteenth of a turn of the symbol beyond it.
    let boundaries: &[(f32, usize)] = match bits {
        4 => &[(0.198_912_37, 1), (0.668_178_6, 2)],
        3 => &[(0.414_213_57, 2)],
        _ => &[],
    };
    let (across, along) = (z.re.abs(), if bits == 1 { S::f32s::splat(simd, 0.0) } else { z.im.abs() });
    let mut symbol = Lanes::splat(simd, Complex32::ONE);
    for &(tangent, phase) in boundaries {
        let is_beyond = across.min(along).simd_gt(across.max(along) * tangent);
        symbol = Lanes::select(is_beyond, Lanes::splat(simd, Slot::new(0, phase).symbol()), symbol);
    }
    let symbol = Lanes::select(along.simd_gt(across), Lanes { re: symbol.im, im: symbol.re }, symbol);
    Lanes { re: symbol.re.copysign(z.re), im: symbol.im.copysign(z.im) }
}

/// Raises the lanes of `plane` from `at` to `values`, where those are higher.
#[inline(always)]
fn raise<S: Simd>(simd: S, plane: &mut Plane, at: usize, values: S::f32s) {
    load(simd, &plane.0, at).max(values).store_slice(&mut plane.0[at..at + S::f32s::LEN]);
}

/// `exp(x)` for `x` up to 0, as `(1 + x/256)^256`. It is 18% low at -10, and stops falling at -30 so that no
/// product of two is subnormal, which would be slow.
#[inline(always)]
fn exp<S: Simd>(x: S::f32s) -> S::f32s {
    let mut power = x.max(-30.0).mul_add(1.0 / 256.0, 1.0);
    for _ in 0..8 {
        power *= power;
    }
    power
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::{complex_gaussian, random};

    /// The highest score of any order of the taps in `left` over the slots from `t`.
    fn best(score: &impl Fn(usize, usize) -> f32, t: usize, left: usize) -> f32 {
        members(left).map(|j| score(t, j) + best(score, t + 1, left ^ 1 << j)).reduce(f32::max).unwrap_or(0.0)
    }

    #[test]
    fn decisions_are_those_of_an_exhaustive_search_and_sure_means_equal_them() {
        let mut random = random(3, &[]);
        for (modulation, backend) in Modulation::all()
            .flat_map(|each| Backend::available().into_iter().map(move |backend| (each, backend)))
        {
            let (nt, psk, mut coherent) = (modulation.nt(), modulation.psk(), Coherent::new(backend));
            let [mut estimates, mut decisions, mut means] = [(); 3].map(|()| Batch::new(nt, nt));
            let places = move || (0..nt * nt).map(move |place| (place / nt, place % nt));
            for block in 0..PLANE {
                places().for_each(|(t, j)| estimates.set(block, t, j, complex_gaussian(&mut random)));
            }
            coherent.decide(modulation, &estimates, &[0.3, 0.1, 0.5, 0.2, 0.4, 0.0], &mut decisions);
            let counts = coherent.expect(modulation, &estimates, 1e5, PLANE, &mut means);
            assert!(counts[..nt].iter().all(|count| (count - PLANE as f32).abs() < 0.5));
            for block in 0..PLANE {
                let score = |t, j, symbol: Complex32| (symbol.conj() * estimates.get(block, t, j)).re;
                let symbols = || (0..psk).map(|step| Slot::new(0, step * Slot::PHASES / psk).symbol());
                let nearest = |t, j| symbols().map(|symbol| score(t, j, symbol)).fold(f32::MIN, f32::max);
                let total: f32 = places().map(|(t, j)| score(t, j, decisions.get(block, t, j))).sum();
                assert!((total - best(&nearest, 0, (1 << nt) - 1)).abs() < 1e-4, "{modulation}, {backend}");
            }
            // Now and then two symbols tie.
            let differs = |block, (t, j)| (means.get(block, t, j) - decisions.get(block, t, j)).norm() > 0.01;
            assert!((0..PLANE).filter(|&block| places().any(|place| differs(block, place))).count() <= 1);
        }
    }
}
