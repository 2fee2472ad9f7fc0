//! Chooses and prepares the further passes over a body that has failed its CRC.
//!
//! First the repairer looks at more symbols. The first pass is then repeated if it relied on a wrong estimate: an earlier
//! frame's clock offset or responses, or responses that the training got wrong. After that, each pass takes the
//! decisions of the pass before as its prior.

use super::super::fft::BINS;
use super::super::mmse::diagonal;
use super::super::reuse::Design;
use super::{BURST, Equaliser, FAILING_DISTANCE};
use crate::modem::MAX_NT;
use crate::simd::PLANE;
use crate::sync::{Starved, Window};
use padsm_common::math::q_function;

/// Threshold on the ratio of the noise at the end of a failed body to the noise at its start. Above it, a clock
/// offset taken from an earlier frame is discarded.
const GROWN: f32 = 1.2;
/// The log-likelihoods are scaled by this for the first soft decisions, and that scale grows with each pass. Errors in
/// neighbouring slots are correlated, so unscaled log-likelihoods would reinforce them.
const FIRST_TRUST: f32 = 0.1;
/// The most passes with soft decisions as the prior, and the growth of their scale. Two more passes may follow: one with
/// hard decisions, whose outputs go to the pair search, and one with that search's decisions.
const PATIENT: (usize, f32) = (6, 1.3);
/// Like `PATIENT`, for an uncoded body in which noise alone is expected to cause over `NOISY_ERRORS` symbol errors. Slow
/// growth pays only where the taps' overlap causes the errors.
const QUICK: (usize, f32) = (2, 1.7);
const NOISY_ERRORS: f64 = 0.01;
/// An uncoded body gets no further pass if noise alone is expected to cause more symbol errors than this.
const HOPELESS_ERRORS: f64 = 5.0;
/// Thresholds on a tap's SNR as a share of its matched-filter bound. Over `CLEAN`, no interference is left for
/// another pass to cancel. Under `TANGLED`, the taps overlap enough for the pair search to be worth its time.
const CLEAN: f32 = 0.95;
const TANGLED: f32 = 0.25;
/// Threshold on the ratio of the measured noise to the noise that the equaliser expects. Above it, the
/// responses are refitted, and later passes are designed for the measured noise.
const EXCESS: f32 = 1.5;
/// Above this SNR, a frame's own training gives better responses than earlier frames' do, because the samples' aliasing
/// changes as the clock drifts.
const PRECISE_SNR: f32 = 300.0;
/// The precision (inverse variance) given to hard decisions as a prior, as a multiple of the strongest tap's
/// SNR.
const SURE: f32 = 300.0;

/// Whether the responses have been fitted to the body's own decisions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refit {
    Untried,
    Due,
    Done,
}

/// What follows a pass that has failed its CRC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NextPass {
    /// No further pass can help.
    None,
    /// The equaliser is back at the first block.
    Ready,
    /// The frame has relied on a reference frame's channel estimate, and must be acquired again on its own.
    AfterAcquisition,
}

impl Equaliser {
    /// Prepares another pass over a body that has failed its CRC, usually with this pass's decisions as the prior.
    pub fn repeat(&mut self) -> NextPass {
        if self.pass == 0 && self.predictions == 0 && self.repairer.start_thorough() {
            self.rewind_decisions();
            return NextPass::Ready;
        }
        // A wrong clock offset shows as noise that grows through the body. In that case, start again and
        // measure the offset.
        if self.pass == 0
            && self.noise_has_grown()
            && let Some(clock) = self.own_clock.take()
        {
            (self.trained.clock, self.trained.tuning.drift) = (clock, clock.drift());
            self.restart();
            return NextPass::Ready;
        }
        let (nt, is_tracked, responses) =
            (self.modulation.nt(), self.predictions > 0, &self.trained.responses);
        if self.pass == 0 {
            (0..nt).for_each(|j| self.bounds[j] = self.mmse.bound(responses, j));
        }
        let least_share = (0..nt).map(|j| self.snrs[j] / self.bounds[j]).fold(1.0, f32::min);
        let (soft_passes, growth) =
            if !self.is_coded && self.noise_errors() > NOISY_ERRORS { QUICK } else { PATIENT };
        let passes = if least_share < TANGLED && !is_tracked { soft_passes + 2 } else { soft_passes };
        let (blocks, snrs) = (self.body_blocks(), self.mmse.snrs());
        // The frame's own responses are better in these cases, or the passes with a prior would be skipped.
        let is_reused = matches!(self.trained.design, Design::Reused(_)) && self.pass == 0;
        let is_precise = responses.signal() > PRECISE_SNR * responses.mean_noise();
        if is_reused
            && (is_precise || self.noise_has_grown() || least_share > CLEAN || self.has_wrong_responses())
            && !self.is_hopeless()
        {
            return NextPass::AfterAcquisition;
        }
        if self.refit == Refit::Untried && !is_tracked && self.has_wrong_responses() && !self.is_hopeless() {
            self.feedback.start(self.modulation, blocks, &mut self.decider, &self.outputs);
            self.feedback.take_hard(&mut self.decider, &self.outputs, 0..blocks.div_ceil(PLANE), &snrs);
            self.refit = Refit::Due;
            self.rewind();
            return NextPass::Ready;
        }
        if self.pass >= passes || least_share > CLEAN || self.is_hopeless() {
            return NextPass::None;
        }
        if self.pass <= soft_passes {
            self.feedback.start(self.modulation, blocks, &mut self.decider, &self.outputs);
        }
        if self.pass < soft_passes {
            // Noise above what the equaliser expects is mostly residual interference, which a good prior
            // removes. So design the next pass for more noise, which gives the prior more weight.
            let noise = self.decider.noises.iter().sum::<f32>() / self.decider.noises.len() as f32;
            let excess =
                if noise > EXCESS || self.excess > 1.0 { noise.max(self.excess.recip()) } else { 1.0 };
            let trust = FIRST_TRUST * growth.powi(self.pass as i32);
            // A tracked channel's precision matrix changes through the body, so there is no single matrix to
            // divide out.
            let precision = (!is_tracked).then_some(&self.mmse.precision);
            self.prior = self.feedback.take_soft(&mut self.decider, &self.outputs, trust, precision, excess);
            self.excess *= excess;
        } else if self.pass == soft_passes {
            self.feedback.take_hard(&mut self.decider, &self.outputs, 0..blocks.div_ceil(PLANE), &snrs);
            self.prior = diagonal(SURE * self.bounds[..nt].iter().copied().fold(1.0, f32::max));
        } else {
            let (body, channel) = ((self.modulation, self.body.len()), (&self.mmse, &mut self.spectra.fft));
            if !self.pairs.run(body, channel, &mut self.feedback.means, &self.outputs) {
                return NextPass::None;
            }
            self.pass += 1;
            self.rewind();
            return NextPass::Ready;
        }
        if is_tracked {
            self.mmse.set_channel(responses);
        }
        self.mmse.set_noise(responses, self.excess);
        self.mmse.design(&self.prior, true);
        self.designed_for = None;
        self.pass += 1;
        self.rewind();
        NextPass::Ready
    }

    /// Whether the first pass had far more noise throughout than the training showed, in a body that is long enough to
    /// measure the responses better than the training did.
    fn has_wrong_responses(&self) -> bool {
        self.pass == 0 && self.body.len() >= 2 * BINS && self.noises[self.noises.len() / 4] > EXCESS
    }

    /// Corrects the responses by the first pass's hard decisions, and starts that pass again.
    ///
    /// The training takes a very late path of one tap for an early path of the next tap. The equaliser then misses the
    /// real path and also cancels a false one, which doubles the interference. The body's data tell the two taps apart.
    pub(super) fn refit_responses(&mut self, window: &Window) -> Result<(), Starved> {
        let (nt, guard) = (self.modulation.nt(), self.trained.responses.slots());
        let firsts = (0..=(self.body.len() - BINS) as i64).step_by(BINS - 2 * guard);
        let symbols = (firsts.clone().count() * (BINS - 2 * guard)) as f32 / nt as f32;
        for first in firsts {
            self.load_unexplained(window, first)?;
            let sent = self.feedback.spectra(&mut self.spectra.fft, first, guard);
            self.tracker.corrector.correct(&mut self.trained.responses, &self.spectra, sent, symbols);
        }
        self.trained.responses.shrink(&[symbols; MAX_NT]);
        self.refit = Refit::Done;
        self.restart_as_own();
        Ok(())
    }

    /// Whether the last quarter of this pass had clearly more noise than the first quarter, or the channel had
    /// to be tracked.
    fn noise_has_grown(&self) -> bool {
        let batches = self.decider.noises.len().div_ceil(4);
        let first: f32 = self.decider.noises[..batches].iter().sum();
        self.predictions > 0 || self.recent_noises(batches).sum::<f32>() > GROWN * first
    }

    /// The symbol errors that are expected even with all interference cancelled.
    fn noise_errors(&self) -> f64 {
        let (bounds, step) = (&self.bounds[..self.modulation.nt()], self.modulation.symbol_distance());
        let neighbours = if self.modulation.psk() == 2 { 1.0 } else { 2.0 };
        let error_rate = |bound: &f32| neighbours * q_function(f64::from(step * bound / 2.0).sqrt());
        self.body_blocks() as f64 * bounds.iter().map(error_rate).sum::<f64>()
    }

    /// Whether an uncoded body would fail even with all interference cancelled.
    fn is_hopeless(&self) -> bool {
        let (bounds, step) = (&self.bounds[..self.modulation.nt()], self.modulation.symbol_distance());
        let (quiet, worst) = (self.noises[self.noises.len() / 4], self.noises[self.noises.len() - 1]);
        let distance = step * bounds.iter().copied().fold(f32::INFINITY, f32::min);
        let has_burst = worst > BURST * quiet.max(1.0) && distance < FAILING_DISTANCE * worst;
        !self.is_coded && (self.noise_errors() > HOPELESS_ERRORS || has_burst)
    }
}
