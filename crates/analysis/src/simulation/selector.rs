//! One draw in an environment: blockage and shadowing, the beacon's sweep, and the choice of taps.

use num_complex::Complex32;
use rand::{Rng, SeedableRng};

use super::channels::Link;
use super::uplinks::Uplinks;
use super::{Chance, Experiment, Scheme};
use padsm_channel::{Geometry, Propagation};
use padsm_common::math::{Random, complex_gaussian, from_db, to_db};
use padsm_phy::modem::MAX_NR;
use padsm_phy::selection::{CANDIDATES, OwnRule, Rule, fixed, most_separated, nearest, strongest};

#[derive(Clone, Debug, PartialEq)]
pub enum Selection {
    Rule(Rule),
    Own(OwnRule),
    /// The strongest by the true large-scale gain to the beacon's antenna.
    Genie,
    Listed(Vec<usize>),
}

/// How often blockage and shadowing are drawn, and the taps chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redraw {
    /// After this many trials.
    Every(u64),
    /// One draw, which the seed decides, serves every trial.
    Never,
}

#[derive(Clone, Debug)]
pub struct Place {
    pub propagation: Propagation,
    /// What takes the place of that model: measured gains, by tap and then by antenna.
    pub gains: Option<Vec<Complex32>>,
    pub selection: Selection,
    pub beacon_samples: usize,
    /// Whether the scatter holds still through a draw, from its sweep to its data. Otherwise each
    /// beacon sample and each trial has its own.
    pub frozen: bool,
    pub redraw: Redraw,
}

pub struct Selector<'a> {
    experiment: &'a Experiment,
    place: &'a Place,
    geometry: Geometry,
    amplitude: f32,
    /// The choice of a rule that needs no sweep.
    settled: Option<Vec<usize>>,
    /// Decides the present draw. Each tap has a stream of its own, so only those in use cost time.
    seed: u64,
    uplinks: Uplinks,
    links: Vec<Link>,
}

impl<'a> Selector<'a> {
    pub fn new(experiment: &'a Experiment, place: &'a Place) -> Self {
        let (environment, nt) = (&place.propagation.environment, experiment.modulation.nt());
        let distances: Vec<_> = (0..environment.taps).map(|tap| environment.distance(tap, 0.0)).collect();
        let (geometry, amplitude) =
            (Geometry::new(place.propagation, experiment.nr), from_db(experiment.snr_db).sqrt() as f32);
        let mut uplinks = Uplinks::new(experiment.backend, &geometry, environment.taps, amplitude);
        for (tap, gain) in
            place.gains.iter().flatten().step_by(experiment.nr).take(environment.taps).enumerate()
        {
            uplinks.set(tap, Link::still(gain * amplitude));
        }
        Self {
            experiment,
            place,
            geometry,
            amplitude,
            settled: match &place.selection {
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

    /// Makes a draw, and gives the links of the chosen taps. If asked to `compare`, it also gives
    /// the dB by which their mean large-scale gain falls short of the genie's choice.
    pub fn draw(&mut self, chance: &mut Chance, compare: bool) -> (&[Link], Option<f64>) {
        self.seed = chance.random.next_u64();
        if (compare || self.settled.is_none()) && self.place.gains.is_none() {
            let seed = self.seed;
            self.uplinks.draw(&self.geometry, |tap| tap_seed(seed, tap, false));
            if self.place.frozen {
                self.uplinks.freeze(|tap| complex_gaussian(&mut stream(seed, tap, true)));
            }
        }
        let mut taps = match (&self.settled, &self.place.selection) {
            (Some(taps), _) => taps.clone(),
            (None, Selection::Genie) => self.genie(),
            (None, Selection::Rule(Rule::Separation)) => self.separated(chance),
            (None, Selection::Own(rule)) => {
                let level = |energy: &f64| to_db(energy / self.place.beacon_samples as f64);
                rule.choose(
                    &Vec::from_iter(self.sweep(chance).iter().map(level)),
                    self.experiment.modulation.nt(),
                )
            }
            (None, _) => strongest(&self.sweep(chance), self.experiment.modulation.nt()),
        };
        let gain =
            |taps: &[usize]| to_db(taps.iter().map(|&tap| f64::from(self.uplinks.get(tap).power)).sum());
        let loss = compare.then(|| (gain(&self.genie()) - gain(&taps)).max(0.0));
        if let Scheme::Dstbc(_) = self.experiment.scheme {
            // The tap nearer to the feed takes its share of the power first.
            taps.sort_unstable();
        }
        let mut links = std::mem::take(&mut self.links);
        links.chunks_mut(self.experiment.nr).zip(taps).for_each(|(links, tap)| self.fill(tap, links));
        self.links = links;
        (&self.links, loss)
    }

    /// A tap's links to the first antennas. Within a draw, they are the same however often asked for.
    fn fill(&self, tap: usize, links: &mut [Link]) {
        if let Some(gains) = &self.place.gains {
            let gains = &gains[tap * self.experiment.nr..];
            return links
                .iter_mut()
                .zip(gains)
                .for_each(|(link, gain)| *link = Link::still(gain * self.amplitude));
        }
        let mut frozen = self.place.frozen.then(|| stream(self.seed, tap, true));
        for (link, large) in links.iter_mut().zip(self.geometry.draw(tap, &mut stream(self.seed, tap, false)))
        {
            *link = Link::new(large, self.amplitude);
            if let Some(random) = &mut frozen {
                *link = link.frozen(complex_gaussian(random));
            }
        }
    }

    /// Sounds the strongest taps of a sweep from each antenna, with as many beacon samples again.
    fn separated(&self, chance: &mut Chance) -> Vec<usize> {
        let candidates = strongest(&self.sweep(chance), CANDIDATES);
        let sound = |tap| {
            let (mut links, mut gains) = ([Link::default(); MAX_NR], [Complex32::ZERO; MAX_NR]);
            self.fill(tap, &mut links[..self.experiment.nr]);
            for (gain, link) in gains.iter_mut().zip(&links[..self.experiment.nr]) {
                let spread = ((link.scatter * link.scatter + 1.0) / self.place.beacon_samples as f32).sqrt();
                *gain = link.mean + complex_gaussian(&mut chance.random) * spread;
            }
            (tap, gains)
        };
        most_separated(self.experiment.modulation, &candidates.into_iter().map(sound).collect::<Vec<_>>())
    }

    fn genie(&self) -> Vec<usize> {
        strongest(&self.uplinks.powers(), self.experiment.modulation.nt())
    }

    fn sweep(&self, chance: &mut Chance) -> Vec<f64> {
        self.uplinks.sweep(&mut chance.noise, self.place.beacon_samples)
    }
}

/// The seed of one tap's random numbers in a draw: for its large-scale gains, or for its frozen scatter.
#[inline(always)]
fn tap_seed(seed: u64, tap: usize, is_scatter: bool) -> u64 {
    seed ^ (2 * tap as u64 + u64::from(is_scatter))
}

fn stream(seed: u64, tap: usize, is_scatter: bool) -> Random {
    Random::seed_from_u64(tap_seed(seed, tap, is_scatter))
}
