//! The stretch of the input that the receiver still needs.

use num_complex::Complex32;

use crate::history::History;
use crate::samples::{Cs16, Samples};
use crate::simd::{Backend, vectorized};

/// The samples asked for have not all arrived. Ask again when there are more.
#[derive(Debug)]
pub struct Starved;

/// Integers stay integers, which are filtered faster, until the first float arrives.
enum Values {
    Floats(History<Complex32>),
    Shorts(History<Cs16>),
}

/// Samples with their antennas interleaved, addressed by their place in the whole stream.
pub struct Window {
    backend: Backend,
    nr: usize,
    values: Values,
    scratch: Vec<Complex32>,
}

impl Window {
    /// A stream with `silence` samples of zeros before its start. Without `shorts`, it holds floats
    /// whatever it is given.
    pub fn new(backend: Backend, nr: usize, silence: usize, shorts: bool) -> Self {
        let values = match shorts {
            true => Values::Shorts(History::new(nr * silence)),
            false => Values::Floats(History::new(nr * silence)),
        };
        Self { backend, nr, values, scratch: Vec::new() }
    }

    /// Moves every position on by `samples`.
    #[cfg(test)]
    pub fn age(&mut self, samples: i64) {
        match &mut self.values {
            Values::Floats(history) => history.age(self.nr as i64 * samples),
            Values::Shorts(history) => history.age(self.nr as i64 * samples),
        }
    }

    pub fn nr(&self) -> usize {
        self.nr
    }

    /// Appends values, with zeros in place of NaN and infinity.
    pub fn extend(&mut self, values: Samples) {
        let backend = self.backend;
        match (&mut self.values, values) {
            (Values::Shorts(history), Samples::Shorts(values)) => history.extend_from_slice(values),
            (Values::Shorts(history), Samples::Floats(_)) => {
                let convert = |held: &[Cs16]| Samples::Shorts(held).floats(backend, &mut Vec::new()).to_vec();
                self.values = Values::Floats(history.convert(convert));
                self.extend(values);
            }
            (Values::Floats(history), _) => {
                let (start, values) = (history.end(), values.floats(backend, &mut self.scratch));
                history.extend_from_slice(values);
                let parts: &mut [f32] = bytemuck::cast_slice_mut(history.tail_mut(start));
                vectorized!(backend, _ => {
                    if parts.iter().fold(false, |any, part| any | !part.is_finite()) {
                        parts.iter_mut().filter(|part| !part.is_finite()).for_each(|part| *part = 0.0);
                    }
                });
            }
        }
    }

    /// The position after the last whole sample.
    pub fn end(&self) -> i64 {
        let end = match &self.values {
            Values::Floats(history) => history.end(),
            Values::Shorts(history) => history.end(),
        };
        end.div_euclid(self.nr as i64)
    }

    /// Forgets everything, and goes on from the sample `position`.
    pub fn restart(&mut self, position: i64) {
        match &mut self.values {
            Values::Floats(history) => history.restart(self.nr as i64 * position),
            Values::Shorts(history) => history.restart(self.nr as i64 * position),
        }
    }

    /// The `length` samples from `start`, which was not released.
    #[inline(always)]
    pub fn get(&self, start: i64, length: usize) -> Result<Samples<'_>, Starved> {
        let (start, length) = (self.nr as i64 * start, self.nr * length);
        match &self.values {
            Values::Floats(history) => history.from(start).get(..length).map(Samples::Floats),
            Values::Shorts(history) => history.from(start).get(..length).map(Samples::Shorts),
        }
        .ok_or(Starved)
    }

    /// Lets go of the samples before `start`.
    pub fn release(&mut self, start: i64) {
        match &mut self.values {
            Values::Floats(history) => history.forget(self.nr as i64 * start),
            Values::Shorts(history) => history.forget(self.nr as i64 * start),
        }
    }
}
