//! The demapper: from a body's blocks to hard decisions, and to soft ones if it is coded.

use crate::frame::{Fec, Header, data_blocks};
use crate::modem::{Batch, Blocks, Detector, Feedback, MAX_NT, conjugate_words, lcml, soft_bits};
use crate::simd::{Backend, PLANE};

/// The blocks whose median is taken as a body's typical residual, roughly.
const RESIDUALS_SAMPLED: usize = 64;
/// The standard deviations above the typical residual from which a block's is an outlier.
const OUTLIER_SIGMAS: f32 = 8.0;

pub struct Demapper {
    backend: Backend,
    pub detector: Detector,
    /// Whether the blocks are read as the complex conjugates of those that were sent.
    pub inverted: bool,
    feedback: Option<Feedback>,
    references: Batch,
    /// The blocks taken so far, the reference block included.
    pub blocks: usize,
    pub words: Vec<u64>,
    /// A value for each bit of `words`, once a coded body is whole.
    pub soft: Vec<f32>,
    /// Each batch of a coded body, after the blocks that it is compared with.
    batches: Vec<[Batch; 2]>,
    residuals: Vec<f32>,
}

impl Demapper {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            backend,
            detector: Detector::Lcml,
            inverted: false,
            feedback: None,
            references: Batch::new(MAX_NT, nr),
            blocks: 0,
            words: Vec::new(),
            soft: Vec::new(),
            batches: Vec::new(),
            residuals: Vec::new(),
        }
    }

    pub fn clear(&mut self) {
        (self.blocks, self.feedback) = (0, None);
        self.words.clear();
        self.soft.clear();
    }

    /// Decides the blocks, apart from a body's reference block.
    pub fn take(&mut self, header: &Header, Blocks { current, previous, count }: Blocks) {
        let (modulation, lanes) = (header.modulation, usize::from(self.blocks == 0)..count);
        let mut words = [0; PLANE];
        lcml(self.backend, modulation, previous, current, &mut words);
        if self.detector == Detector::Feedback {
            let feedback = self.feedback.get_or_insert_with(|| Feedback::new(modulation, current, 0));
            feedback.detect(self.backend, current, lanes.clone(), &mut self.references, &mut words);
        }
        if self.inverted {
            conjugate_words(modulation, &mut words);
        }
        self.words.extend_from_slice(&words[lanes]);
        let index = self.blocks / PLANE;
        self.blocks += count;
        if header.fec != Fec::None {
            if self.batches.len() <= index {
                self.batches.push([(); 2].map(|()| Batch::new(modulation.nt(), current.nr())));
            }
            let references = if self.feedback.is_some() { &self.references } else { previous };
            for (kept, batch) in self.batches[index].iter_mut().zip([references, current]) {
                kept.copy_slots(batch, modulation.nt());
            }
            if self.words.len() == data_blocks(header) {
                self.decide_softly(header);
            }
        }
    }

    /// Decides a whole body again, with the spectrum the other way round.
    pub fn invert(&mut self, header: &Header) {
        self.inverted = !self.inverted;
        conjugate_words(header.modulation, &mut self.words);
        if header.fec != Fec::None {
            self.decide_softly(header);
        }
    }

    fn decide_softly(&mut self, header: &Header) {
        self.soft.clear();
        self.residuals.clear();
        for (first, [previous, current]) in (0..self.blocks).step_by(PLANE).zip(&self.batches) {
            let lanes = usize::from(first == 0)..PLANE.min(self.blocks - first);
            let (backend, modulation) = (self.backend, header.modulation);
            let residuals = soft_bits(
                backend,
                modulation,
                [previous, current],
                self.inverted,
                lanes.clone(),
                &mut self.soft,
            );
            self.residuals.extend_from_slice(&residuals.0[lanes]);
        }
        self.weigh_outliers(header);
    }

    /// Scales each block's soft values by its own noise, where that is far above the body's. An impulse
    /// would otherwise give the largest soft values to the bits that it has destroyed.
    fn weigh_outliers(&mut self, header: &Header) {
        let mut sampled = [0.0; RESIDUALS_SAMPLED];
        for (index, sample) in sampled.iter_mut().enumerate() {
            *sample = self.residuals[index * self.residuals.len() / RESIDUALS_SAMPLED].min(f32::INFINITY);
        }
        let typical = *sampled.select_nth_unstable_by(RESIDUALS_SAMPLED / 2, f32::total_cmp).1;
        let values = (header.modulation.nt() * self.references.nr()) as f32;
        let limit = typical * (1.0 + OUTLIER_SIGMAS / values.sqrt());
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
