//! A stretch of the input that waits for a thread.

use std::sync::Arc;

use crate::samples::SharedMemory;
use crate::samples::{Mapped, SampleBuffer, Samples};

/// Samples in the form that they came in. They are either copied or mapped.
#[derive(Default)]
pub struct Segment {
    copied: SampleBuffer,
    mapped: Option<Mapped>,
}

impl Segment {
    pub fn samples(&self) -> Samples<'_> {
        self.mapped.as_ref().map_or(self.copied.samples(), Mapped::samples)
    }

    /// Whether it can take these samples next.
    pub fn suits(&self, samples: Samples) -> bool {
        let own = self.samples();
        let follow = self.mapped.as_ref().is_none_or(|mapped| mapped.is_followed_by(samples));
        own.is_empty() || own.is_floats() == samples.is_floats() && follow
    }

    /// Takes samples that suit it. It will grow to `most` bytes.
    pub fn extend(&mut self, samples: Samples, mapping: Option<&Arc<dyn SharedMemory>>, most: usize) {
        if self.samples().is_empty() {
            self.mapped = Mapped::find(mapping, samples.split(0)[0]);
        }
        match &mut self.mapped {
            Some(mapped) => assert!(mapped.extend(samples), "they follow it"),
            None => self.copied.extend(samples, most),
        }
    }

    pub fn clear(&mut self) {
        self.copied.clear();
        self.mapped = None;
    }
}
