//! The channel gains of [`PLANE`] parallel trials, from each tap in use to each antenna.

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::Noise;
use padsm_channel::LargeScale;
use padsm_phy::simd::{Backend, Lanes, PLANE, Plane, vectorized};

/// The fading statistics of one tap-to-antenna link, for fixed blockage and shadowing. The gain is
/// `mean + scatter·CN(0, 1)`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub mean: Complex32,
    pub scatter: f32,
    /// The large-scale gain, `ρ·β` in the paper's terms.
    pub power: f32,
}

impl Link {
    pub fn new(large: LargeScale, amplitude: f32) -> Self {
        let (mean, scatter) = (large.mean * amplitude, large.scatter * amplitude);
        Self { mean, scatter, power: mean.norm_sqr() + scatter * scatter }
    }

    pub fn still(gain: Complex32) -> Self {
        Self { mean: gain, scatter: 0.0, power: gain.norm_sqr() }
    }

    /// The link with its fading fixed at `scatter`, a sample of `CN(0, 1)`.
    pub fn frozen(self, scatter: Complex32) -> Self {
        Self { mean: self.mean + scatter * self.scatter, scatter: 0.0, ..self }
    }
}

/// The channels of [`PLANE`] trials, one per SIMD lane. Each list has one entry per link, ordered by tap and
/// then by antenna.
pub struct Channels {
    mean: Vec<[Plane; 2]>,
    scatter: Vec<Plane>,
    pub power: Vec<Plane>,
    pub gains: Vec<[Plane; 2]>,
}

impl Channels {
    pub fn new(links: usize) -> Self {
        let (real, complex) = (vec![Plane::default(); links], vec![[Plane::default(); 2]; links]);
        Self { mean: complex.clone(), scatter: real.clone(), power: real, gains: complex }
    }

    pub fn set(&mut self, lane: usize, links: &[Link]) {
        for (index, link) in links.iter().enumerate() {
            put(&mut self.mean[index], lane, link.mean);
            self.scatter[index].0[lane] = link.scatter;
            self.power[index].0[lane] = link.power;
        }
    }

    /// Draws new small-scale fading for the next trial.
    pub fn fade(&mut self, backend: Backend, noise: &mut Noise) {
        let fresh = noise.take(self.gains.len());
        vectorized!(backend, simd => self.add_scatter(simd, fresh));
    }

    #[inline(always)]
    fn add_scatter<S: Simd>(&mut self, simd: S, fresh: &[[Plane; 2]]) {
        let lanes = S::f32s::LEN;
        for (index, gain) in self.gains.iter_mut().enumerate() {
            for at in (0..PLANE).step_by(lanes) {
                let size = S::f32s::from_slice(simd, &self.scatter[index].0[at..at + lanes]);
                let scatter = Lanes::load(simd, &fresh[index], at).scaled(size);
                let mean = Lanes::load(simd, &self.mean[index], at);
                mean.add(scatter).store(gain, at);
            }
        }
    }
}

/// Returns the complex value in one SIMD lane of a `[real, imaginary]` pair of planes.
#[inline(always)]
pub fn get([re, im]: &[Plane; 2], lane: usize) -> Complex32 {
    Complex32::new(re.0[lane], im.0[lane])
}

#[inline(always)]
pub fn put([re, im]: &mut [Plane; 2], lane: usize, value: Complex32) {
    (re.0[lane], im.0[lane]) = (value.re, value.im);
}
