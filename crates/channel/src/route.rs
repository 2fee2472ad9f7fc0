//! The channel of a UE that moves along the waveguide, and scripted blockage events.

use std::f64::consts::TAU;
use std::ops::{Range, RangeInclusive};

use num_complex::Complex32;
use rand::RngExt;

use super::echoes::excess_delays;
use super::environment::Delay;
use super::field::Field;
use super::{Environment, Geometry, Propagation, RAYS, Stream};
use padsm_common::math::{complex_gaussian, phasor, random};

/// Number of positions along the waveguide at which the large-scale terms are computed. They are interpolated
/// in between.
const STEPS: usize = 1000;

/// A scripted event that attenuates some taps for a time.
#[derive(Clone, Debug, PartialEq)]
pub struct Blockage {
    /// The start and end of the blockage, in seconds.
    pub time: Range<f64>,
    pub taps: RangeInclusive<usize>,
    /// The factor by which the blocked taps' amplitude is multiplied.
    pub factor: f32,
}

/// The channel from one tap to one antenna, along the whole route.
struct Path {
    /// The amplitudes of the direct ray and of the scatter at each of the route's precomputed positions.
    levels: Vec<[f32; 2]>,
    /// Each scattered ray's gain, and its phase change in cycles per metre that the UE moves.
    rays: [(Complex32, f64); RAYS],
    /// Each scattered ray's delay after the direct one, as a multiple of the mean.
    delays: [f64; RAYS],
}

/// The channel from one tap to one antenna at one instant of the route.
struct Snapshot {
    direct: Complex32,
    /// The amplitude of the scatter. `rays` are its rays, normalised to a total power of 1.
    scatter: f32,
    rays: [Complex32; RAYS],
    /// The scatter's mean delay, in seconds.
    echo_delay: f64,
}

/// Every term of the channel as a function of the UE's position.
pub struct Route {
    propagation: Propagation,
    nr: usize,
    paths: Vec<Path>,
}

impl Route {
    pub fn draw(propagation: Propagation, nr: usize, seed: u64) -> Self {
        let place = propagation.environment;
        let path = |index: usize| {
            let (tap, antenna) = (index / nr, index % nr);
            let mut random = random(seed, &[Stream::Scatter as u64, tap as u64, antenna as u64]);
            let ray = |_| {
                let gain = complex_gaussian(&mut random) / (RAYS as f32).sqrt();
                let angle = TAU * random.random::<f64>();
                let across = (place.ue[1] - place.origin[1]) * angle.sin() / propagation.wavelength();
                (gain * phasor(across), angle.cos() / propagation.wavelength())
            };
            Path {
                levels: Vec::with_capacity(STEPS + 1),
                rays: std::array::from_fn(ray),
                delays: excess_delays(seed, tap, antenna),
            }
        };
        let mut paths: Vec<_> = (0..place.taps * nr).map(path).collect();
        let fields = Vec::from_iter(
            (0..paths.len()).map(|index| Field::new(&propagation, index / nr, index % nr, seed)),
        );
        for x in (0..=STEPS).map(|step| place.length * step as f64 / STEPS as f64) {
            let geometry = Geometry::new(Propagation { environment: place.with_ue_at(x), ..propagation }, nr);
            for (index, path) in paths.iter_mut().enumerate() {
                let (chance, deviate) = fields[index].at([x, place.ue[1]]);
                let link = geometry.link(index / nr, index % nr, chance, deviate);
                path.levels.push([link.mean.norm(), link.scatter]);
            }
        }
        Self { propagation, nr, paths }
    }

    fn place(&self, time: f64) -> Environment {
        self.propagation.environment.with_ue_at(self.propagation.position(time))
    }

    fn snapshot(&self, tap: usize, antenna: usize, time: f64) -> Snapshot {
        let (place, wavelength) = (self.place(time), self.propagation.wavelength());
        let (x, path) = (place.ue[0], &self.paths[tap * self.nr + antenna]);
        let along = x / place.length * STEPS as f64;
        let step = (along as usize).min(STEPS - 1);
        let (here, next, share) = (path.levels[step], path.levels[step + 1], (along - step as f64) as f32);
        let [direct, scatter] = [0, 1].map(|term| here[term] + (next[term] - here[term]) * share);
        let air = place.distance(tap, (antenna as f64 - (self.nr - 1) as f64 / 2.0) * wavelength / 2.0);
        let [before, after] =
            [here, next].map(|[direct, scatter]| self.propagation.echo_delay(direct, scatter));
        Snapshot {
            direct: phasor(-(air + place.guide_index * place.tap_x(tap)) / wavelength) * direct,
            scatter,
            rays: path.rays.map(|(gain, cycles)| gain * phasor(cycles * x)),
            echo_delay: before + (after - before) * f64::from(share),
        }
    }

    pub fn gain(&self, tap: usize, antenna: usize, time: f64) -> Complex32 {
        let Snapshot { direct, scatter, rays, .. } = self.snapshot(tap, antenna, time);
        direct + rays.iter().sum::<Complex32>() * scatter
    }

    /// Calls `visit` with the gain and excess delay of each path at `time`, like
    /// [`Fading::paths`](super::Fading::paths).
    pub fn paths(&self, tap: usize, antenna: usize, time: f64, mut visit: impl FnMut(Complex32, f64)) {
        let Snapshot { direct, scatter, rays, echo_delay } = self.snapshot(tap, antenna, time);
        visit(direct, 0.0);
        for (ray, delay) in rays.iter().zip(self.paths[tap * self.nr + antenna].delays) {
            visit(ray * scatter, delay * echo_delay);
        }
    }

    pub fn delay(&self, tap: usize, time: f64) -> Delay {
        self.place(time).delay(tap)
    }

    /// Returns a tap's largest delay anywhere on the route, in seconds.
    pub fn longest_delay(&self, tap: usize) -> f64 {
        let place = self.propagation.environment;
        [0.0, place.length].map(|x| place.with_ue_at(x).delay(tap).total()).into_iter().fold(0.0, f64::max)
    }

    /// Returns a practical upper bound on the gain's magnitude over the whole route, which fading seldom
    /// exceeds.
    pub fn peak(&self, tap: usize, antenna: usize) -> f32 {
        let levels = self.paths[tap * self.nr + antenna].levels.iter();
        levels.map(|[direct, scatter]| direct + 2.0 * scatter).fold(0.0, f32::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::to_db;

    fn walking(propagation: Propagation) -> Propagation {
        Propagation { speed: 1.0, environment: propagation.environment.with_ue_at(0.0), ..propagation }
    }

    #[test]
    fn shadowing_keeps_its_spread_and_changes_smoothly_along_the_way() {
        let mut shadowed = walking(Propagation::new(Environment::CANYON));
        (shadowed.path_loss, shadowed.blockage, shadowed.scatter) = (false, false, false);
        shadowed.environment.guide_loss_db_per_m = 0.0;
        let route = Route::draw(shadowed, 1, 1);
        let level = |tap, x: f64| to_db(route.gain(tap, 0, x).norm_sqr().into());
        let spread = |value: &dyn Fn(usize, f64) -> f64| {
            ((0..2000).map(|i| value(i % 100, (i / 100) as f64 * 9.7).powi(2)).sum::<f64>() / 2000.0).sqrt()
        };
        assert!((spread(&level) - 4.05).abs() < 0.25, "{}", spread(&level));
        assert!(spread(&|tap, x| level(tap, x + 0.1) - level(tap, x)) < 0.1);
    }

    #[test]
    fn the_line_of_sight_has_the_models_chance_and_lasts_for_metres() {
        let route = Route::draw(walking(Propagation::new(Environment::CANYON)), 1, 2);
        let (mut clear, mut expected, mut flips) = (0.0, 0.0, 0);
        for (tap, path) in route.paths.iter().enumerate() {
            flips += path.levels.windows(2).filter(|pair| (pair[0][0] > 0.0) != (pair[1][0] > 0.0)).count();
            for (step, level) in path.levels.iter().enumerate() {
                clear += f64::from(u8::from(level[0] > 0.0));
                expected +=
                    1.0 - Environment::CANYON.with_ue_at(step as f64 / 5.0).distance(tap, 0.0) / 200.0;
            }
        }
        assert!((clear / expected - 1.0).abs() < 0.05 && (300..1500).contains(&flips), "{clear}, {flips}");
    }

    #[test]
    fn the_ue_turns_round_at_each_end() {
        let propagation = Propagation { speed: 10.0, ..Propagation::new(Environment::CANYON) };
        assert_eq!([0.0, 8.0, 9.0, 29.0].map(|time| propagation.position(time)), [120.0, 200.0, 190.0, 10.0]);
    }
}
