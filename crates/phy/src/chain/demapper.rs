//! The demapper: from a body's blocks to hard decisions, and to soft ones if it is coded.

use num_complex::Complex32;

use crate::custom::{Custom, Instances};
use crate::frame::{self, Body, Fec, Header, Kind};
use crate::modem::{
    Batch, BlockDetector, Blocks, Detector, Feedback, Modem, ReceivedBody, Scheme, conjugate_words, lcml,
    soft_bits,
};
use crate::simd::{Backend, PLANE};
use crate::sync::Equalised;

/// The blocks whose median is taken as a body's typical residual, roughly.
const RESIDUALS_SAMPLED: usize = 64;
/// The standard deviations above the typical residual from which a block's is an outlier.
const OUTLIER_SIGMAS: f32 = 8.0;

pub struct Demapper {
    backend: Backend,
    pub detector: Detector,
    /// Whether the blocks are read as the complex conjugates of those that were sent.
    pub inverted: bool,
    /// Whether [`Demapper::decide_softly`] will be asked of a body that is not coded.
    pub is_soft: bool,
    /// The detector that has given `words`.
    pub decided_by: Detector,
    nr: usize,
    /// The blocks taken so far, the reference block included.
    pub blocks: usize,
    pub words: Vec<u64>,
    /// A value for each bit of `words`, once they have been asked for.
    pub soft: Vec<f32>,
    /// Each batch of a body that may be decided again, after the blocks that it is compared with.
    batches: Vec<[Batch; 2]>,
    residuals: Vec<f32>,
    /// The same batches of a wideband body, with the decisions and the estimates the other way round, and the
    /// soft values that they give.
    backward: Vec<[Batch; 2]>,
    backward_soft: Vec<f32>,
    /// The variance of the noise in one value of a plain body.
    pub noise_variance: f32,
    /// The body as a custom detector or scheme takes it.
    pub values: Vec<Complex32>,
    detectors: Instances<Custom<dyn BlockDetector>, Box<dyn BlockDetector>>,
    pub(super) schemes: Instances<Modem, Option<Box<dyn Scheme>>>,
}

impl Demapper {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            detector: Detector::Lcml,
            inverted: false,
            is_soft: false,
            decided_by: Detector::Lcml,
            nr,
            blocks: 0,
            words: Vec::new(),
            soft: Vec::new(),
            batches: Vec::new(),
            residuals: Vec::new(),
            backward: Vec::new(),
            backward_soft: Vec::new(),
            noise_variance: 1.0,
            values: Vec::new(),
            detectors: Instances::default(),
            schemes: Instances::default(),
        }
    }

    pub fn clear(&mut self) {
        (self.blocks, self.decided_by) = (0, Detector::Lcml);
        self.words.clear();
        self.residuals.clear();
        self.soft.clear();
    }

    /// Decides the blocks by LC-ML, apart from a body's reference block.
    pub fn take(&mut self, header: &Header, Blocks { current, previous, count }: Blocks) {
        let (modulation, lanes) = (header.modulation, usize::from(self.blocks == 0)..count);
        let mut words = [0; PLANE];
        lcml(self.backend, modulation, previous, current, &mut words);
        if self.inverted {
            conjugate_words(modulation, &mut words);
        }
        self.words.extend_from_slice(&words[lanes]);
        let index = self.blocks / PLANE;
        self.blocks += count;
        if header.fec != Fec::None || self.is_soft || self.owes_feedback(header) || self.is_custom(header) {
            keep(&mut self.batches, index, modulation.nt(), [previous, current]);
        }
    }

    /// The same for a wideband body. Each block is compared with the decision for the one before.
    pub fn take_equalised(&mut self, header: &Header, Equalised { forward, backward, residuals }: Equalised) {
        if header.fec != Fec::None || self.is_soft {
            let pair = [backward.previous, backward.current];
            keep(&mut self.backward, self.blocks / PLANE, header.modulation.nt(), pair);
            self.residuals.extend_from_slice(&residuals.0[usize::from(self.blocks == 0)..forward.count]);
        }
        self.take(header, forward);
    }

    /// Whether decision feedback is the detector for this body, and has yet to run.
    fn owes_feedback(&self, header: &Header) -> bool {
        (self.detector, self.decided_by, header.modem) == (Detector::Feedback, Detector::Lcml, Modem::Dsm)
            && !header.format.is_wideband()
    }

    /// Whether a custom detector or another scheme decides this body.
    pub fn is_custom(&self, header: &Header) -> bool {
        header.modem != Modem::Dsm
            || matches!(self.detector, Detector::Custom(_)) && !header.format.is_wideband()
    }

    /// Has the custom detector or the scheme give `soft` and `words`. A body that was cut short gets neither.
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
        self.soft.clear();
        if self.blocks == frame::body_blocks(header) {
            self.soft.resize(frame::data_blocks(header) * header.block_bits(), 0.0);
            let body = ReceivedBody {
                modulation,
                nr: self.nr,
                noise_variance: self.noise_variance,
                values: &self.values,
            };
            if let Some(scheme) = self.schemes.get(header.modem, Modem::instance) {
                scheme.demodulate(&body, &mut self.soft);
            } else if let Detector::Custom(detector) = self.detector {
                self.detectors.get(detector, Custom::instance).detect(&body, &mut self.soft);
            }
        }
        // The decoders add LLRs up, so none may be NaN or infinite.
        self.soft.iter_mut().for_each(|llr| *llr = if llr.is_nan() { 0.0 } else { llr.clamp(-1e6, 1e6) });
        frame::decide(&self.soft, header.block_bits(), &mut self.words);
        self.decided_by = self.detector;
    }

    /// Decides the blocks so far again by decision feedback, if that is owed.
    pub fn feed_back(&mut self, header: &Header) {
        if !self.owes_feedback(header) || self.blocks == 0 {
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

    /// Decides a whole body again, with the spectrum the other way round.
    pub fn invert(&mut self, header: &Header) {
        self.inverted = !self.inverted;
        if !self.is_custom(header) {
            conjugate_words(header.modulation, &mut self.words);
        }
    }

    /// Decodes a whole body into `body`, and says whether its CRC held.
    ///
    /// Feedback and the decoder are run only if the decisions before them fail it. A test pattern measures the
    /// detector, so it always gets the feedback.
    pub fn decode(&mut self, header: &Header, body: &mut Body) -> bool {
        if self.is_custom(header) {
            self.decide_custom(header);
            return body.decode_hard(header, &self.words) || body.decode_soft(header, &self.soft);
        }
        if self.owes_feedback(header)
            && header.kind != Kind::TestPattern
            && body.decode_hard(header, &self.words)
        {
            return true;
        }
        self.feed_back(header);
        match body.decode_hard(header, &self.words) {
            false if header.fec != Fec::None => self.decide_softly(header),
            is_good => return is_good,
        }
        body.decode_soft(header, &self.soft)
    }

    /// Fills in `soft` for the blocks so far, of which there are at least two.
    pub fn decide_softly(&mut self, header: &Header) {
        let (backend, modulation, blocks, inverted) =
            (self.backend, header.modulation, self.blocks, self.inverted);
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
            fill(&self.batches, &mut self.soft, &mut |residuals| self.residuals.extend_from_slice(residuals));
            return self.weigh_outliers(header, modulation.nt() * self.nr);
        }
        // A bit is wrong if either of its two blocks is, so it is as sure as the less sure of them makes it.
        fill(&self.batches, &mut self.soft, &mut |_| {});
        fill(&self.backward, &mut self.backward_soft, &mut |_| {});
        for (soft, other) in self.soft.iter_mut().zip(&self.backward_soft) {
            *soft = if *soft * other > 0.0 { soft.abs().min(other.abs()).copysign(*soft) } else { 0.0 };
        }
        self.weigh_outliers(header, modulation.nt());
    }

    /// Scales each block's soft values by its own noise, where that is far above the body's. An impulse
    /// would otherwise give the largest soft values to the bits that it has destroyed. A residual sums
    /// so many `values`.
    fn weigh_outliers(&mut self, header: &Header, values: usize) {
        let mut sampled = [0.0; RESIDUALS_SAMPLED];
        for (index, sample) in sampled.iter_mut().enumerate() {
            *sample = self.residuals[index * self.residuals.len() / RESIDUALS_SAMPLED].min(f32::INFINITY);
        }
        let typical = *sampled.select_nth_unstable_by(RESIDUALS_SAMPLED / 2, f32::total_cmp).1;
        let limit = typical * (1.0 + OUTLIER_SIGMAS / (values as f32).sqrt());
        let blocks = self.soft.chunks_exact_mut(header.modulation.block_bits() as usize);
        for (soft, &residual) in blocks.zip(&self.residuals) {
            if !residual.is_finite() {
                soft.fill(0.0);
            } else if residual > limit {
                soft.iter_mut().for_each(|soft| *soft *= limit / residual);
            }
        }
    }
}

/// Copies a pair of batches with `nt` slots to their place in a list.
fn keep(batches: &mut Vec<[Batch; 2]>, index: usize, nt: usize, pair: [&Batch; 2]) {
    if batches.len() <= index {
        batches.push(pair.map(|batch| Batch::new(nt, batch.nr())));
    }
    batches[index].iter_mut().zip(pair).for_each(|(kept, batch)| kept.copy_slots(batch, nt));
}
