//! One draw in an environment: blockage and shadowing, the beacon's sweep, and the choice of taps.

use num_complex::Complex32;
use rand::{Rng, SeedableRng};

use super::channels::Link;
use super::uplinks::Uplinks;
use super::{Experiment, Randomness, Scheme};
use padsm_channel::{Geometry, Propagation};
use padsm_common::math::{Random, complex_gaussian, from_db, to_db};
use padsm_phy::modem::MAX_NR;
use padsm_phy::selection::{CANDIDATES, OwnRule, Rule, fixed, most_separated, nearest, strongest};

#[derive(Clone, Debug, PartialEq)]
pub enum Selection {
    Rule(Rule),
    Own(OwnRule),
    /// Ideal selection: the strongest taps by their true large-scale gain to the beacon's antenna.
    Genie,
    Listed(Vec<usize>),
}

/// How often blockage and shadowing are drawn anew, and the taps chosen again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redraw {
    /// Redraw after every this many trials.
    Every(u64),
    /// Never redraw: one draw, set by the seed, serves every trial.
    Never,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub propagation: Propagation,
    /// Measured gains that replace the propagation model, by tap and then by antenna.
    pub gains: Option<Vec<Complex32>>,
    pub selection: Selection,
    pub beacon_samples: usize,
    /// Whether small-scale fading stays constant through a draw, from the sweep to the data. Otherwise it is drawn
    /// afresh for each beacon sample and each trial.
    pub frozen: bool,
    pub redraw: Redraw,
}

pub struct Selector<'a> {
    experiment: &'a Experiment,
    scenario: &'a Scenario,
    geometry: Geometry,
    amplitude: f32,
    /// The chosen taps, if the selection rule needs no sweep.
    settled: Option<Vec<usize>>,
    /// The seed of the current channel draw. Each tap has its own random stream, so only the taps in use have
    /// to be generated.
    seed: u64,
    uplinks: Uplinks,
    links: Vec<Link>,
}

impl<'a> Selector<'a> {
    pub fn new(experiment: &'a Experiment, scenario: &'a Scenario) -> Self {
        let (environment, nt) = (&scenario.propagation.environment, experiment.modulation.nt());
        let distances: Vec<_> = (0..environment.taps).map(|tap| environment.distance(tap, 0.0)).collect();
        let (geometry, amplitude) =
            (Geometry::new(scenario.propagation, experiment.nr), from_db(experiment.snr_db).sqrt() as f32);
        let mut uplinks = Uplinks::new(experiment.backend, &geometry, environment.taps, amplitude);
        for (tap, gain) in
            scenario.gains.iter().flatten().step_by(experiment.nr).take(environment.taps).enumerate()
        {
            uplinks.set(tap, Link::still(gain * amplitude));
        }
        Self {
            experiment,
            scenario,
            geometry,
            amplitude,
            settled: match &scenario.selection {
                Selection::Rule(Rule::Nearest) => Some(nearest(&distances, nt)),
                Selection::Rule(Rule::Fixed) => Some(fixed(environment.taps, nt)),
                Selection::Listed(taps) => Some(taps.clone()),
                Selection::Rule(_) | Selection::Own(_) | Selection::Genie => None,
            },
            seed: 0,
            uplinks,
            links: vec![Link::default(); nt * experiment.nr],
        }
    }

    /// Draws new blockage and shadowing, selects the taps, and returns their links. With `compare`, also
    /// returns the loss of their mean large-scale gain against genie (ideal) selection, in dB.
    pub fn draw(&mut self, randomness: &mut Randomness, compare: bool) -> (&[Link], Option<f64>) {
        self.seed = randomness.random.next_u64();
        if (compare || self.settled.is_none()) && self.scenario.gains.is_none() {
            let seed = self.seed;
            self.uplinks.draw(&self.geometry, |tap| tap_seed(seed, tap, false));
            if self.scenario.frozen {
                self.uplinks.freeze(|tap| complex_gaussian(&mut stream(seed, tap, true)));
            }
        }
        let mut taps = match (&self.settled, &self.scenario.selection) {
            (Some(taps), _) => taps.clone(),
            (None, Selection::Genie) => self.genie(),
            (None, Selection::Rule(Rule::Separation)) => self.separated(randomness),
            (None, Selection::Own(rule)) => {
                let level = |energy: &f64| to_db(energy / self.scenario.beacon_samples as f64);
                rule.choose(
                    &Vec::from_iter(self.sweep(randomness).iter().map(level)),
                    self.experiment.modulation.nt(),
                )
            }
            (None, _) => strongest(&self.sweep(randomness), self.experiment.modulation.nt()),
        };
        let gain =
            |taps: &[usize]| to_db(taps.iter().map(|&tap| f64::from(self.uplinks.get(tap).power)).sum());
        let loss = compare.then(|| (gain(&self.genie()) - gain(&taps)).max(0.0));
        if let Scheme::Dstbc(_) = self.experiment.scheme {
            // Order the taps from the feed outwards, because the nearer tap takes its share of the power
            // first.
            taps.sort_unstable();
        }
        let mut links = std::mem::take(&mut self.links);
        links.chunks_mut(self.experiment.nr).zip(taps).for_each(|(links, tap)| self.fill(tap, links));
        self.links = links;
        (&self.links, loss)
    }

    /// Fills `links` with the statistics from `tap` to each antenna. Repeated calls within one channel draw
    /// give the same result.
    fn fill(&self, tap: usize, links: &mut [Link]) {
        if let Some(gains) = &self.scenario.gains {
            let gains = &gains[tap * self.experiment.nr..];
            return links
                .iter_mut()
                .zip(gains)
                .for_each(|(link, gain)| *link = Link::still(gain * self.amplitude));
        }
        let mut frozen = self.scenario.frozen.then(|| stream(self.seed, tap, true));
        for (link, large) in links.iter_mut().zip(self.geometry.draw(tap, &mut stream(self.seed, tap, false)))
        {
            *link = Link::new(large, self.amplitude);
            if let Some(random) = &mut frozen {
                *link = link.frozen(complex_gaussian(random));
            }
        }
    }

    /// Selection by separation: a sweep finds the strongest taps, and a second one measures their complex gains.
    fn separated(&self, randomness: &mut Randomness) -> Vec<usize> {
        let candidates = strongest(&self.sweep(randomness), CANDIDATES);
        let sound = |tap| {
            let (mut links, mut gains) = ([Link::default(); MAX_NR], [Complex32::ZERO; MAX_NR]);
            self.fill(tap, &mut links[..self.experiment.nr]);
            for (gain, link) in gains.iter_mut().zip(&links[..self.experiment.nr]) {
                let spread =
                    ((link.scatter * link.scatter + 1.0) / self.scenario.beacon_samples as f32).sqrt();
                *gain = link.mean + complex_gaussian(&mut randomness.random) * spread;
            }
            (tap, gains)
        };
        most_separated(self.experiment.modulation, &candidates.into_iter().map(sound).collect::<Vec<_>>())
    }

    fn genie(&self) -> Vec<usize> {
        strongest(&self.uplinks.powers(), self.experiment.modulation.nt())
    }

    fn sweep(&self, randomness: &mut Randomness) -> Vec<f64> {
        self.uplinks.sweep(&mut randomness.noise, self.scenario.beacon_samples)
    }
}

/// Derives the RNG seed of one tap within a draw: for its frozen small-scale fading if `is_scatter`, and
/// otherwise for its large-scale gains.
#[inline(always)]
fn tap_seed(seed: u64, tap: usize, is_scatter: bool) -> u64 {
    seed ^ (2 * tap as u64 + u64::from(is_scatter))
}

fn stream(seed: u64, tap: usize, is_scatter: bool) -> Random {
    Random::seed_from_u64(tap_seed(seed, tap, is_scatter))
}
