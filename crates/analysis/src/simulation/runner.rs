//! Runs the trials of one point, in chunks. Each chunk has its own seed, so any thread can take any chunk.

use std::sync::atomic::AtomicBool;

use super::channels::Link;
use super::selector::Selector;
use super::trial::{self, CodedFrames};
use super::{Channel, Channels, Counts, Experiment, LosPhase, Randomness, Redraw, Rician};
use padsm_common::math::{from_db, random};
use padsm_common::parallel::fold_in_order;
use padsm_phy::simd::PLANE;

/// The target number of blocks in one chunk of work for a thread.
const CHUNK_BLOCKS: u64 = 2048;
/// The number of channel draws whose chosen taps are compared with genie (ideal) selection. It is limited
/// because the comparison needs every tap's gain, which is slow.
const COMPARED_DRAWS: u64 = 1 << 15;

/// A coded point may end on its bit error limit only after this many frames are lost, because one lost frame
/// counts as many bit errors.
const LEAST_FRAMES_LOST: u64 = 32;

/// The stopping rule of a simulated point: it ends after a number of bit errors or of trials, whichever comes
/// first.
#[derive(Clone, Copy, Debug)]
pub struct StopRule {
    pub errors: u64,
    pub trials: u64,
    pub threads: usize,
}

impl StopRule {
    /// How near the counts are to ending the point, from 0 to 1.
    pub fn progress(&self, counts: &Counts) -> f64 {
        self.error_progress(counts).max(counts.trials as f64 / self.trials as f64).min(1.0)
    }

    fn error_progress(&self, counts: &Counts) -> f64 {
        let by_frames =
            counts.frames_lost.map(|lost| lost as f64 / self.errors.min(LEAST_FRAMES_LOST) as f64);
        (counts.bit_errors as f64 / self.errors as f64).min(by_frames.unwrap_or(f64::INFINITY))
    }
}

/// Runs one Monte Carlo point and returns its counts, or `None` if `stop` was set first. `progress` is called
/// with the running totals.
pub fn simulate(
    experiment: &Experiment,
    stop_rule: StopRule,
    stop: &AtomicBool,
    progress: impl FnMut(&Counts),
) -> Option<Counts> {
    let draws = stop_rule.trials.div_ceil(experiment.trials_per_draw());
    let chunk_draws = (CHUNK_BLOCKS / (experiment.trials_per_draw() * experiment.trial_blocks() as u64))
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
        stop_rule.error_progress(total) >= 1.0
    };
    fold_in_order(
        (draws.div_ceil(chunk_draws), stop_rule.threads, stop),
        Counts::default(),
        worker,
        add,
        progress,
    )
}

/// Where the channel statistics of each Monte Carlo draw come from: one fixed channel, or a new random one.
enum Source<'a> {
    /// One fixed channel serves all trials. In an environment, the value is the gain loss of its chosen taps
    /// against genie (ideal) selection, in dB.
    Standing(Option<f64>),
    Rician(Rician, Vec<Link>),
    Selector(Box<Selector<'a>>),
}

struct Worker<'a> {
    experiment: &'a Experiment,
    channels: Channels,
    source: Source<'a>,
    coded: Option<CodedFrames>,
}

impl<'a> Worker<'a> {
    fn new(experiment: &'a Experiment) -> Self {
        let mut links = vec![Link::default(); experiment.modulation.nt() * experiment.nr];
        let mut randomness = Randomness::new(experiment.backend, random(experiment.seed, &[]));
        let source = match &experiment.channel {
            Channel::Rician(rician) if rician.los_phase == LosPhase::Common => {
                rician.draw(from_db(experiment.snr_db), experiment.nr, &mut randomness.random, &mut links);
                Source::Standing(None)
            }
            Channel::Rician(rician) => Source::Rician(*rician, links.clone()),
            Channel::Fixed(gains) => {
                let amplitude = from_db(experiment.snr_db / 2.0) as f32;
                links = gains.iter().map(|gain| Link::still(gain * amplitude)).collect();
                Source::Standing(None)
            }
            Channel::Scenario(scenario) if scenario.redraw == Redraw::Never => {
                let mut selector = Selector::new(experiment, scenario);
                let (drawn, loss) = selector.draw(&mut randomness, true);
                links.copy_from_slice(drawn);
                Source::Standing(loss)
            }
            Channel::Scenario(scenario) => Source::Selector(Box::new(Selector::new(experiment, scenario))),
        };
        let mut channels = Channels::new(links.len());
        (0..PLANE).for_each(|lane| channels.set(lane, &links));
        Self {
            experiment,
            channels,
            source,
            coded: experiment.coding.map(|coding| CodedFrames::new(experiment, coding)),
        }
    }

    /// Draws new blockage, shadowing and taps in each of `lanes` SIMD lanes, numbering the draws from
    /// `first`. Adds their selection losses to `counts`.
    fn draw(&mut self, first: u64, lanes: usize, randomness: &mut Randomness, counts: &mut Counts) {
        let mut count = |loss: Option<f64>| {
            counts.compared += u64::from(loss.is_some());
            counts.lost_db += loss.unwrap_or(0.0);
        };
        match &mut self.source {
            Source::Standing(loss) => count(loss.filter(|_| first == 0)),
            Source::Rician(rician, links) => {
                let snr = from_db(self.experiment.snr_db);
                for lane in 0..lanes {
                    rician.draw(snr, self.experiment.nr, &mut randomness.random, links);
                    self.channels.set(lane, links);
                }
            }
            Source::Selector(selector) => {
                for lane in 0..lanes {
                    let (links, loss) = selector.draw(randomness, first < COMPARED_DRAWS);
                    self.channels.set(lane, links);
                    count(loss);
                }
            }
        }
    }

    /// Simulates the channel draws in the range `draws`, and returns their counts. Returns `None` if the
    /// range is empty or the run is `halted`.
    fn chunk(&mut self, draws: std::ops::Range<u64>, halted: &dyn Fn() -> bool) -> Option<Counts> {
        let Experiment { backend, seed, repeat, blocks, .. } = *self.experiment;
        let mut randomness = Randomness::new(backend, random(seed, &[repeat, draws.start]));
        let (mut modem, mut counts) = (self.experiment.modem(&mut randomness.random), Counts::default());
        for first in draws.clone().step_by(PLANE) {
            let lanes = (draws.end - first).min(PLANE as u64) as usize;
            self.draw(first, lanes, &mut randomness, &mut counts);
            let mut errors = [0; PLANE];
            for _ in 0..self.experiment.trials_per_draw() {
                self.channels.fade(backend, &mut randomness.noise);
                modem.start(&self.channels, &mut randomness);
                let (modem, channels) = (&mut *modem, &self.channels);
                let trial_errors = match &mut self.coded {
                    None => trial::uncoded(modem, blocks, channels, &mut randomness, halted)?,
                    Some(frames) => frames.send(modem, lanes, channels, &mut randomness, halted)?,
                };
                if self.coded.is_some() {
                    *counts.frames_lost.get_or_insert(0) +=
                        trial_errors.iter().filter(|&&errors| errors > 0).count() as u64;
                }
                (0..PLANE).for_each(|lane| errors[lane] += trial_errors[lane]);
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
