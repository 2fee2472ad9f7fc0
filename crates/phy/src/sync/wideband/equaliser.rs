//! The body of a wideband frame: equalised segment by segment, decided batch by batch, and tracked by those decisions.

use std::f64::consts::TAU;
use std::ops::Range;

use num_complex::Complex32;

use super::WidebandAcquirer;
use super::acquire::Trained;
use super::channel_tracker::{ChannelTracker, INTERVAL};
use super::decider::{Decider, Equalised};
use super::feedback::{Feedback, LEAD};
use super::fft::BINS;
use super::mmse::{Matrix, Mmse, diagonal};
use super::phase::PhaseTracker;
use super::repair::Repairer;
use super::responses::Responses;
use super::sequence::SequenceDetector;
use super::spectra::{ANCHOR, Spectra, middle};
use super::streams::Streams;
use crate::frame::{Fec, Header, body_slots};
use crate::modem::{MAX_NT, Modulation};
use crate::simd::{Backend, PLANE};
use crate::sync::{Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::q_function;

/// The slots at each end of a segment that are left out, because the equaliser reaches round the ends there: the
/// least, and how many more for each slot that the paths span.
const OVERLAP: f32 = 8.0;
const OVERLAP_FOR_SPAN: f32 = 1.5;
/// The most overlap that weak paths get. Strong paths add their own span.
const WEAK_OVERLAP: usize = 56;
/// The timing error that does no harm: in slots for each unit of distance between neighbouring PSK symbols, and in
/// square slots for an SNR of 1.
const TIMING_TOLERANCE: f64 = 0.012;
const TIMING_NOISE: f64 = 0.002;
/// The error in a measured delay that no SNR removes, in slots.
const LEAST_DELAY_ERROR: f64 = 0.0007;

/// The channel is tracked once this many batches in a row have `AGED` times the noise of the first batch and of the
/// training, if the squared distance between neighbouring symbols is then under `SAFE_DISTANCE` times the noise.
const AGED_BATCHES: usize = 2;
const AGED: f32 = 1.7;
const SAFE_DISTANCE: f32 = 200.0;
/// The noise in one batch, over that in the quiet ones, that marks a burst.
const BURST: f32 = 8.0;
/// The squared distances between neighbouring symbols, over the noise: under which the first pass's decisions are too
/// often wrong to measure the channel by, and under which a batch has errors.
const UNRELIABLE_DISTANCE: f32 = 8.0;
const FAILING_DISTANCE: f32 = 25.0;

/// The most passes with a soft prior. One with hard decisions follows, whose residuals go to the sequence detector,
/// and then one with that detector's decisions.
const SOFT_PASSES: usize = 5;
/// The factor on the first pass's log-likelihoods, and its growth with each pass. Neighbouring slots go wrong together,
/// and at their face value they would confirm each other.
const FIRST_TRUST: f32 = 0.1;
const TRUST_GROWTH: f32 = 1.3;
/// The symbol errors that noise alone is expected to leave in an uncoded body, from which no further pass is tried.
const HOPELESS_ERRORS: f64 = 5.0;
/// The shares of its matched-filter bound: from which a tap's SNR leaves nothing for another pass to cancel, and
/// under which the taps overlap enough for the sequence detector to be worth its time.
const CLEAN: f32 = 0.95;
const TANGLED: f32 = 0.25;
/// The noise, over what the equaliser expects, from which the next pass is designed for more.
const EXCESS: f32 = 1.5;
/// The precision of a prior that is taken as sure, over the strongest tap's SNR.
const SURE: f32 = 300.0;

/// What a frame showed beside its responses, for a diagnosis.
#[derive(Clone, Copy, Debug, Default)]
pub struct Symptoms {
    /// The share of the training's noise that has the signal's spectrum, and so is no thermal noise.
    pub distortion: f32,
    /// The variance of the carrier phase's step from slot to slot in the preamble and the header.
    pub phase_noise: f32,
    /// Whether the taps' phases had clearly turned apart by the reference block, and the noise went on to grow.
    pub taps_turn: bool,
    /// The median and the highest noise of the first pass's batches, over what the training led to expect.
    pub typical_noise: f32,
    pub worst_noise: f32,
}

pub struct Equaliser {
    spectra: Spectra,
    mmse: Mmse,
    decider: Decider,
    phases: PhaseTracker,
    repairer: Repairer,
    tracker: ChannelTracker,
    feedback: Feedback,
    sequence: SequenceDetector,

    trained: Trained,
    modulation: Modulation,
    is_coded: bool,
    /// The slots of the frame that hold its body.
    body: Range<usize>,
    /// The slots that are left out at each end of a segment.
    overlap: usize,

    /// The passes before this one, this one's prior, and the blocks that it has given.
    pass: usize,
    prior: Matrix,
    blocks: usize,
    /// The noise that this pass is designed for, over the training's.
    excess: f32,
    /// The equaliser's output, of which so many slots belong to this pass.
    outputs: Streams,
    equalised: usize,
    /// The body's slot up to which the first pass has compared its decisions with the samples, and the predictions of
    /// the tracker that this pass has used.
    compared: usize,
    predictions: usize,
    /// Of the first pass: each tap's SNR at the start, its matched-filter bound, its estimate in the reference block, and each batch's noise.
    snrs: [f32; MAX_NT],
    bounds: [f32; MAX_NT],
    reference: [Complex32; MAX_NT],
    noises: Vec<f32>,
    /// Whether the second and the third batch had clearly more noise than the first.
    noise_grows: bool,
}

impl Equaliser {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize, acquirer: &WidebandAcquirer) -> Self {
        let spectra = Spectra::new(backend, waveform, nr);
        Self {
            mmse: Mmse::new(backend, &spectra),
            decider: Decider::new(backend),
            phases: PhaseTracker::default(),
            repairer: Repairer::new(backend),
            tracker: ChannelTracker::new(backend, &spectra),
            feedback: Feedback::new(backend),
            sequence: SequenceDetector::default(),
            spectra,
            trained: acquirer.trained.clone(),
            modulation: Modulation::default(),
            is_coded: false,
            body: 0..0,
            overlap: 0,
            pass: 0,
            prior: Matrix::default(),
            blocks: 0,
            excess: 1.0,
            outputs: Streams::default(),
            equalised: 0,
            compared: 0,
            predictions: 0,
            snrs: Default::default(),
            bounds: Default::default(),
            reference: Default::default(),
            noises: Vec::new(),
            noise_grows: false,
        }
    }

    /// Gets ready for the frame whose header the acquirer has just read.
    pub fn start(&mut self, acquirer: &mut WidebandAcquirer, header: &Header) {
        std::mem::swap(&mut self.trained, &mut acquirer.trained);
        (self.modulation, self.body) = (header.modulation, body_slots(header));
        self.is_coded = header.fec != Fec::None;
        self.restart();
    }

    /// Goes back to the first pass.
    pub fn restart(&mut self) {
        let nt = self.modulation.nt();
        let overlap = OVERLAP + OVERLAP_FOR_SPAN * self.trained.paths.span as f32;
        let strong = (self.trained.paths.strong.end - self.trained.paths.strong.start) as usize;
        self.overlap = (overlap as usize).min(WEAK_OVERLAP + strong).next_multiple_of(2).min(LEAD);
        (self.pass, self.prior, self.excess, self.compared) = (0, diagonal(nt as f32), 1.0, 0);
        self.outputs.reshape(nt, self.body.len() + BINS);
        self.tracker.clear();
        self.noises.clear();
        self.mmse.set_channel(&self.trained.responses);
        self.mmse.design(&self.prior, false);
        self.snrs = self.mmse.snrs();
        self.repairer.start(self.modulation, strong + 2);
        self.rewind();
    }

    fn rewind(&mut self) {
        (self.blocks, self.equalised, self.predictions) = Default::default();
        self.decider.start(self.modulation, self.body_blocks());
        let per_slot = TAU * self.trained.residual_cfo;
        let [first, step] = [self.body.start as f64 - ANCHOR, self.modulation.nt() as f64]
            .map(|slots| (per_slot * slots) as f32);
        self.phases = PhaseTracker::new(self.modulation, first, step);
    }

    fn body_blocks(&self) -> usize {
        self.body.len() / self.modulation.nt()
    }

    /// The responses that the training gave.
    pub fn responses(&self) -> &Responses {
        &self.trained.responses
    }

    /// The SNR of each tap's symbols in the first pass, with what is left of the other slots as noise. Its reciprocal
    /// is the noise variance of that tap's unbiased symbol estimates.
    pub fn snrs(&self) -> &[f32] {
        &self.snrs[..self.modulation.nt()]
    }

    /// Call it once a whole body has been given.
    pub fn symptoms(&self) -> Symptoms {
        let (nt, noises) = (self.modulation.nt(), &self.noises);
        let common = self.reference[..nt].iter().sum::<Complex32>();
        // The reference block's errors of magnitude and of phase, as sums of squares in units of their variance.
        let (mut radial, mut tangential) = (0.0, 0.0);
        for (value, snr) in self.reference.iter().zip(self.snrs()) {
            radial += 2.0 * (value.norm() - snr).powi(2) / snr;
            tangential += 2.0 * snr * (value * common.conj()).arg().powi(2);
        }
        Symptoms {
            distortion: self.trained.distortion,
            phase_noise: self.trained.phase_noise,
            taps_turn: self.noise_grows && tangential > 25.0f32.max(3.0 * radial),
            typical_noise: noises.get(noises.len() / 2).copied().unwrap_or(1.0),
            worst_noise: noises.last().copied().unwrap_or(1.0),
        }
    }

    /// Whether the whole body has been given.
    pub fn is_done(&self) -> bool {
        self.blocks == self.body_blocks()
    }

    /// The sample at which the next block starts, on a path with the lag 0.
    pub fn position(&self) -> i64 {
        let slot = (self.body.start + self.blocks * self.modulation.nt()) as f64;
        self.trained.tuning.time(self.spectra.sps, slot, slot).sample()
    }

    /// The body's next blocks: [`PLANE`] of them, or those that are left.
    pub fn next(&mut self, window: &Window) -> Result<Equalised<'_>, Starved> {
        let (nt, count) = (self.modulation.nt(), PLANE.min(self.body_blocks() - self.blocks));
        let first = self.blocks * nt;
        self.follow_channel(window, first)?;
        let slots = first..first + count * nt;
        while self.equalised < self.body.len().min(slots.end + self.repairer.reach) {
            self.equalise(window)?;
        }
        // Where the first pass's decisions were poor, the second measures the timing again, once its prior has served.
        let was_unreliable = self.least_distance() < UNRELIABLE_DISTANCE && self.predictions == 0;
        if self.pass == 1 && was_unreliable && slots.end == self.body.len() && first >= INTERVAL {
            self.compared = 0;
            self.compare(window, first, false)?;
        }
        let snrs = self.mmse.snrs();
        if first == 0 {
            // The reference block sends 1 through each tap in turn.
            let reference =
                std::array::from_fn(|j| if j < nt { self.outputs.slot(j)[j] } else { Complex32::ZERO });
            self.phases.take_reference(reference.iter().sum(), snrs[..nt].iter().sum());
            self.reference = if self.pass == 0 { reference } else { self.reference };
        }
        self.decider.decide_next(&self.outputs, count, &snrs, &mut self.phases);
        // A code does better with the LLRs as they are.
        if self.pass == 0 && !self.is_coded {
            let end = self.equalised.min(self.body.len());
            self.repairer.run(
                &mut self.decider,
                &mut self.mmse,
                &mut self.spectra.fft,
                &self.outputs,
                slots,
                end,
            );
        }
        self.blocks += count;
        if self.pass == 0 && self.is_done() {
            // A last batch that is not full repeats one block, and so says little.
            let batches = (self.blocks / PLANE).max(1);
            self.noises.extend(&self.decider.noises[..batches]);
            self.noise_grows =
                matches!(self.noises[..], [first, second, third, ..] if second + third > 3.0 * first);
            self.noises.sort_unstable_by(f32::total_cmp);
        }
        Ok(self.decider.blocks(count))
    }

    /// Loads the segment that starts at the body's slot `first`, which may be negative. Gives the frame's slot there.
    fn load(&mut self, window: &Window, first: i64) -> Result<i64, Starved> {
        let (first, end) = (self.body.start as i64 + first, self.body.end as i64 + self.trained.paths.tail());
        self.spectra.load(window, &self.trained.tuning, first, 0..end).map(|()| first)
    }

    /// Appends the next segment to the outputs.
    fn equalise(&mut self, window: &Window) -> Result<(), Starved> {
        let (first, kept) = (self.equalised as i64 - self.overlap as i64, self.overlap..BINS - self.overlap);
        self.load(window, first)?;
        let means = if self.pass == 0 { &[] } else { self.feedback.spectra(&mut self.spectra.fft, first, 0) };
        self.mmse.apply(&mut self.spectra, means, kept.clone(), self.outputs.starting_at(self.equalised));
        self.equalised += kept.len();
        Ok(())
    }

    /// Measures the timing or the responses if that is due at the body's slot `first`, and changes to new responses.
    /// The first pass measures, and later passes use what it found.
    fn follow_channel(&mut self, window: &Window, first: usize) -> Result<(), Starved> {
        if self.pass == 0 && first >= self.compared + INTERVAL {
            let (has_aged, is_adrift) = (self.has_aged(), self.is_adrift());
            if (has_aged || is_adrift) && !self.has_recent_burst() {
                self.compare(window, first, has_aged)?;
            }
        }
        let due = self.tracker.predictions().get(self.predictions).filter(|(slot, _)| *slot == first);
        if let Some((_, responses)) = due {
            self.mmse.set_channel(responses);
            self.mmse.set_noise(responses, self.excess);
            self.mmse.design(&self.prior, self.pass > 0);
            self.repairer.start(self.modulation, self.repairer.reach);
            (self.predictions, self.equalised) = (self.predictions + 1, first);
        }
        Ok(())
    }

    /// Compares the decisions with the samples in the segment that ends at the body's slot `end`. That updates the
    /// responses if they have `aged`, and otherwise the clock offset.
    fn compare(&mut self, window: &Window, end: usize, aged: bool) -> Result<(), Starved> {
        let (nt, first) = (self.modulation.nt(), end as i64 - BINS as i64);
        let slot = middle(self.load(window, first)?);
        if self.compared == 0 {
            self.feedback.start(self.modulation, self.body_blocks(), &mut self.decider, &self.outputs);
        }
        let batches = self.compared.max(end.saturating_sub(BINS)) / (PLANE * nt)..end / (PLANE * nt);
        self.feedback.take_hard(&mut self.decider, &self.outputs, batches, &self.mmse.snrs());
        self.compared = end;
        self.mmse.subtract(self.feedback.spectra(&mut self.spectra.fft, first, 0), &mut self.spectra.bins);
        // The FFT wraps each end of the segment round to the other, so no lag of a response may reach those ends.
        let guard = self.trained.responses.slots();
        let sent = self.feedback.spectra(&mut self.spectra.fft, first, guard);
        if aged {
            let symbols = (BINS - 2 * guard) as f32 / nt as f32;
            self.tracker.update(
                &self.trained.responses,
                &self.spectra,
                (sent, symbols),
                (end, (slot - ANCHOR) as f32),
            );
            return Ok(());
        }
        let (delay, variance) = self.mmse.delay(sent, &self.spectra.bins);
        // Wrong decisions agree with the timing that was used, and so hide a part of its error.
        let least_snr = self.mmse.snrs()[..nt].iter().copied().fold(f32::INFINITY, f32::min);
        let distance = f64::from(self.modulation.symbol_distance() * least_snr);
        let hidden = self.trained.clock.variance(slot) / (1.0 + distance / 4.0).powi(2);
        let Trained { clock, tuning, .. } = &mut self.trained;
        clock.add(
            slot,
            tuning.drift * (slot - ANCHOR) + delay,
            2.0 * variance + hidden + LEAST_DELAY_ERROR.powi(2),
        );
        tuning.drift = clock.drift();
        Ok(())
    }

    /// The squared distance between neighbouring symbols on the worst tap, over the noise.
    fn least_distance(&self) -> f32 {
        self.modulation.symbol_distance() * self.snrs().iter().copied().fold(f32::INFINITY, f32::min)
    }

    /// The noises of the latest batches, from the last one back.
    fn recent_noises(&self, batches: usize) -> impl Iterator<Item = f32> {
        self.decider.noises.iter().rev().take(batches).copied()
    }

    /// Whether the responses no longer hold. From then on they are tracked, which also follows the timing.
    fn has_aged(&self) -> bool {
        let noises = &self.decider.noises;
        self.predictions > 0
            || noises.len() > AGED_BATCHES
                && self.recent_noises(AGED_BATCHES).all(|noise| noise > AGED * noises[0].max(1.0))
                && (UNRELIABLE_DISTANCE..SAFE_DISTANCE * noises[noises.len() - 1])
                    .contains(&self.least_distance())
    }

    /// Whether the clock offset is too uncertain for the segments up to the next chance to measure it.
    fn is_adrift(&self) -> bool {
        let (slot, snr) = (
            self.body.len().min(self.equalised + INTERVAL),
            self.snrs().iter().sum::<f32>() / self.snrs().len() as f32,
        );
        let tolerance = TIMING_TOLERANCE.powi(2) * f64::from(self.modulation.symbol_distance());
        self.equalised < self.body.len()
            && self.trained.clock.variance((self.body.start + slot) as f64)
                > tolerance.max(TIMING_NOISE / f64::from(snr))
    }

    /// Whether a burst has hit the latest segment, which would mislead any measurement on it.
    fn has_recent_burst(&self) -> bool {
        let batches = BINS.div_ceil(PLANE * self.modulation.nt());
        let quiet = self.recent_noises(batches + 1).fold(f32::INFINITY, f32::min);
        self.recent_noises(batches).any(|noise| noise > 2.0 * BURST * quiet.max(1.0))
    }

    /// Goes back to the first block, with this pass's decisions as the prior, unless that is futile.
    pub fn repeat(&mut self) -> bool {
        let (nt, is_tracked, responses) =
            (self.modulation.nt(), self.predictions > 0, &self.trained.responses);
        if self.pass == 0 {
            (0..nt).for_each(|j| self.bounds[j] = self.mmse.correlation(responses, j, j, 0).re);
        }
        let least_share = (0..nt).map(|j| self.snrs[j] / self.bounds[j]).fold(1.0, f32::min);
        let passes = if least_share < TANGLED && !is_tracked { SOFT_PASSES + 2 } else { SOFT_PASSES };
        if self.pass >= passes || least_share > CLEAN || self.is_hopeless() {
            return false;
        }
        let (blocks, snrs) = (self.body_blocks(), self.mmse.snrs());
        if self.pass <= SOFT_PASSES {
            self.feedback.start(self.modulation, blocks, &mut self.decider, &self.outputs);
        }
        if self.pass < SOFT_PASSES {
            // Noise that the equaliser does not expect is mostly its own error, which a good prior removes. So the
            // next pass has to rely on its prior more, and on the samples less.
            let noise = self.decider.noises.iter().sum::<f32>() / self.decider.noises.len() as f32;
            let excess =
                if noise > EXCESS || self.excess > 1.0 { noise.max(self.excess.recip()) } else { 1.0 };
            let trust = FIRST_TRUST * TRUST_GROWTH.powi(self.pass as i32);
            // The outputs of a tracked channel have no one precision.
            let precision = (!is_tracked).then_some(&self.mmse.precision);
            self.prior = self.feedback.take_soft(&mut self.decider, &self.outputs, trust, precision, excess);
            self.excess *= excess;
        } else if self.pass == SOFT_PASSES {
            self.feedback.take_hard(&mut self.decider, &self.outputs, 0..blocks.div_ceil(PLANE), &snrs);
            self.prior = diagonal(SURE * self.bounds[..nt].iter().copied().fold(1.0, f32::max));
        } else {
            let outputs = (&self.outputs, self.body.len());
            if !self.sequence.run(self.modulation, responses, &self.mmse, outputs, &mut self.feedback.means) {
                return false;
            }
        }
        if is_tracked {
            self.mmse.set_channel(responses);
        }
        self.mmse.set_noise(responses, self.excess);
        self.mmse.design(&self.prior, true);
        self.pass += 1;
        self.rewind();
        true
    }

    /// Whether an uncoded body would fail even with all interference cancelled.
    fn is_hopeless(&self) -> bool {
        let (bounds, step) = (&self.bounds[..self.modulation.nt()], self.modulation.symbol_distance());
        let neighbours = if self.modulation.psk() == 2 { 1.0 } else { 2.0 };
        let error_rate = |bound: &f32| neighbours * q_function(f64::from(step * bound / 2.0).sqrt());
        let errors = self.body_blocks() as f64 * bounds.iter().map(error_rate).sum::<f64>();
        let (quiet, worst) = (self.noises[self.noises.len() / 4], self.noises[self.noises.len() - 1]);
        let distance = step * bounds.iter().copied().fold(f32::INFINITY, f32::min);
        let has_burst = worst > BURST * quiet.max(1.0) && distance < FAILING_DISTANCE * worst;
        !self.is_coded && (errors > HOPELESS_ERRORS || has_burst)
    }
}
