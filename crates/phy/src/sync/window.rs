//! A sliding buffer of the input samples that the receiver still needs.

use std::ops::Range;
use std::sync::Arc;

use num_complex::Complex32;

use crate::samples::SharedMemory;
use crate::samples::{Cs16, Mapped, Samples};
use crate::simd::{Backend, vectorized};
use padsm_common::history::History;

/// The samples asked for have not all arrived. Ask again when there are more.
#[derive(Debug)]
pub struct Starved;

/// The buffered samples. 16-bit samples stay integers, which filter faster, until the first float sample
/// arrives.
enum Values {
    Floats(History<Complex32>),
    Shorts(History<Cs16>),
}

/// The most recent input samples, if they lie in a memory-mapped file, and the stream position of the first
/// of them.
struct InFile {
    values: Mapped,
    first: i64,
    /// Whether all samples still needed lie in this range. They are then read directly from the mapped file
    /// and no longer copied.
    is_read: bool,
}

/// Samples with their antennas interleaved, addressed by their place in the whole stream.
pub struct Window {
    backend: Backend,
    nr: usize,
    values: Values,
    /// The memory-mapped file, if any, from which input samples may come.
    pub mapping: Option<Arc<dyn SharedMemory>>,
    in_file: Option<InFile>,
    /// The index of the first value that the receiver may still read. Earlier values can be discarded.
    released: i64,
    /// The memory address range of the latest input slice, used to predict what to prefetch.
    latest: Range<usize>,
    scratch: Vec<Complex32>,
    is_closed: bool,
}

impl Window {
    /// Creates a window that starts with `silence` zero samples before position 0. If `shorts` is false, all
    /// input is converted to floats.
    pub fn new(backend: Backend, nr: usize, silence: usize, shorts: bool) -> Self {
        let values = match shorts {
            true => Values::Shorts(History::new(nr * silence)),
            false => Values::Floats(History::new(nr * silence)),
        };
        let (mapping, in_file, latest, scratch) = Default::default();
        Self { backend, nr, values, mapping, in_file, released: i64::MIN, latest, scratch, is_closed: false }
    }

    /// Adds `samples` to every stream position, to test large sample indices.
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
        let Range { start, end } = values.bytes().as_ptr_range();
        self.latest = start.addr()..end.addr();
        if let Some(mapping) = &self.mapping {
            let is_as_held = match (values, &self.values) {
                (Samples::Floats(values), Values::Floats(_)) => is_finite(self.backend, values),
                (values, held) => !values.is_floats() && matches!(held, Values::Shorts(_)),
            };
            if !(is_as_held && self.in_file.as_mut().is_some_and(|in_file| in_file.values.extend(values))) {
                let found = Mapped::find(is_as_held.then_some(mapping), values);
                self.leave_file();
                self.in_file =
                    found.map(|values| InFile { values, first: self.values_end(), is_read: false });
            }
        }
        if self.file().is_none() {
            self.copy(values);
        }
    }

    fn copy(&mut self, values: Samples) {
        let backend = self.backend;
        match (&mut self.values, values) {
            (Values::Shorts(history), Samples::Shorts(values)) => history.extend_from_slice(values),
            (Values::Shorts(history), Samples::Floats(_)) => {
                let convert = |held: &[Cs16]| Samples::Shorts(held).floats(backend, &mut Vec::new()).to_vec();
                self.values = Values::Floats(history.convert(convert));
                self.copy(values);
            }
            (Values::Floats(history), _) => {
                let values = values.floats(backend, &mut self.scratch).iter();
                let clean = |part: f32| if part.is_finite() { part } else { 0.0 };
                vectorized!(backend, _ => history.extend(values.map(|value| Complex32::new(clean(value.re), clean(value.im)))));
            }
        }
    }

    /// Returns the mapped range if samples are currently read directly from the file, and otherwise `None`.
    #[inline(always)]
    fn file(&self) -> Option<&InFile> {
        self.in_file.as_ref().filter(|in_file| in_file.is_read)
    }

    /// Stops reading directly from the mapped file, and copies the samples that are still needed into the
    /// buffer.
    fn leave_file(&mut self) {
        if let Some(InFile { values, first, is_read: true }) = self.in_file.take() {
            let [dead, live] = values.samples().split((self.released - first) as usize);
            self.restart_values(first + dead.len() as i64);
            self.copy(live);
        }
    }

    fn values_end(&self) -> i64 {
        match (self.file(), &self.values) {
            (Some(in_file), _) => in_file.first + in_file.values.samples().len() as i64,
            (_, Values::Floats(history)) => history.end(),
            (_, Values::Shorts(history)) => history.end(),
        }
    }

    /// The position after the last whole sample.
    pub fn end(&self) -> i64 {
        self.values_end().div_euclid(self.nr as i64)
    }

    /// Discards all buffered samples, and continues the stream from sample `position`.
    pub fn restart(&mut self, position: i64) {
        self.restart_values(self.nr as i64 * position);
    }

    fn restart_values(&mut self, position: i64) {
        (self.in_file, self.released) = (None, position);
        match &mut self.values {
            Values::Floats(history) => history.restart(position),
            Values::Shorts(history) => history.restart(position),
        }
    }

    /// Makes `other` hold only the samples in `range`, for another thread to read. Samples in shared memory
    /// are not copied.
    pub fn excerpt(&self, range: Range<i64>, other: &mut Self) -> Result<(), Starved> {
        let (samples, first) =
            (self.get(range.start, (range.end - range.start) as usize)?, self.nr as i64 * range.start);
        if samples.is_floats() != matches!(other.values, Values::Floats(_)) {
            *other = Self::new(self.backend, self.nr, 0, !samples.is_floats());
        }
        other.restart_values(first);
        other.in_file = Mapped::find(self.mapping.as_ref(), samples).map(|values| InFile {
            values,
            first,
            is_read: true,
        });
        match (&other.in_file, &mut other.values, samples) {
            (None, Values::Floats(history), Samples::Floats(values)) => history.extend_from_slice(values),
            (None, Values::Shorts(history), Samples::Shorts(values)) => history.extend_from_slice(values),
            _ => {}
        }
        let end =
            other.get(range.start, (range.end - range.start) as usize)?.bytes().as_ptr_range().end.addr();
        other.latest = end..end;
        Ok(())
    }

    /// Ends the stream with this many samples of silence.
    pub fn close(&mut self, silence: usize) {
        self.extend(Samples::Shorts(&vec![[0; 2]; self.nr * silence]));
        self.is_closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Whether the sample at `position` has been released.
    #[inline(always)]
    pub fn is_released(&self, position: i64) -> bool {
        self.nr as i64 * position < self.released
    }

    /// Returns `length` samples from position `start`, or `Starved` if they have not all arrived. `start`
    /// must not have been released.
    #[inline(always)]
    pub fn get(&self, start: i64, length: usize) -> Result<Samples<'_>, Starved> {
        let (start, length) = (self.nr as i64 * start, self.nr * length);
        let rest = match (self.file(), &self.values) {
            (Some(InFile { values, first, .. }), _) => {
                values.samples().split(usize::try_from(start - first).expect("it was not released"))[1]
            }
            (_, Values::Floats(history)) => Samples::Floats(history.from(start)),
            (_, Values::Shorts(history)) => Samples::Shorts(history.from(start)),
        };
        if rest.len() < length { Err(Starved) } else { Ok(rest.split(length)[0]) }
    }

    /// Returns the memory address to prefetch once the window has been read up to sample `position`. Input
    /// that has to be copied or validated is prefetched one input slice further ahead.
    #[inline(always)]
    pub fn upcoming(&self, position: i64) -> usize {
        let value_bytes =
            if matches!(self.values, Values::Floats(_)) { size_of::<Complex32>() } else { size_of::<Cs16>() };
        let unread = (self.values_end() - self.nr as i64 * position) as usize;
        let lead = if self.is_direct() { 0 } else { self.latest.len() };
        (self.latest.end + lead).wrapping_sub(unread.wrapping_mul(value_bytes))
    }

    /// Whether the input is 16-bit integers in a mapped file, which are neither copied nor validated before
    /// the filter reads them.
    #[inline(always)]
    pub fn is_direct(&self) -> bool {
        self.file().is_some() && matches!(self.values, Values::Shorts(_))
    }

    /// Discards the buffered samples before `start`.
    pub fn release(&mut self, start: i64) {
        self.released = self.released.max(self.nr as i64 * start);
        if let Some(in_file) = &mut self.in_file {
            in_file.is_read |= in_file.first <= self.released;
        }
        match &mut self.values {
            Values::Floats(history) => history.forget(self.released),
            Values::Shorts(history) => history.forget(self.released),
        }
    }
}

fn is_finite(backend: Backend, values: &[Complex32]) -> bool {
    // Non-negative floats sort like their bit patterns, so use an integer maximum, which vectorises.
    let parts: &[u32] = bytemuck::cast_slice(values);
    vectorized!(backend, _ => parts.iter().fold(0, |most, bits| most.max(bits << 1)))
        < f32::INFINITY.to_bits() << 1
}
