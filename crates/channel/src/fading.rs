//! One draw of the whole channel: the paths from every tap to every antenna, over time.

use std::f64::consts::TAU;
use std::sync::Arc;

use num_complex::{Complex32, Complex64};
use rand::RngExt;

use super::echoes::excess_delays;
use super::environment::Delay;
use super::field::Field;
use super::geometry::LargeScale;
use super::route::{Blockage, Route};
use super::{Geometry, Propagation, RAYS, Stream};
use padsm_common::math::{Random, complex_gaussian, from_db, narrow, phasor, random};
use padsm_phy::paths::Paths;

/// The time resolution of scripted blockage events, in seconds.
const EVENT_STEP: f64 = 1e-4;

#[derive(Clone, Copy)]
struct Ray {
    gain: Complex32,
    /// The Doppler shift, in Hz.
    shift: f64,
    /// The excess delay after the tap's direct ray, in seconds.
    delay: f64,
}

#[derive(Clone)]
struct Link {
    large: LargeScale,
    /// The direct ray, then the scattered ones.
    rays: Vec<Ray>,
    at_rest: Complex32,
}

#[derive(Clone)]
pub struct Fading {
    nr: usize,
    links: Vec<Link>,
    delays: Vec<Delay>,
    /// An upper bound on the rays' excess delays, in seconds. It is 0 without echoes.
    longest_echo: f64,
    doppler: f64,
    /// If set, the small-scale fading is redrawn independently at this rate (per second), from this seed.
    redraw: Option<(f64, u64)>,
    /// For a moving UE: the position-dependent channel, which replaces `links`, and the index of its first
    /// antenna in use.
    route: Option<(Arc<Route>, usize)>,
    events: Vec<Blockage>,
    /// Extra blockages, added while the emulator runs.
    pub(super) obstacles: Vec<Blockage>,
}

impl Fading {
    pub fn draw(propagation: Propagation, nr: usize, seed: u64) -> Self {
        let (geometry, place) = (Geometry::new(propagation, nr), propagation.environment);
        let doppler = propagation.doppler();
        let mut links = Vec::with_capacity(place.taps * nr);
        let [x, y, _] = place.ue;
        // The scattered rays are plane waves, so their phases follow the UE's displacement from the origin,
        // in wavelengths.
        let way = [x - place.origin[0], y - place.origin[1]].map(|metres| metres / propagation.wavelength());
        for tap in 0..place.taps {
            let approach = (place.tap_x(tap) - place.ue[0]) / place.distance(tap, 0.0);
            let mut scatter = random(seed, &[Stream::Scatter as u64, tap as u64]);
            links.extend((0..nr).map(|antenna| {
                let (chance, deviate) = Field::new(&propagation, tap, antenna, seed).at([x, y]);
                let large = geometry.link(tap, antenna, chance, deviate);
                let mut rays =
                    vec![Ray { gain: large.mean, shift: doppler * approach, delay: 0.0 }; RAYS + 1];
                for (ray, delay) in rays[1..].iter_mut().zip(excess_delays(seed, tap, antenna)) {
                    ray.delay = delay * propagation.echo_delay(large.mean.norm(), large.scatter);
                    ray.gain = complex_gaussian(&mut scatter) * large.scatter / (RAYS as f32).sqrt();
                    let angle = TAU * scatter.random::<f64>();
                    ray.gain *= phasor(way[0] * angle.cos() + way[1] * angle.sin());
                    ray.shift = doppler * angle.cos();
                }
                Link { large, at_rest: rays.iter().map(|ray| ray.gain).sum(), rays }
            }));
        }
        Self {
            nr,
            links,
            delays: (0..place.taps).map(|tap| place.delay(tap)).collect(),
            longest_echo: propagation.longest_echo(),
            doppler: doppler.abs(),
            redraw: None,
            route: None,
            events: Vec::new(),
            obstacles: Vec::new(),
        }
    }

    /// Like [`draw`](Self::draw), for a UE that moves.
    pub fn moving(propagation: Propagation, nr: usize, seed: u64) -> Self {
        let route = Arc::new(Route::draw(propagation, nr, seed));
        Self { route: Some((route, 0)), ..Self::draw(propagation, nr, seed) }
    }

    pub fn with_events(self, events: &[Blockage]) -> Self {
        Self { events: events.to_vec(), ..self }
    }

    /// Returns this channel made flat: every echo arrives together with its tap's direct ray.
    pub fn without_echoes(self) -> Self {
        Self { longest_echo: 0.0, ..self }
    }

    /// Creates a static channel from `gains`, with `nr` per tap and no delays.
    pub fn fixed(gains: &[Complex32], nr: usize) -> Self {
        let links = gains.iter().map(|&gain| vec![Ray { gain, shift: 0.0, delay: 0.0 }]);
        Self::still(links, nr, vec![Delay::default(); gains.len() / nr])
    }

    /// Creates a static channel from a channel file's `paths`, for its first `nr` antennas and with every
    /// amplitude multiplied by `scale`. An antenna that the file lacks gets no signal. Without `echoes`, all
    /// of a tap's paths arrive with its first path.
    pub fn of_paths(paths: &Paths, nr: usize, scale: f64, echoes: bool) -> Self {
        let delays = Vec::from_iter((0..paths.taps()).map(|tap| Delay { guide: 0.0, air: paths.delay(tap) }));
        let link = |index: usize| {
            let ray = |(gain, delay): (Complex64, f64)| Ray {
                gain: narrow(gain * scale),
                shift: 0.0,
                delay: if echoes { delay } else { 0.0 },
            };
            paths.echoes(index / nr, index % nr).map(ray).collect()
        };
        Self::still((0..paths.taps() * nr).map(link), nr, delays)
    }

    fn still(links: impl Iterator<Item = Vec<Ray>>, nr: usize, delays: Vec<Delay>) -> Self {
        let link = |rays: Vec<Ray>| {
            let at_rest = rays.iter().map(|ray| ray.gain).sum();
            Link { large: LargeScale { mean: at_rest, scatter: 0.0 }, rays, at_rest }
        };
        let links = Vec::from_iter(links.map(link));
        Self {
            nr,
            longest_echo: links.iter().flat_map(|link| &link.rays).map(|ray| ray.delay).fold(0.0, f64::max),
            links,
            delays,
            doppler: 0.0,
            redraw: None,
            route: None,
            events: Vec::new(),
            obstacles: Vec::new(),
        }
    }

    /// Sets the delays of the first taps, in seconds.
    pub fn delayed(mut self, delays: &[f64]) -> Self {
        self.delays.iter_mut().zip(delays).for_each(|(delay, &seconds)| delay.air = seconds);
        self
    }

    /// A channel with a measured gain in dB for each tap. A sweep holds no phases, so each tap and
    /// antenna gets a random one.
    pub fn measured(gains_db: &[f64], nr: usize, seed: u64) -> Self {
        let gain = |i: usize| {
            let cycles = random(seed, &[Stream::Scatter as u64, (i / nr) as u64, (i % nr) as u64]).random();
            phasor(cycles) * from_db(gains_db[i / nr] / 2.0) as f32
        };
        Self::fixed(&(0..gains_db.len() * nr).map(gain).collect::<Vec<_>>(), nr)
    }

    /// Returns the one-antenna channel between the taps and the UE `antenna` that sends the beacon. If
    /// `redraw` is set, small-scale fading is redrawn at that rate and from that seed.
    pub fn beacon(&self, antenna: usize, redraw: Option<(f64, u64)>) -> Self {
        let links = self.links[antenna..].iter().step_by(self.nr).cloned().collect();
        let route = self.route.clone().map(|(route, _)| (route, antenna));
        Self { nr: 1, links, redraw, route, ..self.clone() }
    }

    pub fn nr(&self) -> usize {
        self.nr
    }

    pub fn taps(&self) -> usize {
        self.delays.len()
    }

    pub fn delay(&self, tap: usize) -> Delay {
        self.delays[tap]
    }

    /// Returns a tap's total delay through the waveguide and the air at `time`. Both are in seconds.
    pub fn delay_at(&self, tap: usize, time: f64) -> f64 {
        self.route.as_ref().map_or(self.delays[tap], |(route, _)| route.delay(tap, time)).total()
    }

    /// Returns a tap's largest delay over the UE's whole route, in seconds.
    pub fn longest_delay(&self, tap: usize) -> f64 {
        self.route.as_ref().map_or(self.delays[tap].total(), |(route, _)| route.longest_delay(tap))
    }

    /// An upper bound on the paths' excess delays, in seconds.
    pub fn longest_echo(&self) -> f64 {
        self.longest_echo
    }

    pub fn has_echoes(&self) -> bool {
        self.longest_echo > 0.0
    }

    /// Returns the delay spread of `taps` at time 0, in seconds: from the earliest direct ray to the latest
    /// echo at any antenna. Without `tap_delays` the direct rays arrive together.
    pub fn delay_span(&self, taps: &[usize], tap_delays: bool) -> f64 {
        let (mut first, mut last) = (f64::MAX, 0.0f64);
        for &tap in taps {
            let direct = if tap_delays { self.delays[tap].total() } else { 0.0 };
            first = first.min(direct);
            for antenna in 0..self.nr {
                self.paths(tap, antenna, 0.0, |_, delay| last = last.max(direct + delay));
            }
        }
        (last - first).max(0.0)
    }

    pub fn is_moving(&self) -> bool {
        self.route.is_some()
    }

    /// Calls `visit` with the gain and excess delay (in seconds) of each path from `tap` to `antenna` at
    /// `time`. Without echoes there is one path.
    pub fn paths(&self, tap: usize, antenna: usize, time: f64, mut visit: impl FnMut(Complex32, f64)) {
        if !self.has_echoes() {
            return visit(self.gain(tap, antenna, time), 0.0);
        }
        let link = &self.links[tap * self.nr + antenna];
        let left = self.blocked(tap, time, Complex32::ONE).re;
        let mut visit = |gain: Complex32, delay| visit(gain * left, delay);
        if let Some((route, first)) = &self.route {
            route.paths(tap, first + antenna, time, visit);
        } else if let Some(mut random) = self.redrawn(tap, time) {
            visit(link.large.mean, 0.0);
            let level = link.large.scatter / (RAYS as f32).sqrt();
            link.rays[1..].iter().for_each(|ray| visit(complex_gaussian(&mut random) * level, ray.delay));
        } else {
            link.rays.iter().for_each(|ray| visit(ray.gain * phasor(ray.shift * time), ray.delay));
        }
    }

    /// The gain at the carrier's frequency, at a time in seconds.
    pub fn gain(&self, tap: usize, antenna: usize, time: f64) -> Complex32 {
        self.blocked(tap, time, self.unblocked(tap, antenna, time))
    }

    /// The gains of several taps at the carrier's frequency, by tap and then by antenna.
    pub fn gains(&self, taps: impl Iterator<Item = usize>, time: f64) -> Vec<Complex32> {
        taps.flat_map(|tap| (0..self.nr()).map(move |antenna| self.gain(tap, antenna, time))).collect()
    }

    /// Returns `gain` attenuated by every blockage that covers `tap` at `time`.
    fn blocked(&self, tap: usize, time: f64, gain: Complex32) -> Complex32 {
        let events = self
            .events
            .iter()
            .chain(&self.obstacles)
            .filter(|event| event.time.contains(&time) && event.taps.contains(&tap));
        events.fold(gain, |gain, event| gain * event.factor)
    }

    /// Returns the RNG for a tap's small-scale fading at `time`, if the fading is being redrawn periodically.
    fn redrawn(&self, tap: usize, time: f64) -> Option<Random> {
        self.redraw
            .map(|(rate, seed)| random(seed, &[Stream::Redraw as u64, tap as u64, (time * rate) as u64]))
    }

    fn unblocked(&self, tap: usize, antenna: usize, time: f64) -> Complex32 {
        let link = &self.links[tap * self.nr + antenna];
        if let Some((route, first)) = &self.route {
            route.gain(tap, first + antenna, time)
        } else if let Some(mut random) = self.redrawn(tap, time) {
            link.large.mean + complex_gaussian(&mut random) * link.large.scatter
        } else if self.doppler > 0.0 {
            link.rays.iter().map(|ray| ray.gain * phasor(ray.shift * time)).sum()
        } else {
            link.at_rest
        }
    }

    /// Returns how long, in seconds, a gain may be treated as constant with a phase error under 0.01 rad.
    pub fn hold_time(&self) -> f64 {
        let undisturbed = self.events.is_empty() && self.obstacles.is_empty();
        self.fading_time().min(if undisturbed { f64::INFINITY } else { EVENT_STEP })
    }

    fn fading_time(&self) -> f64 {
        self.redraw.map_or(0.02 / (TAU * self.doppler), |(rate, _)| rate.recip())
    }

    /// Returns a practical upper bound on the magnitude of a tap's gain, which fading seldom exceeds.
    pub fn peak(&self, tap: usize) -> f64 {
        if let Some((route, first)) = &self.route {
            return (0..self.nr).map(|antenna| route.peak(tap, first + antenna)).fold(0.0, f32::max).into();
        }
        let peak = |link: &Link| match self.fading_time() {
            // With echoes, add the rays in power: rays that cancel at the carrier do not cancel across the
            // band.
            f64::INFINITY if self.has_echoes() => {
                link.rays.iter().fold(0.0, |sum, ray| ray.gain.norm().hypot(sum)).max(link.at_rest.norm())
            }
            f64::INFINITY => link.at_rest.norm(),
            _ => link.large.mean.norm() + 2.0 * link.large.scatter,
        };
        self.links[tap * self.nr..][..self.nr].iter().map(peak).fold(0.0, f32::max).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Environment, Shadowing};

    #[test]
    fn moving_scatter_has_unit_power_and_clarkes_autocorrelation() {
        let environment = Environment { los_range: 1e-9, guide_loss_db_per_m: 0.0, ..Environment::CANYON };
        let blocked = Propagation {
            path_loss: false,
            shadowing: Shadowing::Off,
            speed: 1.0,
            ..Propagation::new(environment)
        };
        let draws: Vec<_> = (0..100).map(|seed| Fading::draw(blocked, 2, seed)).collect();
        for lag in [0.0, 2e-3, 6.77e-3, 11e-3] {
            let products = draws.iter().flat_map(|fading| {
                (0..200).map(move |i| {
                    fading.gain(i / 2, i % 2, 1.0 + lag) * fading.gain(i / 2, i % 2, 1.0).conj()
                })
            });
            let expected = libm::j0(TAU * 56.54 * lag) as f32;
            assert!((products.sum::<Complex32>() / 20_000.0 - expected).norm() < 0.025, "lag {lag}");
        }
    }

    #[test]
    fn the_direct_ray_is_shifted_up_by_the_taps_ahead() {
        let direct = Propagation { scatter: false, speed: 10.0, ..Propagation::new(Environment::CANYON) };
        let fading = Fading::draw(direct, 1, 1);
        let shift =
            |tap| f64::from((fading.gain(tap, 0, 1e-4) / fading.gain(tap, 0, 0.0)).arg()) / TAU / 1e-4;
        assert!((shift(99) - 565.4 * 80.0 / 80.711).abs() < 0.5 && shift(0) < -560.0);
    }
}
