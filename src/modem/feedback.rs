//! Decision feedback: a cleaner reference block for LC-ML, averaged along the decisions.
//!
//! The average is used only while it has clearly predicted the phases of recent blocks better than
//! the block before each did. So when the carrier drifts, the channel moves or a decision has been
//! wrong, the reference falls back on the last block, which is plain LC-ML.

use num_complex::Complex32;

use super::{Batch, Encoder, MAX_NR, MAX_NT, Modulation, Slot, lcml};
use crate::simd::{Backend, PLANE};

/// The blocks that the average remembers, and those that it is judged on.
const MEMORY: f32 = 10.0;
const HINDSIGHT: f32 = 24.0;
/// The average comes in as the share of the correction that proves right goes through this range.
/// At 0.5 it predicts just as well as the last block, and on a steady channel the share is 1.
const TRUSTED: std::ops::Range<f32> = 0.4..0.7;

/// How a receiver decides the blocks of a body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Detector {
    /// The paper's detector, which compares each block with the one before.
    #[default]
    Lcml,
    /// LC-ML against an average of the blocks before. It wins back part of the differential loss on
    /// a steady channel, and takes more time.
    Feedback,
}

impl Detector {
    pub(crate) const NAMES: [(&str, Self); 2] = [("lcml", Self::Lcml), ("feedback", Self::Feedback)];
}

type Block = [[Complex32; MAX_NR]; MAX_NT];

/// The reference of one stream of blocks.
#[derive(Clone, Copy)]
pub struct Feedback {
    modulation: Modulation,
    last: Block,
    /// The average, less the last block.
    correction: Block,
    blocks: f32,
    /// How much of the recent phase errors the correction explained, its energy, and the number of
    /// values behind them.
    explained: f32,
    energy: f32,
    evidence: f32,
}

impl Feedback {
    /// Starts from the reference block in `lane` of `batch`.
    pub fn new(modulation: Modulation, batch: &Batch, lane: usize) -> Self {
        let mut last = Block::default();
        for (t, column) in last.iter_mut().enumerate().take(modulation.nt()) {
            column
                .iter_mut()
                .enumerate()
                .take(batch.nr())
                .for_each(|(antenna, value)| *value = batch.get(lane, t, antenna));
        }
        Self {
            modulation,
            last,
            correction: Block::default(),
            blocks: 1.0,
            explained: 0.0,
            energy: 0.0,
            evidence: 0.0,
        }
    }

    fn blend(&self) -> f32 {
        // The share, less a margin for its own noise.
        let share = self.explained / self.energy - self.evidence.sqrt().recip();
        if share > TRUSTED.start {
            ((share - TRUSTED.start) / (TRUSTED.end - TRUSTED.start)).min(1.0)
        } else {
            0.0
        }
    }

    /// Puts the reference for the next block in `lane` of `references`.
    pub fn predict(&self, references: &mut Batch, lane: usize) {
        let blend = self.blend();
        for t in 0..self.modulation.nt() {
            for antenna in 0..references.nr() {
                references.set(lane, t, antenna, self.last[t][antenna] + self.correction[t][antenna] * blend);
            }
        }
    }

    /// Moves on past the block in `lane` of `current`. It was decided to carry `word`, and plain
    /// LC-ML said `plain`.
    pub fn advance(&mut self, word: u64, plain: u64, current: &Batch, lane: usize) {
        let (before, nr) = (*self, current.nr());
        self.blocks = (self.blocks + 1.0).min(MEMORY);
        let (keep, fade) = (1.0 - self.blocks.recip(), 1.0 - HINDSIGHT.recip());
        (self.explained, self.energy) = (self.explained * fade, self.energy * fade);
        if before.blocks > 1.0 {
            let values = (self.modulation.nt() * nr) as f32;
            self.evidence = (self.evidence + values).min(2.0 * HINDSIGHT * values);
        }
        // From the identity, the encoder gives the information matrix itself.
        let [mut decided, mut judged] = [(); 2].map(|()| Encoder::new(self.modulation));
        for (t, (decided, judged)) in decided.encode(word).iter().zip(judged.encode(plain)).enumerate() {
            for antenna in 0..nr {
                let value = current.get(lane, t, antenna);
                let moved = |slot: &Slot| {
                    [&before.last, &before.correction]
                        .map(|block| block[slot.member()][antenna] * slot.symbol())
                };
                let [last, correction] = moved(decided);
                (self.last[t][antenna], self.correction[t][antenna]) =
                    (value, (last + correction - value) * keep);

                // Judged along its own decisions, a lagging average would vouch for itself.
                let [last, correction] = moved(judged);
                let [error, correction] =
                    [value - last, correction].map(|step| (step * (value + last).conj()).im);
                self.explained += error * correction;
                self.energy += correction * correction;
            }
        }
    }

    /// Decides the consecutive blocks `lanes` of `current`, and leaves their references in
    /// `references`. `words` comes in holding plain LC-ML's, as the first guesses.
    ///
    /// Each reference depends on the decisions before it. So this takes the guesses as right, decides
    /// all the lanes at once, and starts again after the first that comes out otherwise.
    pub fn detect(
        &mut self,
        backend: Backend,
        current: &Batch,
        mut lanes: std::ops::Range<usize>,
        references: &mut Batch,
        words: &mut [u64; PLANE],
    ) {
        let plain = *words;
        while !lanes.is_empty() {
            let mut ahead = *self;
            for lane in lanes.clone() {
                ahead.predict(references, lane);
                ahead.advance(words[lane], plain[lane], current, lane);
            }
            let mut decided = [0; PLANE];
            lcml(backend, self.modulation, references, current, &mut decided);
            let Some(changed) = lanes.clone().find(|&lane| decided[lane] != words[lane]) else {
                *self = ahead;
                return;
            };
            words[lanes.clone()].copy_from_slice(&decided[lanes.clone()]);
            (lanes.start..=changed).for_each(|lane| self.advance(words[lane], plain[lane], current, lane));
            lanes.start = changed + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;
    use crate::math::{complex_gaussian, from_db, phasor, random};
    use crate::modem::Delayed;
    use crate::simd::vectorized;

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
                    // Two standard deviations of the count.
                    assert!(f64::from(feedback) < 1.01 * f64::from(lcml) + 2.0 * f64::from(lcml).sqrt());
                }
            }
        }
    }
}
