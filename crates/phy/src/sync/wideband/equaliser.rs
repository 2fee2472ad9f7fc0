//! The body of a wideband frame: equalised segment by segment, decided batch by batch, and tracked by those decisions.

mod passes;

use std::f64::consts::TAU;
use std::ops::Range;

use num_complex::Complex32;

pub use self::passes::NextPass;
use self::passes::Refit;
use super::WidebandAcquirer;
use super::acquire::Trained;
use super::channel_tracker::{ChannelTracker, INTERVAL};
use super::clock::{ClockFit, KnownClock};
use super::decider::{DecidedBatch, Decider};
use super::feedback::{Feedback, LEAD};
use super::fft::BINS;
use super::fixed::FixedSpectrum;
use super::mmse::{Matrix, Mmse, diagonal};
use super::outputs::Outputs;
use super::pairs::PairSearch;
use super::phase::PhaseTracker;
use super::repair::{Equalisation, Repairer};
use super::responses::Responses;
use super::reuse::Design;
use super::spectra::{ANCHOR, Spectra, middle};
use crate::frame::{Address, Fec, Header, body_slots};
use crate::modem::{MAX_NT, Modulation};
use crate::simd::{Backend, PLANE};
use crate::sync::{Starved, Window};
use crate::waveform::Waveform;

/// Overlap-save discards some slots at each end of a segment, where the circular convolution wraps round. That
/// overlap is `OVERLAP` slots, plus `OVERLAP_FOR_SPAN` for each slot of the channel's delay span.
const OVERLAP: f32 = 8.0;
const OVERLAP_FOR_SPAN: f32 = 1.5;
/// The overlap is limited to this many slots plus the delay span of the strong paths.
const WEAK_OVERLAP: usize = 56;
/// The clock offset is measured again when the RMS timing error exceeds both of these tolerances. The first is
/// in slots, and is multiplied by the distance between neighbouring PSK symbols. The second is a variance in
/// square slots, and is divided by the SNR.
const TIMING_TOLERANCE: f64 = 0.012;
const TIMING_NOISE: f64 = 0.002;
/// The floor on the standard deviation of a delay measured in the body, in slots.
const LEAST_DELAY_ERROR: f64 = 0.0007;

/// Channel tracking starts once `AGED_BATCHES` batches in a row have `AGED` times the noise of both the first batch
/// and the training. It does not start while the squared symbol distance is over `SAFE_DISTANCE` times that noise.
const AGED_BATCHES: usize = 2;
const AGED: f32 = 1.7;
const SAFE_DISTANCE: f32 = 200.0;
/// Threshold on the ratio of one batch's noise to that of the quiet batches. A batch above it was hit by a
/// burst of interference.
const BURST: f32 = 8.0;
/// Thresholds on the squared distance between neighbouring symbols, over the noise. Under `UNRELIABLE_DISTANCE`, too
/// many decisions are wrong to measure the channel by them. Under `FAILING_DISTANCE`, a batch has errors.
const UNRELIABLE_DISTANCE: f32 = 8.0;
const FAILING_DISTANCE: f32 = 25.0;

/// Measurements on a frame, other than its responses, from which a failure is diagnosed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Symptoms {
    /// The fraction of the training's noise that has the signal's spectrum, and so is distortion and not
    /// thermal noise.
    pub distortion: f32,
    /// The variance of the carrier phase's step from slot to slot in the preamble and the header.
    pub phase_noise: f32,
    /// Whether the taps' phases had drifted apart between the training and the reference block, and the noise
    /// then kept growing. Doppler does that.
    pub taps_turn: bool,
    /// The median and the maximum of the batches' noise in the first pass, relative to the noise measured in
    /// the training.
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
    pairs: PairSearch,

    trained: Trained,
    /// The serial number of the reference frame whose first-pass design `mmse` and `repairer` hold now, if any.
    designed_for: Option<u64>,
    modulation: Modulation,
    is_coded: bool,
    address: Address,
    /// While an earlier frame's clock offset is in use: the fit from this frame's header alone, to fall back
    /// on.
    own_clock: Option<ClockFit>,
    refit: Refit,
    /// The slots of the frame that hold its body.
    body: Range<usize>,

    /// The index of this pass, the precision of its prior, and the number of blocks that it has decided.
    pass: usize,
    prior: Matrix,
    blocks: usize,
    /// The noise power that this pass is designed for, relative to the noise measured in the training.
    excess: f32,
    /// The equaliser's output. Its first `equalised` slots are this pass's.
    outputs: Outputs,
    equalised: usize,
    /// The spectra of the body's segments, kept from one further pass for the next. The first `cached` are valid.
    cache: Vec<Vec<FixedSpectrum>>,
    cached: usize,
    /// The body's slot up to which decisions have been compared with the samples, and the number of the tracker's
    /// predictions that this pass has used.
    compared: usize,
    predictions: usize,
    /// Results of the first pass: each tap's initial SNR, its matched-filter bound and its estimate in the
    /// reference block, and each batch's noise.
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
            pairs: PairSearch::new(backend),
            spectra,
            trained: acquirer.trained.clone(),
            designed_for: None,
            modulation: Modulation::default(),
            is_coded: false,
            address: Address::default(),
            own_clock: None,
            refit: Refit::Untried,
            body: 0..0,
            pass: 0,
            prior: Matrix::default(),
            blocks: 0,
            excess: 1.0,
            outputs: Outputs::default(),
            equalised: 0,
            cache: Vec::new(),
            cached: 0,
            compared: 0,
            predictions: 0,
            snrs: Default::default(),
            bounds: Default::default(),
            reference: Default::default(),
            noises: Vec::new(),
            noise_grows: false,
        }
    }

    /// Starts the body of the frame whose header `acquirer` has just decoded.
    pub fn start(&mut self, acquirer: &mut WidebandAcquirer, header: &Header) {
        std::mem::swap(&mut self.trained, &mut acquirer.trained);
        (self.modulation, self.body) = (header.modulation, body_slots(header));
        (self.is_coded, self.address, self.own_clock) = (header.fec != Fec::None, header.address, None);
        self.refit = Refit::Untried;
        self.restart();
    }

    /// Uses an earlier frame's clock offset as a prior, if that frame came from the same sender. Call this
    /// before the first batch.
    pub fn assume_clock(&mut self, known: &KnownClock) {
        let Trained { clock, tuning, design, .. } = &mut self.trained;
        // A frame that follows its reference frame has measured the offset over a whole frame.
        let is_measured = matches!(design, Design::Reused(_));
        if let Some(fit) = clock.with_prior(known, self.address, tuning.frequency).filter(|_| !is_measured) {
            (self.own_clock, tuning.drift) = (Some(std::mem::replace(clock, fit)), fit.drift());
        }
    }

    /// Returns the clock offset if this body measured it, and did not use an earlier frame's as a prior.
    pub fn measured_clock(&self) -> Option<KnownClock> {
        let Trained { clock, tuning, .. } = &self.trained;
        (self.own_clock.is_none() && self.compared > 0 && self.predictions == 0)
            .then(|| clock.remember(self.address, tuning.frequency))
    }

    /// Goes back to the first pass, and treats the present channel estimate as the frame's own from now on.
    pub fn restart_as_own(&mut self) {
        self.trained.design = Design::Own;
        self.restart();
    }

    /// Goes back to the first pass.
    fn restart(&mut self) {
        let nt = self.modulation.nt();
        (self.pass, self.prior, self.excess, self.compared) = (0, diagonal(nt as f32), 1.0, 0);
        self.repairer.start(self.modulation);
        self.tracker.clear();
        self.cached = 0;
        let serial = match self.trained.design {
            Design::Own => None,
            Design::New(serial) | Design::Reused(serial) => Some(serial),
        };
        if serial.is_none() || self.designed_for != serial {
            self.mmse.set_channel(&self.trained.responses);
            self.mmse.design(&self.prior, false);
            self.repairer.reset(self.trained.paths.strong.clone().count() + 2);
            self.designed_for = serial;
        }
        self.snrs = self.mmse.snrs();
        self.rewind();
    }

    /// Goes back to the first segment.
    fn rewind(&mut self) {
        (self.equalised, self.predictions) = Default::default();
        self.mmse.prepare(&mut self.outputs, self.body.len() + BINS);
        self.rewind_decisions();
    }

    /// Goes back to the first block, and keeps the equaliser's outputs.
    fn rewind_decisions(&mut self) {
        self.blocks = 0;
        self.decider.start(self.modulation, self.body_blocks());
        let per_slot = TAU * self.trained.residual_cfo;
        let [first, step] = [self.body.start as f64 - ANCHOR, self.modulation.nt() as f64]
            .map(|slots| (per_slot * slots) as f32);
        self.phases = PhaseTracker::new(self.modulation, first, step);
    }

    fn body_blocks(&self) -> usize {
        self.body.len() / self.modulation.nt()
    }

    pub fn responses(&self) -> &Responses {
        &self.trained.responses
    }

    /// Each tap's SINR at the equaliser's output in the first pass. Its reciprocal is the error variance of
    /// that tap's unbiased symbol estimates.
    pub fn snrs(&self) -> &[f32] {
        &self.snrs[..self.modulation.nt()]
    }

    /// Call this after the last batch of a body.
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

    /// Whether this pass has decided the whole body.
    pub fn is_done(&self) -> bool {
        self.blocks == self.body_blocks()
    }

    /// The sample at which the next block starts, as it would arrive on a path at lag 0.
    pub fn position(&self) -> i64 {
        let slot = (self.body.start + self.blocks * self.modulation.nt()) as f64;
        self.trained.tuning.time(self.spectra.sps, slot, slot).sample()
    }

    /// Equalises and decides the body's next [`PLANE`] blocks, or fewer at the end of the body.
    pub fn next(&mut self, window: &Window) -> Result<DecidedBatch<'_>, Starved> {
        let (nt, count) = (self.modulation.nt(), PLANE.min(self.body_blocks() - self.blocks));
        let first = self.blocks * nt;
        if self.refit == Refit::Due {
            self.refit_responses(window)?;
        }
        self.follow_channel(window, first)?;
        let slots = first..first + count * nt;
        while self.equalised < self.body.len().min(slots.end + self.repairer.reach) {
            self.equalise(window)?;
        }
        // If the first pass's decisions were unreliable, measure the timing again at the end of the second pass.
        // Doing so overwrites the prior, which that pass no longer needs.
        let was_unreliable = self.least_distance() < UNRELIABLE_DISTANCE && self.predictions == 0;
        if self.pass == 1 && was_unreliable && slots.end == self.body.len() && first >= INTERVAL {
            self.compared = 0;
            self.compare(window, first, false)?;
        }
        let snrs = self.mmse.snrs();
        if first == 0 {
            // The reference block sends 1 through each tap in turn.
            let reference =
                std::array::from_fn(|j| if j < nt { self.outputs.get(j, j) } else { Complex32::ZERO });
            self.phases.take_reference(reference.iter().sum(), snrs[..nt].iter().sum());
            self.reference = if self.pass == 0 { reference } else { self.reference };
        }
        self.decider.decide_next(&self.outputs, count, &snrs, &mut self.phases);
        // A coded body is not repaired, because its decoder does better with unaltered LLRs.
        if self.pass == 0 && !self.is_coded {
            let end = self.equalised.min(self.body.len());
            let equalisation =
                Equalisation { mmse: &self.mmse, fft: &mut self.spectra.fft, outputs: &self.outputs, end };
            self.repairer.run(&mut self.decider, count, equalisation);
        }
        self.blocks += count;
        if self.pass == 0 && self.is_done() {
            // Leave out a last batch that is not full. Its spare lanes repeat one block, so its noise estimate
            // is poor.
            let batches = (self.blocks / PLANE).max(1);
            self.noises.clear();
            self.noises.extend(&self.decider.noises[..batches]);
            self.noise_grows =
                matches!(self.noises[..], [first, second, third, ..] if second + third > 3.0 * first);
            self.noises.sort_unstable_by(f32::total_cmp);
        }
        Ok(self.decider.finish_batch(count))
    }

    /// Loads the segment that starts at the body's slot `first`, which may be negative.
    fn load(&mut self, window: &Window, first: i64) -> Result<(), Starved> {
        let (first, end) = (self.body.start as i64 + first, self.body.end as i64 + self.trained.paths.tail());
        self.spectra.load(window, &self.trained.tuning, first, 0..end)
    }

    /// Loads a segment like [`load`](Self::load), and subtracts the feedback's decisions as the channel would
    /// deliver them. That leaves the residual in `spectra`.
    fn load_unexplained(&mut self, window: &Window, first: i64) -> Result<(), Starved> {
        self.load(window, first)?;
        self.spectra.widen();
        self.mmse.subtract(self.feedback.spectra(&mut self.spectra.fft, first, 0), &mut self.spectra.bins);
        Ok(())
    }

    /// The number of slots to discard at each end of a segment. The first pass allows for the equaliser's
    /// ringing only on the major paths, because ringing on weaker paths is rarely above the noise. Later passes
    /// allow for it on all paths.
    fn overlap(&self) -> usize {
        let paths = &self.trained.paths;
        let ringing = if self.pass == 0 { paths.major_span } else { paths.span };
        let overlap =
            ((OVERLAP + OVERLAP_FOR_SPAN * ringing as f32) as usize).max(paths.span + OVERLAP as usize / 2);
        let least = overlap.min(WEAK_OVERLAP + paths.strong.clone().count()).next_multiple_of(4).min(LEAD);
        // Widen the overlap as far as that needs no further segment.
        let kept = self.body.len().div_ceil(self.body.len().div_ceil(BINS - 2 * least));
        ((BINS - kept) / 8 * 4).clamp(least, LEAD)
    }

    /// Appends the next segment to the outputs.
    fn equalise(&mut self, window: &Window) -> Result<(), Starved> {
        let overlap = self.overlap();
        let (first, kept) = (self.equalised as i64 - overlap as i64, overlap..BINS - overlap);
        // The passes after the first all cut the same segments, unless the channel is tracked.
        let index =
            (self.pass > 0 && self.tracker.predictions().is_empty()).then_some(self.equalised / kept.len());
        match index.filter(|&index| index < self.cached) {
            Some(index) => std::mem::swap(&mut self.spectra.fixed, &mut self.cache[index]),
            None => self.load(window, first)?,
        }
        let means =
            if self.pass == 0 { &[] } else { self.feedback.fixed_spectra(&mut self.spectra.fft, first, 0) };
        self.mmse.apply(&mut self.spectra, means, kept.clone(), &mut self.outputs, self.equalised);
        self.equalised += kept.len();
        if let Some(index) = index.filter(|&index| index <= self.cached) {
            if index == self.cache.len() {
                self.cache.push(self.spectra.fixed.clone());
            }
            std::mem::swap(&mut self.spectra.fixed, &mut self.cache[index]);
            self.cached = self.cached.max(index + 1);
        }
        Ok(())
    }

    /// Tracks the channel at body slot `first`. The first pass measures the timing or the responses when a
    /// measurement is due. Every pass redesigns the equaliser where the tracker has a new prediction.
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
            self.repairer.reset(self.repairer.reach);
            self.designed_for = None;
            (self.predictions, self.equalised) = (self.predictions + 1, first);
        }
        Ok(())
    }

    /// Compares the decisions with the samples, in the segment that ends at body slot `end`. If the channel has
    /// `aged`, the result updates the responses. Otherwise it updates the clock offset.
    fn compare(&mut self, window: &Window, end: usize, aged: bool) -> Result<(), Starved> {
        let (nt, first) = (self.modulation.nt(), end as i64 - BINS as i64);
        let slot = middle(self.body.start as i64 + first);
        if self.compared == 0 {
            self.feedback.start(self.modulation, self.body_blocks(), &mut self.decider, &self.outputs);
        }
        let batches = self.compared.max(end.saturating_sub(BINS)) / (PLANE * nt)..end / (PLANE * nt);
        self.feedback.take_hard(&mut self.decider, &self.outputs, batches, &self.mmse.snrs());
        self.load_unexplained(window, first)?;
        self.compared = end;
        // The convolution by FFT is circular, so leave out one response length at each end of the segment.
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
        // Wrong decisions bias the measured delay towards zero, so raise its variance at a low SNR.
        let least_snr = self.mmse.snrs()[..nt].iter().copied().fold(f32::INFINITY, f32::min);
        let distance = f64::from(self.modulation.symbol_distance() * least_snr);
        let hidden = self.trained.clock.variance(slot) / (1.0 + distance / 4.0).powi(2);
        let Trained { clock, tuning, .. } = &mut self.trained;
        clock.add(
            slot,
            tuning.drift * (slot - ANCHOR) + delay,
            2.0 * variance + hidden + LEAST_DELAY_ERROR.powi(2),
        );
        (tuning.drift, self.cached) = (clock.drift(), 0);
        Ok(())
    }

    /// The squared distance between neighbouring PSK symbols, over the noise variance, on the tap with the
    /// lowest SNR.
    fn least_distance(&self) -> f32 {
        self.modulation.symbol_distance() * self.snrs().iter().copied().fold(f32::INFINITY, f32::min)
    }

    /// The relative noise of the last `batches` batches, newest first.
    fn recent_noises(&self, batches: usize) -> impl Iterator<Item = f32> {
        self.decider.noises.iter().rev().take(batches).copied()
    }

    /// Whether the channel has changed since the training. From then on the responses are tracked, which also follows
    /// the timing.
    fn has_aged(&self) -> bool {
        let noises = &self.decider.noises;
        self.predictions > 0
            || noises.len() > AGED_BATCHES
                && self.recent_noises(AGED_BATCHES).all(|noise| noise > AGED * noises[0].max(1.0))
                && (UNRELIABLE_DISTANCE..SAFE_DISTANCE * noises[noises.len() - 1])
                    .contains(&self.least_distance())
    }

    /// Whether the clock offset must be measured now, because the timing error could exceed its tolerance
    /// before the next interval ends.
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
}
