//! The decisions on one body, batch by batch: hard ones always, and soft ones if it is coded.

use crate::frame::{Fec, Header};
use crate::modem::{Batch, Blocks, Detector, Feedback, MAX_NT, lcml, soft_bits};
use crate::simd::{Backend, PLANE};

pub struct Decider {
    backend: Backend,
    pub detector: Detector,
    feedback: Option<Feedback>,
    references: Batch,
    /// The blocks taken so far, the reference block included.
    pub blocks: usize,
    pub words: Vec<u64>,
    pub soft: Vec<f32>,
}

impl Decider {
    pub fn new(backend: Backend, nr: usize) -> Self {
        let references = Batch::new(MAX_NT, nr);
        Self {
            backend,
            detector: Detector::Lcml,
            feedback: None,
            references,
            blocks: 0,
            words: Vec::new(),
            soft: Vec::new(),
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
        self.words.extend_from_slice(&words[lanes.clone()]);
        if header.fec != Fec::None {
            let references = if self.feedback.is_some() { &self.references } else { previous };
            soft_bits(self.backend, modulation, references, current, lanes, &mut self.soft);
        }
        self.blocks += count;
    }
}
