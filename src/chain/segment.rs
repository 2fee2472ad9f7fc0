//! A stretch of the input that waits for a thread.

use std::sync::Arc;

use num_complex::Complex32;

use crate::files::Mapping;
use crate::samples::{Cs16, Mapped, Samples};

/// Samples in the form that they came in. At most one of the three holds any.
#[derive(Default)]
pub struct Segment {
    floats: Vec<Complex32>,
    shorts: Vec<Cs16>,
    mapped: Option<Mapped>,
}

impl Segment {
    pub fn samples(&self) -> Samples<'_> {
        match &self.mapped {
            Some(mapped) => mapped.samples(),
            None if self.floats.is_empty() => Samples::Shorts(&self.shorts),
            None => Samples::Floats(&self.floats),
        }
    }

    /// Whether it can take these samples next.
    pub fn suits(&self, samples: Samples) -> bool {
        let own = self.samples();
        let follow = || own.bytes().as_ptr_range().end == samples.bytes().as_ptr();
        own.len() == 0 || own.is_floats() == samples.is_floats() && (self.mapped.is_none() || follow())
    }

    /// Takes samples that suit it. It will grow to `most` bytes.
    pub fn extend(&mut self, samples: Samples, mapping: Option<&Arc<Mapping>>, most: usize) {
        if self.samples().len() == 0 {
            self.mapped = Mapped::find(mapping, samples.split(0)[0]);
        }
        match (&mut self.mapped, samples) {
            (Some(mapped), _) => assert!(mapped.extend(samples), "they follow it"),
            (None, Samples::Floats(values)) => append(&mut self.floats, values, most),
            (None, Samples::Shorts(values)) => append(&mut self.shorts, values, most),
        }
    }

    pub fn clear(&mut self) {
        self.floats.clear();
        self.shorts.clear();
        self.mapped = None;
    }
}

/// Takes a whole segment's room at once. Growing to it would leave as much again behind in the allocator.
fn append<T: Copy>(list: &mut Vec<T>, values: &[T], most: usize) {
    list.reserve_exact((most / size_of::<T>()).saturating_sub(list.len()));
    list.extend_from_slice(values);
}
