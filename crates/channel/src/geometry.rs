//! The large-scale part of the paper's channel model: path loss and K-factor from the geometry, plus random
//! blockage and shadowing.

use num_complex::Complex32;
use rand::{Rng, RngExt};

use super::{Propagation, Shadowing};
use padsm_common::math::{Random, from_db, gaussian, phasor};

/// The deterministic parameters of the link from one tap to one antenna, which follow from their positions.
struct Path {
    los_probability: f64,
    /// The path loss in dB before shadowing: `[with line of sight, without]`.
    loss_db: [f64; 2],
    /// The share of the power that is in the line of sight, when there is one: `K / (K + 1)`.
    los_share: f64,
    /// The phase of the direct ray, through the waveguide and the air.
    phase: Complex32,
}

/// One link's large-scale state after blockage and shadowing are drawn. Its gain is
/// `mean + scatter·CN(0, 1)`.
#[derive(Clone, Copy, Debug, Default)]
pub struct LargeScale {
    pub mean: Complex32,
    pub scatter: f32,
}

pub struct Geometry {
    propagation: Propagation,
    nr: usize,
    paths: Vec<Path>,
}

impl Geometry {
    /// Computes the geometry for a UE with `nr` antennas, half a wavelength apart along x.
    pub fn new(propagation: Propagation, nr: usize) -> Self {
        let (place, wavelength) = (&propagation.environment, propagation.wavelength());
        let path = |index: usize| {
            let (tap, antenna) = (index / nr, index % nr);
            let air = place.distance(tap, (antenna as f64 - (nr - 1) as f64 / 2.0) * wavelength / 2.0);
            let guide = place.tap_x(tap);
            let loss = |exponent: f64| {
                let at_one_metre = 32.4 + 20.0 * (propagation.frequency / 1e9).log10();
                let in_air =
                    if propagation.path_loss { at_one_metre + 10.0 * exponent * air.log10() } else { 0.0 };
                in_air + place.guide_loss_db_per_m * guide
            };
            let k_factor = 10f64.powf(1.3 - 0.003 * air);
            Path {
                los_probability: if propagation.blockage { 1.0 - air / place.los_range } else { 1.0 },
                loss_db: place.exponent.map(loss),
                los_share: k_factor / (k_factor + 1.0),
                phase: phasor(-(air + place.guide_index * guide) / wavelength),
            }
        };
        Self { propagation, nr, paths: (0..place.taps * nr).map(path).collect() }
    }

    /// The loss to the first antenna with a line of sight and no shadowing, in dB.
    pub fn clear_loss_db(&self, tap: usize) -> f64 {
        self.paths[tap * self.nr].loss_db[0]
    }

    /// The standard deviation of the shadowing, with and without a line of sight.
    pub fn shadowing_db(&self) -> [f64; 2] {
        if self.propagation.shadowing == Shadowing::Off {
            [0.0; 2]
        } else {
            self.propagation.environment.shadowing_db
        }
    }

    /// Whether the link has no line of sight, given the uniform random number `chance`.
    #[inline]
    pub fn is_blocked(&self, tap: usize, antenna: usize, chance: f64) -> bool {
        chance >= self.paths[tap * self.nr + antenna].los_probability
    }

    /// Draws the two random inputs of [`Geometry::link`]: a uniform `chance` for blockage, and a Gaussian
    /// `deviate` for shadowing.
    #[inline(always)]
    pub fn numbers(random: &mut impl Rng) -> (f64, f64) {
        (random.random(), gaussian(random))
    }

    /// Draws blockage and shadowing for one tap, and gives the result for each antenna.
    pub fn draw(&self, tap: usize, random: &mut Random) -> impl Iterator<Item = LargeScale> {
        let (independent, mut shared) = (self.propagation.shadowing == Shadowing::Independent, None);
        (0..self.nr).map(move |antenna| {
            let mut fresh = || Self::numbers(random);
            let (chance, deviate) = if independent { fresh() } else { *shared.get_or_insert_with(fresh) };
            self.link(tap, antenna, chance, deviate)
        })
    }

    /// One link, from a uniform `chance` that decides its blockage and a Gaussian `deviate` for its shadowing.
    #[inline]
    pub fn link(&self, tap: usize, antenna: usize, chance: f64, deviate: f64) -> LargeScale {
        let path = &self.paths[tap * self.nr + antenna];
        let blocked = self.is_blocked(tap, antenna, chance);
        let state = usize::from(blocked);
        let power = from_db(-path.loss_db[state] - deviate * self.shadowing_db()[state]);
        let direct = match (self.propagation.scatter, blocked) {
            (false, _) => 1.0,
            (true, false) => path.los_share,
            (true, true) => 0.0,
        };
        // Apply the path's phase only to the direct ray. The scatter is circularly symmetric, so a phase
        // would not change it.
        LargeScale {
            mean: path.phase * (power * direct).sqrt() as f32,
            scatter: (power * (1.0 - direct)).sqrt() as f32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Environment;
    use padsm_common::math::{random, to_db};
    use padsm_phy::selection::{fixed, nearest, strongest};

    fn power_db(link: LargeScale) -> f64 {
        to_db((link.mean.norm_sqr() + link.scatter.powi(2)).into())
    }

    #[test]
    fn a_clear_link_has_the_papers_loss_k_factor_and_phase() {
        let clear = Propagation {
            shadowing: Shadowing::Off,
            blockage: false,
            ..Propagation::new(Environment::OFFICE)
        };
        // Tap 7 is 7 m along the waveguide and 1.3 m above the UE.
        let link = Geometry::new(clear, 1).draw(7, &mut random(0, &[])).next().unwrap();
        assert!((power_db(link) + 32.4 + 24.583 + 1.504 + 0.07).abs() < 2e-3);
        assert!((link.mean.norm_sqr() / link.scatter.powi(2) - 19.774).abs() < 2e-3);
        assert!((link.mean / phasor(-(1.3 + 1.4 * 7.0) / 0.017_686_871)).arg().abs() < 1e-3);
    }

    #[test]
    fn antennas_share_their_shadowing_unless_told_otherwise() {
        let gap = |shadowing| {
            let geometry =
                Geometry::new(Propagation { shadowing, ..Propagation::new(Environment::CANYON) }, 2);
            let gaps = (0..100).map(|tap| {
                let levels: Vec<_> =
                    geometry.draw(tap, &mut random(1, &[tap as u64])).map(power_db).collect();
                (levels[0] - levels[1]).abs()
            });
            gaps.sum::<f64>() / 100.0
        };
        assert!(gap(Shadowing::Shared) < 0.01 && gap(Shadowing::Independent) > 3.0);
    }

    /// The expected losses are those of an independent model of the paper.
    #[test]
    fn nearest_and_fixed_taps_lose_the_known_gain_in_the_canyon() {
        let canyon = Environment::CANYON;
        let (geometry, mut random) = (Geometry::new(Propagation::new(canyon), 2), random(2, &[]));
        let distances: Vec<_> = (0..canyon.taps).map(|tap| canyon.distance(tap, 0.0)).collect();
        let mut lost = [0.0; 2];
        for _ in 0..20_000 {
            let levels: Vec<_> =
                (0..100).map(|tap| power_db(geometry.draw(tap, &mut random).next().unwrap())).collect();
            let mean =
                |taps: Vec<usize>| to_db(taps.iter().map(|&tap| from_db(levels[tap])).sum::<f64>() / 4.0);
            let genie = mean(strongest(&levels, 4));
            lost[0] += (genie - mean(nearest(&distances, 4))) / 20_000.0;
            lost[1] += (genie - mean(fixed(100, 4))) / 20_000.0;
        }
        assert!((lost[0] - 2.85).abs() < 0.1 && (lost[1] - 13.0).abs() < 0.2, "{lost:?}");
    }
}
