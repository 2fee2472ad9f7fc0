//! The uplink from the UE's beacon antenna to every tap, with one tap in each SIMD lane.

use std::f32::consts::LN_2;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::channels::{Link, get, put};
use padsm_channel::{Geometry, Noise};
use padsm_common::math::QuickRandom;
use padsm_phy::simd::{Backend, Lanes, PLANE, Plane, groups, load, vectorized};

/// The fading statistics of [`PLANE`] taps, one per SIMD lane. See [`Link`].
#[derive(Clone, Default)]
struct Links {
    mean: [Plane; 2],
    scatter: Plane,
    power: Plane,
}

#[derive(Clone, Default)]
struct Group {
    /// The links before shadowing is applied: `[with line of sight, blocked]`.
    unshadowed: [Links; 2],
    /// Each tap's uplink statistics with the current random blockage and shadowing.
    links: Links,
}

pub struct Uplinks {
    backend: Backend,
    taps: usize,
    /// log2 of the amplitude factor for one standard deviation of shadowing: `[with line of sight, blocked]`.
    shadowing: [f32; 2],
    groups: Vec<Group>,
}

impl Links {
    fn set(&mut self, lane: usize, link: Link) {
        put(&mut self.mean, lane, link.mean);
        (self.scatter.0[lane], self.power.0[lane]) = (link.scatter, link.power);
    }
}

impl Uplinks {
    /// Creates the uplinks of `taps` taps in `geometry`, with every gain multiplied by `amplitude`.
    pub fn new(backend: Backend, geometry: &Geometry, taps: usize, amplitude: f32) -> Self {
        let mut groups = vec![Group::default(); taps.div_ceil(PLANE)];
        for tap in 0..taps {
            let (group, lane) = (&mut groups[tap / PLANE], tap % PLANE);
            for (links, uniform) in group.unshadowed.iter_mut().zip([f64::NEG_INFINITY, f64::INFINITY]) {
                links.set(lane, Link::new(geometry.link(tap, 0, uniform, 0.0), amplitude));
            }
        }
        let shadowing = geometry.shadowing_db().map(|db| (-db / 20.0 * std::f64::consts::LOG2_10) as f32);
        Self { backend, taps, shadowing, groups }
    }

    pub fn set(&mut self, tap: usize, link: Link) {
        self.groups[tap / PLANE].links.set(tap % PLANE, link);
    }

    pub fn get(&self, tap: usize) -> Link {
        let (links, lane) = (&self.groups[tap / PLANE].links, tap % PLANE);
        Link { mean: get(&links.mean, lane), scatter: links.scatter.0[lane], power: links.power.0[lane] }
    }

    /// The large-scale gain of each tap.
    pub fn powers(&self) -> Vec<f64> {
        self.by_tap(self.groups.iter().map(|group| group.links.power))
    }

    fn by_tap(&self, planes: impl Iterator<Item = Plane>) -> Vec<f64> {
        let mut values = Vec::with_capacity(self.groups.len() * PLANE);
        planes.for_each(|plane| values.extend(plane.0.map(f64::from)));
        values.truncate(self.taps);
        values
    }

    /// Draws every tap's blockage and shadowing, with the same result as [`Geometry::draw`]. `seed(tap)`
    /// seeds that tap's random stream.
    pub fn draw(&mut self, geometry: &Geometry, seed: impl Fn(usize) -> u64) {
        for (first, group) in (0..self.taps).step_by(PLANE).zip(&mut self.groups) {
            let (mut blocked, mut deviates) = ([0; PLANE], Plane::default());
            let (mut streams, count) = ([QuickRandom::default(); PLANE], PLANE.min(self.taps - first));
            vectorized!(self.backend, _ => for (lane, stream) in streams[..count].iter_mut().enumerate() {
                *stream = QuickRandom::new(seed(first + lane));
            });
            for (lane, mut stream) in streams.into_iter().enumerate().take(count) {
                let (uniform, deviate) = Geometry::numbers(&mut stream);
                blocked[lane] = geometry.is_blocked(first + lane, 0, uniform).into();
                deviates.0[lane] = deviate as f32;
            }
            vectorized!(self.backend, simd => group.shadow(simd, &blocked, &deviates, self.shadowing));
        }
    }

    /// [Freezes](Link::frozen) each tap's small-scale fading at the value `scatter(tap)`.
    pub fn freeze(&mut self, scatter: impl Fn(usize) -> Complex32) {
        (0..self.taps).for_each(|tap| self.set(tap, self.get(tap).frozen(scatter(tap))));
    }

    /// Simulates an RSSI sweep. Returns the energy received through each tap in `samples` samples of a beacon
    /// that is sent at the feed's power.
    pub fn sweep(&self, noise: &mut Noise, samples: usize) -> Vec<f64> {
        self.by_tap(self.groups.iter().map(|Group { links, .. }| {
            let (samples, mut energies) = (noise.take(samples), Plane::default());
            vectorized!(self.backend, simd => for at in groups(simd, PLANE) {
                // Fading that is redrawn for each sample and the noise are both Gaussian, so draw their sum
                // as one Gaussian.
                let (scatter, mut energy) = (load(simd, &links.scatter.0, at), Lanes::splat(simd, Complex32::ZERO));
                let spread = scatter.mul_add(scatter, 1.0).sqrt();
                for sample in samples {
                    let heard = Lanes::load(simd, &links.mean, at).add(Lanes::load(simd, sample, at).scaled(spread));
                    energy = energy.add_inner(heard, heard);
                }
                store(simd, energy.re, &mut energies, at);
            });
            energies
        }))
    }
}

impl Group {
    #[inline(always)]
    fn shadow<S: Simd>(&mut self, simd: S, is_blocked: &[u32; PLANE], deviates: &Plane, shadowing: [f32; 2]) {
        let [clear, blocked] = &self.unshadowed;
        for at in groups(simd, PLANE) {
            let (is_clear, deviate) = (
                S::u32s::from_slice(simd, &is_blocked[at..at + S::f32s::LEN]).simd_eq(0),
                load(simd, &deviates.0, at),
            );
            let factor = exp2::<S>(is_clear.select(deviate * shadowing[0], deviate * shadowing[1]));
            let mean = Lanes::select(
                is_clear,
                Lanes::load(simd, &clear.mean, at),
                Lanes::load(simd, &blocked.mean, at),
            );
            let scatter =
                is_clear.select(load(simd, &clear.scatter.0, at), load(simd, &blocked.scatter.0, at));
            let (mean, scatter) = (mean.scaled(factor), scatter * factor);
            mean.store(&mut self.links.mean, at);
            store(simd, scatter, &mut self.links.scatter, at);
            store(simd, scatter.mul_add(scatter, mean.inner(mean).re), &mut self.links.power, at);
        }
    }
}

#[inline(always)]
fn store<S: Simd>(_: S, values: S::f32s, plane: &mut Plane, at: usize) {
    values.store_slice(&mut plane.0[at..at + S::f32s::LEN]);
}

/// `2^x`: the integer part goes into the exponent, and a Taylor series gives the fractional part.
#[inline(always)]
fn exp2<S: Simd>(x: S::f32s) -> S::f32s {
    let x = x.max(-126.0).min(127.0);
    let whole = x.round_ties_even();
    let rest = (x - whole) * LN_2;
    let mut series = rest.mul_add(1.0 / 6.0, 1.0);
    for order in [5.0, 4.0, 3.0, 2.0, 1.0] {
        series = (series * rest).mul_add(1.0 / order, 1.0);
    }
    // Adding 2²³ + 127 puts the biased exponent in the low mantissa bits. Shift it into the exponent field to
    // get `2^whole`.
    series * S::f32s::from_bits((whole + (127 + (1 << 23)) as f32).to_bits() << 23)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use padsm_channel::{Environment, Propagation, Shadowing};
    use padsm_common::math::Random;

    #[test]
    fn every_back_end_gives_the_links_of_the_geometry() {
        for backend in Backend::available() {
            for (seed, shadowing) in
                [(1, Shadowing::Independent), (2, Shadowing::Shared), (3, Shadowing::Off)]
            {
                let geometry =
                    Geometry::new(Propagation { shadowing, ..Propagation::new(Environment::CANYON) }, 2);
                let (mut uplinks, stream) = (Uplinks::new(backend, &geometry, 100, 1e4), |tap| {
                    Random::seed_from_u64(1000 * seed + tap as u64)
                });
                uplinks.draw(&geometry, |tap| 1000 * seed + tap as u64);
                for tap in 0..100 {
                    let (link, expected) = (
                        uplinks.get(tap),
                        Link::new(geometry.draw(tap, &mut stream(tap)).next().unwrap(), 1e4),
                    );
                    let error = (link.mean - expected.mean).norm() + (link.scatter - expected.scatter).abs();
                    assert!(
                        error < 1e-5 * expected.power.sqrt()
                            && (link.power / expected.power - 1.0).abs() < 1e-5
                    );
                }
            }
        }
    }
}
