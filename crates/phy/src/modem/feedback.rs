//! Decision-feedback differential detection (DFDD): LC-ML against a less noisy reference block.
//!
//! The reference is an average of earlier blocks, each permuted and rotated forward by the decisions since. The
//! *correction* is that average less the latest block. The correction is applied only while it has clearly improved
//! the prediction of recent blocks' phases. So when the carrier drifts, the channel moves or a decision has been
//! wrong, the reference falls back on the latest block, which is plain LC-ML.

use std::ops::Range;

use fearless_simd::f32x4;
use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::{Batch, Encoder, MAX_NR, MAX_NT, Modulation, Slot, lcml};
use crate::simd::{Backend, PLANE, Plane, vectorized};

/// The time constants, in blocks, of the average and of the test of the correction.
const MEMORY: f32 = 10.0;
const HINDSIGHT: f32 = 24.0;
/// The correction's weight rises from 0 to 1 as its regression coefficient on the phase errors crosses this range. At
/// a coefficient of 0.5 the average predicts just as well as the latest block. A steady channel gives 1.
const TRUSTED: Range<f32> = 0.4..0.7;

/// One slot at every antenna, as it is stored: the real parts, and the imaginary parts.
type Parts = [[f32; MAX_NR]; 2];

/// [`Parts`] loaded into two short vectors.
#[derive(Clone, Copy)]
struct Column<S: Simd> {
    re: f32x4<S>,
    im: f32x4<S>,
}

impl<S: Simd> Column<S> {
    #[inline(always)]
    fn new(simd: S, [re, im]: Parts) -> Self {
        Self { re: f32x4::simd_from(simd, re), im: f32x4::simd_from(simd, im) }
    }

    #[inline(always)]
    fn parts(self) -> Parts {
        [self.re.to_array(), self.im.to_array()]
    }

    #[inline(always)]
    fn times(self, factor: Complex32) -> Self {
        let Self { re, im } = self;
        Self { re: re.mul_add(factor.re, im * -factor.im), im: re.mul_add(factor.im, im * factor.re) }
    }

    /// `self + factor·other`.
    #[inline(always)]
    fn plus(self, factor: f32, other: Self) -> Self {
        Self { re: other.re.mul_add(factor, self.re), im: other.im.mul_add(factor, self.im) }
    }

    /// `Im(self·conj(other))`.
    #[inline(always)]
    fn across(self, other: Self) -> f32x4<S> {
        self.im.mul_sub(other.re, self.re * other.im)
    }
}

/// One lane of a slot's planes.
#[inline(always)]
fn read(planes: &[[Plane; 2]], lane: usize) -> Parts {
    let get =
        |antenna: usize, part: usize| planes.get(antenna).map_or(0.0, |pair| pair[part].0[lane % PLANE]);
    [[get(0, 0), get(1, 0), get(2, 0), get(3, 0)], [get(0, 1), get(1, 1), get(2, 1), get(3, 1)]]
}

/// The state of decision feedback over one body.
#[derive(Clone, Copy)]
pub struct Feedback {
    /// An encoder that stays at `S = I`, so that its next block is a word's information matrix `A_q · D`.
    identity: Encoder,
    /// For each slot: the latest block's value, and the correction. This is a double buffer, and `newest` is its index.
    slots: [[[Parts; 2]; MAX_NT]; 2],
    newest: usize,
    blocks: f32,
    /// Running sums that test whether the averaged reference predicts better than the latest block. They regress
    /// recent phase errors on the *correction* (that average minus the latest block): the inner product of the
    /// two, the correction's energy, and the number of values summed.
    explained: f32,
    energy: f32,
    evidence: f32,
}

impl Feedback {
    /// Starts from the reference block in `lane` of `batch`.
    pub fn new(modulation: Modulation, batch: &Batch, lane: usize) -> Self {
        let mut slots = [[[Parts::default(); 2]; MAX_NT]; 2];
        (0..modulation.nt()).for_each(|t| slots[0][t][0] = read(batch.slot(t), lane));
        Self {
            identity: Encoder::new(modulation),
            slots,
            newest: 0,
            blocks: 1.0,
            explained: 0.0,
            energy: 0.0,
            evidence: 0.0,
        }
    }

    #[inline(always)]
    fn blend(&self) -> f32 {
        // The regression coefficient, less a margin for its estimation noise.
        let share = self.explained / self.energy - self.evidence.sqrt().recip();
        if share > TRUSTED.start {
            ((share - TRUSTED.start) / (TRUSTED.end - TRUSTED.start)).min(1.0)
        } else {
            0.0
        }
    }

    /// Puts the reference for the next block in `lane` of `references`, whose blocks have this many slots and antennas.
    #[inline(always)]
    pub fn predict<S: Simd>(&self, simd: S, [nt, nr]: [usize; 2], references: &mut Batch, lane: usize) {
        let (blend, planes) = (self.blend(), references.planes_mut(nt * nr));
        for t in 0..nt {
            let [last, correction] = self.slots[self.newest & 1][t];
            let [re, im] = Column::new(simd, last).plus(blend, Column::new(simd, correction)).parts();
            for antenna in 0..nr {
                let pair = &mut planes[t * nr + antenna];
                (pair[0].0[lane % PLANE], pair[1].0[lane % PLANE]) = (re[antenna], im[antenna]);
            }
        }
    }

    /// Adds the block in `lane` of `current` to the average. `word` is the final decision, and `plain` is LC-ML's.
    #[inline(always)]
    pub fn advance<S: Simd>(
        &mut self,
        simd: S,
        [nt, nr]: [usize; 2],
        [word, plain]: [u64; 2],
        current: &Batch,
        lane: usize,
    ) {
        let decided = self.identity.peek(nt, word);
        let judged = if plain == word { decided } else { self.identity.peek(nt, plain) };
        if self.blocks > 1.0 {
            let values = (nt * nr) as f32;
            self.evidence = (self.evidence + values).min(2.0 * HINDSIGHT * values);
        }
        (self.blocks, self.newest) = ((self.blocks + 1.0).min(MEMORY), self.newest ^ 1);
        let (keep, fade) = (1.0 - self.blocks.recip(), 1.0 - HINDSIGHT.recip());
        let ([mut explained, mut energy], planes) =
            ([f32x4::splat(simd, 0.0); 2], &current.slots(nt)[..nt * nr]);
        for t in 0..nt {
            let value = Column::new(simd, read(&planes[t * nr..][..nr], lane));
            let (last, correction) = self.moved(simd, decided[t]);
            let Column { re, im } = last.plus(1.0, correction).plus(-1.0, value);
            self.slots[self.newest & 1][t] = [value.parts(), Column { re: re * keep, im: im * keep }.parts()];

            // Test the average against plain LC-ML's decisions, because an average that lags behind the
            // channel would still agree with its own decisions.
            let (last, correction) =
                if plain == word { (last, correction) } else { self.moved(simd, judged[t]) };
            let along = value.plus(1.0, last);
            let (error, correction) = (value.plus(-1.0, last).across(along), correction.across(along));
            (explained, energy) =
                (error.mul_add(correction, explained), correction.mul_add(correction, energy));
        }
        (self.explained, self.energy) =
            (self.explained * fade + explained.reduce_sum(), self.energy * fade + energy.reduce_sum());
    }

    /// The previous block and its correction, multiplied by one column of an information matrix.
    #[inline(always)]
    fn moved<S: Simd>(&self, simd: S, slot: Slot) -> (Column<S>, Column<S>) {
        let [last, correction] = self.slots[!self.newest & 1][slot.member()];
        (Column::new(simd, last).times(slot.symbol()), Column::new(simd, correction).times(slot.symbol()))
    }

    /// Runs [`predict`](Self::predict) and [`advance`](Self::advance) on each lane in turn.
    #[inline(always)]
    fn run<S: Simd>(
        &mut self,
        simd: S,
        size: [usize; 2],
        lanes: Range<usize>,
        words: [&[u64; PLANE]; 2],
        batches: (&Batch, &mut Batch),
    ) {
        for lane in lanes {
            self.predict(simd, size, batches.1, lane);
            self.advance(simd, size, [words[0][lane], words[1][lane]], batches.0, lane);
        }
    }

    /// Decides the consecutive blocks `lanes` of `current`, and leaves their references in
    /// `references`. `words` comes in holding plain LC-ML's decisions, as the first guesses.
    ///
    /// Each reference depends on the earlier decisions. So this function speculates: it takes the guesses as right,
    /// decides all the lanes at once, and starts again after the first lane whose decision differs from its guess.
    pub fn detect(
        &mut self,
        backend: Backend,
        current: &Batch,
        mut lanes: Range<usize>,
        references: &mut Batch,
        words: &mut [u64; PLANE],
    ) {
        let (plain, modulation) = (*words, self.identity.modulation());
        while !lanes.is_empty() {
            let run = |feedback: &mut Self, lanes, words: &[u64; PLANE], references: &mut Batch| {
                let (words, batches) = ([words, &plain], (current, references));
                // Passing the default Nt and Nr as constants lets the loops unroll.
                vectorized!(backend, simd => match [modulation.nt(), current.nr()] {
                    [4, 2] => feedback.run(simd, [4, 2], lanes, words, batches),
                    size => feedback.run(simd, size, lanes, words, batches),
                });
            };
            let mut ahead = *self;
            run(&mut ahead, lanes.clone(), words, references);
            let mut decided = [0; PLANE];
            lcml(backend, modulation, references, current, &mut decided);
            let Some(changed) = lanes.clone().find(|&lane| decided[lane] != words[lane]) else {
                *self = ahead;
                return;
            };
            words[lanes.clone()].copy_from_slice(&decided[lanes.clone()]);
            run(self, lanes.start..changed + 1, words, references);
            lanes.start = changed + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::modem::Delayed;
    use crate::simd::vectorized;
    use padsm_common::math::{complex_gaussian, from_db, phasor, random};

    /// The bit errors of LC-ML and of feedback over 300 frames of 256 blocks. Each link rotates by
    /// `rotation(link)` in each slot.
    fn errors(nt: usize, nr: usize, snr_db: f64, rotation: impl Fn(usize) -> f64) -> [u32; 2] {
        let (modulation, backend, mut random) =
            (Modulation::new(nt, 8).unwrap(), Backend::default(), random(1, &[]));
        let [mut current, mut references] = [(); 2].map(|()| Batch::new(nt, nr));
        let mut previous = Delayed::new(nt, nr);
        let (mut encoder, mut feedback) = (Encoder::new(modulation), Feedback::new(modulation, &current, 0));
        let (mut errors, noise) = ([0; 2], from_db(-snr_db / 2.0) as f32);
        for batch in 0..2400 {
            let sent: [u64; PLANE] =
                std::array::from_fn(|_| random.next_u64() >> (64 - modulation.block_bits()));
            for (lane, &word) in sent.iter().enumerate() {
                for (t, slot) in encoder.encode(word).iter().enumerate() {
                    for antenna in 0..nr {
                        let time = ((batch % 8 * PLANE + lane) * nt + t) as f64;
                        let gain = phasor(
                            (antenna * slot.member()) as f64 / nt as f64
                                + rotation(slot.member() * nr + antenna) * time,
                        );
                        current.set(
                            lane,
                            t,
                            antenna,
                            gain * slot.symbol() + complex_gaussian(&mut random) * noise,
                        );
                    }
                }
            }
            vectorized!(backend, simd => previous.follow(simd, &current));
            let first = usize::from(batch % 8 == 0);
            if first == 1 {
                feedback = Feedback::new(modulation, &current, 0);
            }
            let mut words = [0; PLANE];
            let wrong = |words: &[u64; PLANE]| {
                (first..PLANE).map(|lane| (words[lane] ^ sent[lane]).count_ones()).sum::<u32>()
            };
            lcml(backend, modulation, &previous.batch, &current, &mut words);
            errors[0] += wrong(&words);
            feedback.detect(backend, &current, first..PLANE, &mut references, &mut words);
            errors[1] += wrong(&words);
        }
        println!("Nt={nt}, Nr={nr}, {snr_db} dB, rotation {}: {errors:?}", rotation(0));
        errors
    }

    #[test]
    fn wrong_decisions_do_not_run_away_at_any_snr() {
        for (nt, nr) in [(1, 1), (4, 2), (5, 2)] {
            for snr_db in [0.0, 6.0, 9.0, 12.0, 15.0] {
                let [lcml, feedback] = errors(nt, nr, snr_db, |_| 0.0);
                assert!(f64::from(feedback) < f64::from(lcml) * if snr_db < 15.0 { 1.01 } else { 0.8 });
            }
        }
    }

    #[test]
    fn carrier_offset_and_doppler_do_not_make_it_worse_than_lcml() {
        for (nt, nr, snr_db) in [(1, 1, 16.0), (4, 2, 13.0)] {
            for per_block in [0.001, 0.003, 0.01, 0.02, 0.04] {
                let offset = per_block / nt as f64;
                for [lcml, feedback] in [
                    errors(nt, nr, snr_db, |_| offset),
                    errors(nt, nr, snr_db, |link| offset * (2.4 * link as f64).cos()),
                ] {
                    // The tolerance is two standard deviations of the error count.
                    assert!(f64::from(feedback) < 1.01 * f64::from(lcml) + 2.0 * f64::from(lcml).sqrt());
                }
            }
        }
    }
}
