//! Decision feedback for a body that failed its CRC: its soft decisions become the next pass's prior, by
//! expectation propagation.

use num_complex::Complex32;
use rustfft::FftDirection;

use super::mmse::{Matrix, diagonal, inverse};
use super::spectra::{BINS, PLANES};
use super::transform::{Transform, to_planes};
use crate::frame::wideband::Training;
use crate::modem::{Batch, Coherent, MAX_NT, Modulation};
use crate::simd::{Backend, PLANE, Plane, vectorized};
use padsm_common::math::sum_of;

/// The slots before a body for which there is a prior: the most that a segment reaches back.
pub const LEAD: usize = 64;
/// The least variance of a stream's prior. Some decisions are wrong, however sure they seem.
const LEAST_VARIANCE: f32 = 1e-3;
/// The factor on the log-likelihoods of the first pass, and its growth with each. Neighbouring slots go wrong
/// together, and at their face value they would confirm each other.
const FIRST_TRUST: f32 = 0.1;
const TRUST_GROWTH: f32 = 1.3;
/// The factor that makes hard decisions of them.
const HARD_TRUST: f32 = 1e3;

/// A batch of blocks as they were decided.
pub struct Decided {
    /// The equaliser's outputs, without each tap's rotation.
    pub estimates: Batch,
    pub rotations: [Complex32; MAX_NT],
    /// The noise in them, over what the equaliser expects.
    pub noise: f32,
}

impl Decided {
    pub fn new(nt: usize) -> Self {
        Self { estimates: Batch::new(nt, nt), rotations: Default::default(), noise: 0.0 }
    }
}

pub struct Feedback {
    backend: Backend,
    nt: usize,
    forward: Transform,
    /// The mean of each stream, from [`LEAD`] slots before the body, and their covariance about it.
    means: [Vec<Complex32>; MAX_NT],
    covariance: Matrix,
    batch: Batch,
    /// The means' spectra in one segment.
    spectra: Vec<[Plane; 2]>,
}

impl Feedback {
    pub fn new(backend: Backend) -> Self {
        Self {
            backend,
            nt: 0,
            forward: Transform::new(BINS, FftDirection::Forward),
            means: Default::default(),
            covariance: Default::default(),
            batch: Batch::new(MAX_NT, MAX_NT),
            spectra: Vec::new(),
        }
    }

    /// Takes the soft decisions of a pass, counted from 0, on a body of so many `slots`. Without one they are hard.
    pub fn weigh(
        &mut self,
        coherent: &mut Coherent,
        modulation: Modulation,
        batches: &[Decided],
        slots: usize,
        pass: Option<usize>,
    ) {
        let nt = modulation.nt();
        (self.nt, self.covariance) = (nt, Default::default());
        self.batch.reshape(nt, nt);
        for means in &mut self.means[..nt] {
            means.clear();
            means.resize(LEAD + slots + BINS, Complex32::ZERO);
        }
        let training = Training::all(nt).iter().flat_map(|training| training.slots(nt));
        for (k, slot) in (0..LEAD).rev().zip(training.rev()) {
            self.means[slot.member()][k] = slot.symbol();
        }
        let noise = batches.iter().map(|batch| batch.noise).sum::<f32>() / batches.len() as f32;
        let trust =
            pass.map_or(HARD_TRUST, |pass| FIRST_TRUST * TRUST_GROWTH.powi(pass as i32) / noise.max(1.0));
        for (first, batch) in (0..slots / nt).step_by(PLANE).zip(batches) {
            let count = PLANE.min(slots / nt - first);
            let powers = coherent.expect(modulation, &batch.estimates, trust, count, &mut self.batch);
            for (j, power) in powers.into_iter().enumerate().take(nt) {
                self.covariance[j][j] += power;
                let means = self.means[j][LEAD + first * nt..][..count * nt].chunks_exact_mut(nt);
                for (block, means) in means.enumerate() {
                    for (t, mean) in means.iter_mut().enumerate() {
                        *mean = self.batch.get(block, t, j) * batch.rotations[j];
                    }
                }
            }
        }
        for i in 0..nt {
            for j in 0..nt {
                let [a, b] = [i, j].map(|stream| &self.means[stream][LEAD..][..slots]);
                let known = vectorized!(self.backend, _ => sum_of(a, b, |a, b| a * b.conj()));
                self.covariance[i][j] = (self.covariance[i][j] - known) / slots as f32;
            }
        }
    }

    /// Turns the means into those of the next prior, and gives its precision. The equaliser's own `outputs`, of
    /// this `precision`, are divided out of the soft decisions, so that it is told only what it does not know.
    pub fn make_prior(&mut self, precision: &Matrix, outputs: &[Vec<Complex32>], slots: usize) -> Matrix {
        let (nt, mut covariance) = (self.nt, self.covariance);
        (0..nt).for_each(|j| covariance[j][j] += LEAST_VARIANCE);
        let Some(posterior) = inverse(&covariance, nt) else { return diagonal(nt as f32) };
        // The share of the equaliser's information that is divided out is as large as leaves a proper prior.
        for share in [1.0, 0.5, 0.25] {
            let prior: Matrix =
                std::array::from_fn(|i| std::array::from_fn(|j| posterior[i][j] - share * precision[i][j]));
            let mut margin = prior;
            (0..nt).for_each(|j| margin[j][j] -= nt as f32);
            let (Some(variance), Some(_)) = (inverse(&prior, nt), inverse(&margin, nt)) else { continue };
            let on_mean: Matrix = std::array::from_fn(|i| {
                std::array::from_fn(|j| (0..nt).map(|k| variance[i][k] * posterior[k][j]).sum())
            });
            for k in 0..slots {
                let mut new = [Complex32::ZERO; MAX_NT];
                for (j, outputs) in outputs[..nt].iter().enumerate() {
                    let (mean, output) = (self.means[j][LEAD + k], share * outputs[k]);
                    (0..nt).for_each(|i| new[i] += on_mean[i][j] * mean - variance[i][j] * output);
                }
                (0..nt).for_each(|i| self.means[i][LEAD + k] = new[i]);
            }
            return prior;
        }
        posterior
    }

    /// The means of each stream in a body of so many `slots`.
    pub fn body_means(&mut self, slots: usize) -> [&mut [Complex32]; MAX_NT] {
        self.means.each_mut().map(|means| means.get_mut(LEAD..LEAD + slots).unwrap_or_default())
    }

    /// The spectra of the means in the segment that starts `early` slots before the body's slot `first`.
    pub fn spectra(&mut self, first: usize, early: usize) -> &[[Plane; 2]] {
        let [mut row, mut spectrum] = [[Complex32::ZERO; BINS]; 2];
        self.spectra.resize(self.nt * PLANES, Default::default());
        for (means, planes) in self.means.iter().zip(self.spectra.chunks_exact_mut(PLANES)) {
            row.copy_from_slice(&means[LEAD + first - early..][..BINS]);
            self.forward.run(&mut row, &mut spectrum);
            vectorized!(self.backend, simd => to_planes(simd, &spectrum, planes));
        }
        &self.spectra
    }
}
