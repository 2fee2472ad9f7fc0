//! Coherent decisions on whole blocks, from an equaliser's estimate of each tap in each slot.
//!
//! A PA-DSM block `S_k` may hold its taps in any of the Nt! orders, because the codebook limits only the step from the
//! previous block. Dynamic programming over subsets of the taps finds the likeliest order.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::lcml::score;
use super::psk::{nearest_phase, spread, words};
use super::{Batch, MAX_NT, Modulation, Slot};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, load, sum, vectorized};

const LOWEST: Plane = Plane([f32::NEG_INFINITY; PLANE]);

/// The wideband receiver's block detector. In its batches, each tap takes the place of an antenna.
///
/// The equaliser's output `η` for a tap and a slot gives the symbol `s` the log-likelihood `2·Re(conj(s)·η)`, less the
/// tap's *energy*. Every order of the taps has the same total energy, so orders are compared by their *score*, the
/// sum of `Re(conj(s)·η)` over the slots.
pub struct Coherent {
    backend: Backend,
    tables: Box<Tables>,
}

struct Tables {
    /// By slot and tap: the best symbol's score, and the best score of a whole block with that tap in that slot.
    scores: [[Plane; MAX_NT]; MAX_NT],
    totals: [[Plane; MAX_NT]; MAX_NT],
    /// By subset of the taps, as a bit mask: the best score of a block's first slots if they use that subset, and the
    /// best score of the remaining slots.
    heads: [Plane; 1 << MAX_NT],
    tails: [Plane; 1 << MAX_NT],
}

impl Coherent {
    pub fn new(backend: Backend) -> Self {
        let (table, sets) = ([[LOWEST; MAX_NT]; MAX_NT], [LOWEST; 1 << MAX_NT]);
        let tables = Box::new(Tables { scores: table, totals: table, heads: sets, tails: sets });
        Self { backend, tables }
    }

    /// Finds the likeliest order of the taps in each block. Each of `orders` gets four bits for each tap, which hold that
    /// tap's slot.
    pub fn order(&mut self, modulation: Modulation, estimates: &Batch, orders: &mut [u32; PLANE]) {
        let (nt, tables) = (modulation.nt(), &mut *self.tables);
        tables.score(self.backend, modulation, estimates);
        vectorized!(self.backend, simd => {
            tables.total(simd, nt);
            for at in groups(simd, PLANE) {
                let none = words(simd, &[0; PLANE], 0);
                let mut order = none;
                for j in 0..nt {
                    let (mut best, mut slot) = (load(simd, &tables.totals[0][j].0, at), none);
                    for (t, totals) in (1..).zip(&tables.totals[1..nt]) {
                        let total = load(simd, &totals[j].0, at);
                        (slot, best) = (total.simd_gt(best).select(none + t, slot), best.max(total));
                    }
                    order |= slot << (4 * j as u32);
                }
                order.store_slice(&mut orders[at..at + lanes(simd)]);
            }
        });
    }

    /// Fills `decisions` with the likeliest blocks: in each slot a PSK symbol on one tap, and 0 on the others.
    pub fn decide(&mut self, modulation: Modulation, estimates: &Batch, decisions: &mut Batch) {
        let ([mut orders, mut phases], mut chosen) = ([[0; PLANE]; 2], [Plane::default(); 2]);
        self.order(modulation, estimates, &mut orders);
        vectorized!(self.backend, simd => {
            for j in 0..modulation.nt() {
                for (block, order) in orders.into_iter().enumerate() {
                    let estimate = estimates.get(block, (order >> (4 * j)) as usize & 7, j);
                    (chosen[0].0[block], chosen[1].0[block]) = (estimate.re, estimate.im);
                }
                for at in groups(simd, PLANE) {
                    let (phase, _) = nearest_phase(simd, modulation.psk_bits(), Lanes::load(simd, &chosen, at));
                    let phases = &mut phases[at..at + lanes(simd)];
                    (words(simd, phases, 0) | phase << (4 * j as u32)).store_slice(phases);
                }
            }
            spread(simd, &orders, &phases, decisions);
        });
    }

    /// Fills `means` with the expected value of each tap in each slot, with the log-likelihoods scaled by `trust`.
    /// Returns the expected number of slots that each tap has in the first `count` blocks.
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
            match (modulation.nt(), modulation.psk_bits()) {
                (4, 3) => self.tables.expect(simd, (4, 3), estimates, 2.0 * trust, means),
                size => self.tables.expect(simd, size, estimates, 2.0 * trust, means),
            }
        });
        chances.map(|chances| sum(&chances.0[..count]))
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

    /// Fills in `means`, and returns each tap's probability in each block, summed over the block's slots.
    #[inline(always)]
    fn expect<S: Simd>(
        &self,
        simd: S,
        (nt, bits): (usize, u32),
        estimates: &Batch,
        factor: f32,
        means: &mut Batch,
    ) -> [Plane; MAX_NT] {
        let slope = factor * SLOPE;
        let (zero, mut sums) = (Lanes::splat(simd, Complex32::ZERO), [Plane::default(); MAX_NT]);
        for t in 0..nt {
            for at in groups(simd, PLANE) {
                let (mut chances, mut all) = ([zero.re; MAX_NT], zero.re);
                for (chance, total) in chances.iter_mut().zip(&self.totals[t][..nt]) {
                    *chance = exp::<S>(
                        (load(simd, &total.0, at) - load(simd, &self.tails[0].0, at)).mul_add(slope, BIAS),
                    );
                    all += *chance;
                }
                let share = all.recip();
                for j in 0..nt {
                    let estimate = Lanes::load(simd, &estimates.slot(t)[j], at);
                    let (best, mut mean, mut weights) = (load(simd, &self.scores[t][j].0, at), zero, zero.re);
                    let offset = best.mul_add(-slope, BIAS);
                    // The symbols lie on perpendicular pairs of axes, except in 2-PSK.
                    for step in 0..(1 << bits >> 2).max(1) {
                        let axis = Lanes::splat(simd, Slot::new(0, step * (Slot::PHASES >> bits)).symbol());
                        let score = if step == 0 { estimate } else { axis.inner(estimate) };
                        let (right, left) = (
                            exp::<S>(score.re.mul_add(slope, offset)),
                            exp::<S>(score.re.mul_add(-slope, offset)),
                        );
                        let (mut excess, mut sum) = (Lanes { re: right - left, ..zero }, right + left);
                        if bits > 1 {
                            let (up, down) = (
                                exp::<S>(score.im.mul_add(slope, offset)),
                                exp::<S>(score.im.mul_add(-slope, offset)),
                            );
                            (excess.im, sum) = (up - down, sum + (up + down));
                        }
                        (mean, weights) = if step == 0 {
                            (excess, sum)
                        } else {
                            (mean.add_product(axis, excess), weights + sum)
                        };
                    }
                    let chance = chances[j] * share;
                    mean.scaled(chance / weights).store(&mut means.slot_mut(t)[j], at);
                    (chance + load(simd, &sums[j].0, at)).store_slice(&mut sums[j].0[at..at + S::f32s::LEN]);
                }
            }
        }
        sums
    }
}

/// The taps in a bit mask.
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

/// Stores the lane-wise maximum of `plane` and `values`, from lane `at` on.
#[inline(always)]
fn raise<S: Simd>(simd: S, plane: &mut Plane, at: usize, values: S::f32s) {
    load(simd, &plane.0, at).max(values).store_slice(&mut plane.0[at..at + S::f32s::LEN]);
}

/// The line from `x` to the bits of a float near `exp(x)`.
const SLOPE: f32 = std::f32::consts::LOG2_E * (1 << 23) as f32;
const BIAS: f32 = (127 << 23) as f32;

/// `exp(x)` for `x` up to 0, given `x·SLOPE + BIAS`. The result is up to 6% high. `x` is clamped at -30, so that no product
/// of two results is subnormal, which would be slow.
#[inline(always)]
fn exp<S: Simd>(bits: S::f32s) -> S::f32s {
    let bits: S::i32s = bits.max(BIAS - 30.0 * SLOPE).to_int();
    bits.bitcast()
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
            coherent.decide(modulation, &estimates, &mut decisions);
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
