//! The trials of one point. They come in chunks, each with random numbers of its own.

use std::sync::atomic::AtomicBool;

use super::channels::Link;
use super::selector::Selector;
use super::{Chance, Channel, Channels, Counts, Experiment, LosPhase, Redraw, Rician};
use padsm_common::math::{from_db, random};
use padsm_common::parallel::fold_in_order;
use padsm_phy::simd::PLANE;

/// The blocks to aim for in a chunk.
const CHUNK_BLOCKS: u64 = 2048;
/// Comparing a draw with the genie's takes every tap's gain, so only the first are compared.
const COMPARED_DRAWS: u64 = 1 << 15;

/// A point ends when it has this many bit errors, or this many trials.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub errors: u64,
    pub trials: u64,
    pub threads: usize,
}

impl Budget {
    /// The share of the budget that these counts have used.
    pub fn spent(&self, counts: &Counts) -> f64 {
        (counts.bit_errors as f64 / self.errors as f64)
            .max(counts.trials as f64 / self.trials as f64)
            .min(1.0)
    }
}

/// The counts of one point, or `None` if `stop` was set first. `progress` sees them as they grow.
pub fn simulate(
    experiment: &Experiment,
    budget: Budget,
    stop: &AtomicBool,
    progress: impl FnMut(&Counts),
) -> Option<Counts> {
    let draws = budget.trials.div_ceil(experiment.trials_per_draw());
    let chunk_draws = (CHUNK_BLOCKS / (experiment.trials_per_draw() * experiment.blocks as u64))
        .max(1)
        .next_multiple_of(PLANE as u64);
    let worker = || {
        let mut worker = Worker::new(experiment);
        move |chunk: u64, halted: &dyn Fn() -> bool| {
            worker.chunk(chunk * chunk_draws..draws.min((chunk + 1) * chunk_draws), halted)
        }
    };
    let add = |total: &mut Counts, counts: Counts| {
        total.add(&counts);
        total.bit_errors >= budget.errors
    };
    fold_in_order(
        (draws.div_ceil(chunk_draws), budget.threads, stop),
        Counts::default(),
        worker,
        add,
        progress,
    )
}

/// Where the links of each draw come from.
enum Source<'a> {
    /// One draw serves all trials. In an environment, it lost this much to the genie.
    Standing(Option<f64>),
    Rician(Rician, Vec<Link>),
    Selector(Box<Selector<'a>>),
}

struct Worker<'a> {
    experiment: &'a Experiment,
    channels: Channels,
    source: Source<'a>,
}

impl<'a> Worker<'a> {
    fn new(experiment: &'a Experiment) -> Self {
        let mut links = vec![Link::default(); experiment.modulation.nt() * experiment.nr];
        let mut chance = Chance::new(experiment.backend, random(experiment.seed, &[]));
        let source = match &experiment.channel {
            Channel::Rician(rician) if rician.los_phase == LosPhase::Common => {
                rician.draw(from_db(experiment.snr_db), experiment.nr, &mut chance.random, &mut links);
                Source::Standing(None)
            }
            Channel::Rician(rician) => Source::Rician(*rician, links.clone()),
            Channel::Fixed(gains) => {
                let amplitude = from_db(experiment.snr_db / 2.0) as f32;
                links = gains.iter().map(|gain| Link::still(gain * amplitude)).collect();
                Source::Standing(None)
            }
            Channel::Place(place) if place.redraw == Redraw::Never => {
                let mut selector = Selector::new(experiment, place);
                let (drawn, loss) = selector.draw(&mut chance, true);
                links.copy_from_slice(drawn);
                Source::Standing(loss)
            }
            Channel::Place(place) => Source::Selector(Box::new(Selector::new(experiment, place))),
        };
        let mut channels = Channels::new(links.len());
        (0..PLANE).for_each(|lane| channels.set(lane, &links));
        Self { experiment, channels, source }
    }

    /// Gives the first lanes the draws from number `first` on, and counts what they lost to the genie.
    fn draw(&mut self, first: u64, lanes: usize, chance: &mut Chance, counts: &mut Counts) {
        let mut count = |loss: Option<f64>| {
            counts.compared += u64::from(loss.is_some());
            counts.lost_db += loss.unwrap_or(0.0);
        };
        match &mut self.source {
            Source::Standing(loss) => count(loss.filter(|_| first == 0)),
            Source::Rician(rician, links) => {
                let snr = from_db(self.experiment.snr_db);
                for lane in 0..lanes {
                    rician.draw(snr, self.experiment.nr, &mut chance.random, links);
                    self.channels.set(lane, links);
                }
            }
            Source::Selector(selector) => {
                for lane in 0..lanes {
                    let (links, loss) = selector.draw(chance, first < COMPARED_DRAWS);
                    self.channels.set(lane, links);
                    count(loss);
                }
            }
        }
    }

    /// Runs the draws with these numbers. It gives `None` if there are none, or once `halted`.
    fn chunk(&mut self, draws: std::ops::Range<u64>, halted: &dyn Fn() -> bool) -> Option<Counts> {
        let Experiment { backend, seed, repeat, blocks, .. } = *self.experiment;
        let mut chance = Chance::new(backend, random(seed, &[repeat, draws.start]));
        let (mut modem, mut counts) = (self.experiment.modem(&mut chance.random), Counts::default());
        for first in draws.clone().step_by(PLANE) {
            let lanes = (draws.end - first).min(PLANE as u64) as usize;
            self.draw(first, lanes, &mut chance, &mut counts);
            let mut errors = [0; PLANE];
            for _ in 0..self.experiment.trials_per_draw() {
                self.channels.fade(backend, &mut chance.noise);
                modem.start(&self.channels, &mut chance);
                for _ in 0..blocks {
                    if halted() {
                        return None;
                    }
                    modem.block(&self.channels, &mut chance, &mut errors);
                }
            }
            counts.draws += lanes as u64;
            counts.bit_errors += errors[..lanes].iter().sum::<u64>();
            counts.squared_errors +=
                errors[..lanes].iter().map(|&errors| u128::from(errors).pow(2)).sum::<u128>() as f64;
        }
        counts.trials = counts.draws * self.experiment.trials_per_draw();
        counts.bits = counts.trials * self.experiment.trial_bits();
        (counts.draws > 0).then_some(counts)
    }
}
