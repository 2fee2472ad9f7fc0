//! The demapper: from a body's blocks to hard decisions, and to LLRs if the decoder needs them.

use num_complex::Complex32;

use crate::custom::{Custom, Instances};
use crate::frame::{self, Body, Fec, Header, Kind};
use crate::modem::{
    Batch, BlockDetector, Blocks, Detector, Feedback, LlrHistogram, Modem, ReceivedBody, Schemes,
    conjugate_words, differential_llr_scale, lcml, scale_to_llrs, soft_bits,
};
use crate::simd::{Backend, PLANE};
use crate::sync::Equalised;

/// The number of evenly spaced blocks whose median residual is taken as the typical residual of a body.
const RESIDUALS_SAMPLED: usize = 64;
/// A block is an outlier if its residual is this many standard deviations above the typical residual.
const OUTLIER_SIGMAS: f32 = 8.0;
/// Largest factor by which the decision residuals underestimate the noise power at the SNRs where FEC works.
/// The bias arises because wrong decisions absorb part of the noise.
const RESIDUAL_BIAS: f32 = 1.4;
/// Number of blocks from which the GMI of an error-free body is estimated. That GMI is near 1, so a subset is
/// enough and keeps clean frames cheap.
const CLEAN_GMI_BLOCKS: usize = 4 * PLANE;
/// Number of batches at the start of a body over which the signal power is measured.
const POWER_BATCHES: usize = 4;
/// Factor from a wideband body's soft values to LLRs. In theory it is 2, but each bit depends on two blocks,
/// and taking the smaller of their soft values slightly overstates its reliability.
const WIDEBAND_LLR_SCALE: f32 = 1.9;

pub struct Demapper {
    backend: Backend,
    pub detector: Detector,
    /// Whether the spectrum is taken as inverted, so that the received blocks are the conjugates of the
    /// transmitted ones.
    pub inverted: bool,
    /// Whether to keep the data that [`Demapper::compute_llrs`] needs even for an uncoded body.
    pub wants_llrs: bool,
    /// Whether a coded plain body goes straight to its decoder. `words` then holds zeros after the first batch.
    pub soft_only: bool,
    /// The detector that produced the current hard decisions in `words`.
    pub decided_by: Detector,
    nr: usize,
    /// Number of blocks received so far, including the reference block.
    pub blocks: usize,
    pub words: Vec<u64>,
    /// The LLR of each bit of `words`. Empty until the LLRs are computed.
    pub llrs: Vec<f32>,
    /// For each batch, the `[previous, current]` blocks that the differential detector compares. Kept only if
    /// the body may be detected again.
    batches: Vec<[Batch; 2]>,
    /// Each data block's squared distance from its decision.
    residuals: Vec<f32>,
    /// Wideband only: block pairs for a second, backward set of soft values. `batches` pairs each block's
    /// equaliser output with the previous block's decision; these pair each block's decision with the
    /// previous block's equaliser output.
    backward: Vec<[Batch; 2]>,
    backward_soft: Vec<f32>,
    /// The noise power at one antenna, as measured in the preamble and header of a plain frame.
    pub noise_variance: f32,
    /// The effective number of diversity branches (receive antennas) after weighting.
    pub branches: f32,
    /// The body's matched-filter outputs, in the flat layout that a custom detector or scheme takes.
    pub values: Vec<Complex32>,
    detectors: Instances<Custom<dyn BlockDetector>, Box<dyn BlockDetector>>,
    pub(super) schemes: Schemes,
}

impl Demapper {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            detector: Detector::Lcml,
            inverted: false,
            wants_llrs: false,
            soft_only: false,
            decided_by: Detector::Lcml,
            nr,
            blocks: 0,
            words: Vec::new(),
            llrs: Vec::new(),
            batches: Vec::new(),
            residuals: Vec::new(),
            backward: Vec::new(),
            backward_soft: Vec::new(),
            noise_variance: 1.0,
            branches: nr as f32,
            values: Vec::new(),
            detectors: Instances::default(),
            schemes: Schemes::default(),
        }
    }

    pub fn clear(&mut self) {
        (self.blocks, self.decided_by) = (0, Detector::Lcml);
        self.words.clear();
        self.residuals.clear();
        self.llrs.clear();
    }

    /// Runs LC-ML detection on a batch of blocks and stores the decisions. The body's reference block yields
    /// none.
    pub fn take(&mut self, header: &Header, blocks: Blocks) {
        let mut words = [0; PLANE];
        if !self.soft_only || self.blocks == 0 {
            lcml(self.backend, header.modulation, blocks.previous, blocks.current, &mut words);
        }
        self.take_decided(header, blocks, words);
    }

    #[inline]
    fn take_decided(
        &mut self,
        header: &Header,
        Blocks { current, previous, count }: Blocks,
        words: [u64; PLANE],
    ) {
        if self.keeps_blocks(header) {
            keep(&mut self.batches, self.blocks / PLANE, header.modulation.nt(), [previous, current]);
        }
        self.take_words(header, words, count);
    }

    /// Takes the words of the next `count` blocks. That is enough only if the body's [blocks are not kept](Self::keeps_blocks).
    #[inline]
    pub fn take_words(&mut self, header: &Header, mut words: [u64; PLANE], count: usize) {
        let (modulation, lanes) = (header.modulation, usize::from(self.blocks == 0)..count);
        if self.inverted {
            conjugate_words(modulation, &mut words);
        }
        self.words.extend_from_slice(&words[lanes]);
        self.blocks += count;
    }

    /// Whether a body's blocks are kept, for LLRs or for another detector.
    #[inline]
    pub fn keeps_blocks(&self, header: &Header) -> bool {
        header.fec != Fec::None || self.wants_llrs || self.feedback_pending(header) || self.is_custom(header)
    }

    /// Stores the decisions for the next equalised blocks of a wideband body. Each block is detected against
    /// the previous block's decision.
    pub fn take_equalised(
        &mut self,
        header: &Header,
        Equalised { forward, backward, residuals, words }: Equalised,
    ) {
        if header.fec != Fec::None || self.wants_llrs {
            let pair = [backward.previous, backward.current];
            keep(&mut self.backward, self.blocks / PLANE, header.modulation.nt(), pair);
            self.residuals.extend_from_slice(&residuals.0[usize::from(self.blocks == 0)..forward.count]);
        }
        match words {
            Some(&words) => self.take_decided(header, forward, words),
            None => self.take(header, forward),
        }
    }

    /// Whether decision feedback is the detector for this body, and has yet to run.
    fn feedback_pending(&self, header: &Header) -> bool {
        (self.detector, self.decided_by, header.modem) == (Detector::Feedback, Detector::Lcml, Modem::Dsm)
            && !header.format.is_wideband()
    }

    /// Whether this body is detected by a custom detector or by a scheme other than PA-DSM.
    pub fn is_custom(&self, header: &Header) -> bool {
        header.modem != Modem::Dsm
            || matches!(self.detector, Detector::Custom(_)) && !header.format.is_wideband()
    }

    /// Runs the custom detector or scheme to fill `llrs` and `words`. Leaves both empty for a truncated body.
    pub fn decide_custom(&mut self, header: &Header) {
        let modulation = header.modulation;
        self.values.clear();
        for block in 0..self.blocks {
            let batch = &self.batches[block / PLANE][1];
            for t in 0..modulation.nt() {
                let values = (0..self.nr).map(|antenna| batch.get(block % PLANE, t, antenna));
                self.values.extend(values.map(|value| if self.inverted { value.conj() } else { value }));
            }
        }
        self.llrs.clear();
        if self.blocks == frame::body_blocks(header) {
            self.llrs.resize(frame::data_blocks(header) * header.block_bits(), 0.0);
            let body = ReceivedBody {
                modulation,
                nr: self.nr,
                noise_variance: self.noise_variance,
                values: &self.values,
            };
            if let Some(scheme) = self.schemes.get(header.modem, modulation) {
                scheme.demodulate(&body, &mut self.llrs);
            } else if let Detector::Custom(detector) = self.detector {
                self.detectors.get(detector, Custom::instance).detect(&body, &mut self.llrs);
            }
        }
        // The FEC decoders sum LLRs, so replace NaN and clamp infinities.
        self.llrs.iter_mut().for_each(|llr| *llr = if llr.is_nan() { 0.0 } else { llr.clamp(-1e6, 1e6) });
        frame::decide(&self.llrs, header.block_bits(), &mut self.words);
        self.decided_by = self.detector;
    }

    /// Re-detects the blocks received so far with decision feedback, if that detector is selected and has not
    /// yet run.
    pub fn apply_feedback(&mut self, header: &Header) {
        if !self.feedback_pending(header) || self.blocks == 0 {
            return;
        }
        let modulation = header.modulation;
        let (mut feedback, mut words) = (Feedback::new(modulation, &self.batches[0][1], 0), [0; PLANE]);
        for (first, [references, current]) in (0..self.blocks).step_by(PLANE).zip(&mut self.batches) {
            let lanes = usize::from(first == 0)..PLANE.min(self.blocks - first);
            let own = &mut self.words[first + lanes.start - 1..][..lanes.len()];
            let upright = |words: &mut [u64]| {
                if self.inverted {
                    conjugate_words(modulation, words);
                }
            };
            upright(own);
            words[lanes.clone()].copy_from_slice(own);
            feedback.detect(self.backend, current, lanes.clone(), references, &mut words);
            own.copy_from_slice(&words[lanes]);
            upright(own);
        }
        self.decided_by = self.detector;
    }

    /// Toggles the assumed spectral inversion, and converts the whole body's decisions to match.
    pub fn invert(&mut self, header: &Header) {
        self.inverted = !self.inverted;
        self.llrs.clear();
        if !self.is_custom(header) {
            conjugate_words(header.modulation, &mut self.words);
        }
    }

    /// Decodes the complete body into `body`. Returns whether the CRC passed.
    ///
    /// To save time, decision feedback and the FEC decoder each run only if the CRC fails without them. A
    /// test pattern always gets decision feedback, because its BER must measure that detector.
    pub fn decode(&mut self, header: &Header, body: &mut Body) -> bool {
        if self.is_custom(header) {
            self.decide_custom(header);
            return body.decode_hard(header, &self.words) || body.decode_soft(header, &self.llrs);
        }
        if self.feedback_pending(header)
            && header.kind != Kind::TestPattern
            && body.decode_hard(header, &self.words)
        {
            return true;
        }
        self.apply_feedback(header);
        match !self.soft_only && body.decode_hard(header, &self.words) {
            false if header.fec != Fec::None => self.compute_llrs(header),
            is_good => return is_good,
        }
        body.decode_soft(header, &self.llrs)
    }

    /// Computes `llrs` for all blocks received so far. There must be at least two.
    pub fn compute_llrs(&mut self, header: &Header) {
        self.compute_first_llrs(header, self.blocks);
    }

    /// Fills in `llrs` for a body's first `blocks`, the reference block included.
    fn compute_first_llrs(&mut self, header: &Header, blocks: usize) {
        let (backend, modulation, inverted) = (self.backend, header.modulation, self.inverted);
        let fill = |batches: &[[Batch; 2]], soft: &mut Vec<f32>, each: &mut dyn FnMut(&[f32])| {
            soft.clear();
            for (first, [previous, current]) in (0..blocks).step_by(PLANE).zip(batches) {
                let lanes = usize::from(first == 0)..PLANE.min(blocks - first);
                each(
                    &soft_bits(backend, modulation, [previous, current], inverted, lanes.clone(), soft).0
                        [lanes],
                );
            }
        };
        if !header.format.is_wideband() {
            self.residuals.clear();
            fill(&self.batches, &mut self.llrs, &mut |residuals| self.residuals.extend_from_slice(residuals));
            // Estimate the noise from two sources. The body's residuals include phase noise, Doppler and
            // switching transients, but are biased low. The header's estimate misses those but is unbiased,
            // so use it, clamped to the range that the residuals allow.
            let values = modulation.nt() * self.nr;
            let least = (self.weigh_outliers(header, values)
                / (2.0 * modulation.nt() as f32 * self.branches))
                .max(1e-6 * self.noise_variance);
            let noise = self.noise_variance.min(RESIDUAL_BIAS * least).max(least);
            let signal = (self.received_power(modulation.nt()) - noise).max(0.05 * noise).min(1e3 * noise);
            return scale_to_llrs(
                backend,
                &mut self.llrs,
                differential_llr_scale(signal, noise),
                modulation.nt(),
            );
        }
        // A differential bit depends on two blocks, so take the less reliable of its forward and backward
        // soft values.
        fill(&self.batches, &mut self.llrs, &mut |_| {});
        fill(&self.backward, &mut self.backward_soft, &mut |_| {});
        for (soft, other) in self.llrs.iter_mut().zip(&self.backward_soft) {
            *soft = if *soft * other > 0.0 { soft.abs().min(other.abs()).copysign(*soft) } else { 0.0 };
        }
        // The equaliser normalises its residuals by the noise power that it expects, so a mean above 1 is
        // excess noise.
        let excess_noise = (self.weigh_outliers(header, modulation.nt()) / modulation.nt() as f32).max(1.0);
        scale_to_llrs(backend, &mut self.llrs, WIDEBAND_LLR_SCALE / excess_noise, modulation.nt());
    }

    /// Returns the mutual information per bit of the body's LLRs. Given the transmitted words in `sent`, this
    /// is the GMI. Without them it is estimated from the LLRs' magnitudes alone.
    pub fn mutual_information(&mut self, header: &Header, sent: Option<&[u64]>) -> f64 {
        if self.llrs.is_empty() {
            let is_clean = sent == Some(&self.words);
            self.compute_first_llrs(
                header,
                if is_clean { self.blocks.min(CLEAN_GMI_BLOCKS) } else { self.blocks },
            );
        }
        let mut histogram = LlrHistogram::default();
        histogram.add(&self.llrs, sent.unwrap_or(&self.words), header.block_bits());
        if sent.is_some() { histogram.gmi() } else { histogram.claimed_information() }
    }

    /// The mean power of signal and noise at one antenna, at the start of a plain body.
    fn received_power(&self, nt: usize) -> f32 {
        let (blocks, mut energy) = (self.blocks.min(POWER_BATCHES * PLANE), 0.0);
        for (first, [_, batch]) in (0..blocks).step_by(PLANE).zip(&self.batches) {
            for plane in batch.slots(nt).as_flattened() {
                energy += plane.0[..PLANE.min(blocks - first)].iter().map(|part| part * part).sum::<f32>();
            }
        }
        energy / ((blocks * nt) as f32 * self.branches)
    }

    /// Scales down the soft values of each block whose residual is far above the body's typical one. An impulse would
    /// otherwise give the largest soft values to the bits that it has destroyed. Each residual is a sum of `values`
    /// terms. Returns the mean residual, in which outliers are clipped.
    fn weigh_outliers(&mut self, header: &Header, values: usize) -> f32 {
        let mut sampled = [0.0; RESIDUALS_SAMPLED];
        for (index, sample) in sampled.iter_mut().enumerate() {
            *sample = self.residuals[index * self.residuals.len() / RESIDUALS_SAMPLED].min(f32::INFINITY);
        }
        let typical = *sampled.select_nth_unstable_by(RESIDUALS_SAMPLED / 2, f32::total_cmp).1;
        let limit = typical * (1.0 + OUTLIER_SIGMAS / (values as f32).sqrt());
        let blocks = self.llrs.chunks_exact_mut(header.modulation.block_bits() as usize);
        let (count, mut sum) = (blocks.len(), 0.0);
        for (soft, &residual) in blocks.zip(&self.residuals) {
            sum += residual.min(limit);
            if !residual.is_finite() {
                soft.fill(0.0);
            } else if residual > limit {
                soft.iter_mut().for_each(|soft| *soft *= limit / residual);
            }
        }
        sum / count as f32
    }
}

/// Copies the first `nt` slots of both batches in `pair` into `batches[index]`, appending that entry if it is
/// new.
fn keep(batches: &mut Vec<[Batch; 2]>, index: usize, nt: usize, pair: [&Batch; 2]) {
    if batches.len() <= index {
        batches.push(pair.map(|batch| Batch::new(nt, batch.nr())));
    }
    batches[index].iter_mut().zip(pair).for_each(|(kept, batch)| kept.copy_slots(batch, nt));
}
