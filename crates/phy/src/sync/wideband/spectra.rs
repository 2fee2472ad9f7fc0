//! From samples to the spectrum of a segment, without DC, CFO or clock offset.
//!
//! Each sample phase of each antenna is a signal at the slot rate, and [`Fft`] transforms eight of those at once.
//! [`AliasCombiner`] then gives each alias.

use std::ops::Range;

use num_complex::Complex32;

use super::aliases::{AliasCombiner, Alignment, USUAL};
use super::fft::{BINS, Fft, HALF, Input, MIXER_GAIN, Spectrum};
use super::fixed::{FULL_RMS, Factor, FixedSpectrum};
use super::input::{Level, Pair, SIGNALS, Value};
use crate::frame::wideband::Training;
use crate::modem::MAX_NR;
use crate::samples::{Cs16, Samples};
use crate::simd::{AlignedBuffer, Backend, inner_product, peak, vectorized};
use crate::sync::{Instant, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp};

/// The slot in the middle of the first training. The responses contain the timing and the carrier phase at this
/// slot, so drift is counted from here.
pub const ANCHOR: f64 = (Training::FIRST.start + BINS / 2) as f64;
/// The smallest number of values that is a multiple of both a vector and every possible number of antennas.
const RUN: usize = 24;

/// The timing, CFO, gain and DC that bring a frame's samples to baseband.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    /// The frame's start, as it would arrive on a path at lag 0. The mixer's phase is zero at `start.origin`.
    pub start: Instant,
    /// The CFO, in cycles per slot.
    pub frequency: f64,
    /// A constant phase rotation that is applied to the samples, in cycles.
    pub phase: f64,
    /// The fractional offset of the sample clock: the delay, in slots, that accumulates per slot.
    pub drift: f64,
    /// The gain that brings the samples' peak to about 1.
    pub scale: f32,
    pub dc: [Complex32; MAX_NR],
}

impl Tuning {
    /// The time of the frame's slot `slot`, including the delay that the clock offset has accumulated by slot
    /// `at`.
    pub fn time(&self, sps: usize, slot: f64, at: f64) -> Instant {
        self.start.plus((slot + self.drift * (at - ANCHOR)) * sps as f64)
    }
}

/// The slot in the middle of the segment that starts at the slot `first`.
pub fn middle(first: i64) -> f64 {
    first as f64 + (BINS / 2) as f64
}

/// Where a segment's values lie.
struct Segment {
    /// The values in one slot, the slots that have values, and the slots that do not count as silent.
    stride: usize,
    held: Range<usize>,
    live: Range<usize>,
    start: Instant,
    /// The address from which later input is prefetched.
    upcoming: usize,
}

pub struct Spectra {
    backend: Backend,
    pub sps: usize,
    pub nr: usize,
    pub aliases: usize,
    pub fft: Fft,
    combiner: AliasCombiner,
    /// The mixer's phasor for each slot of a segment, as floats and for the FFT. `tuned` is the CFO that they are for.
    mixer: Box<([Complex32; BINS], [Factor; HALF])>,
    tuned: f64,
    /// Extra phasors for each slot, which remove phase noise. They apply to the next segment only.
    pub correction: Option<[Complex32; BINS]>,
    /// A copy of eight of the segment's signals, for input that the FFT cannot read in place. It is large
    /// enough for any [`Value`].
    gathered: AlignedBuffer,
    floats: Vec<Complex32>,
    /// The latest segment's spectra, ordered by antenna, and then by alias with the negative frequencies last.
    pub fixed: Vec<FixedSpectrum>,
    /// A copy of `fixed` as floats, after [`Spectra::widen`].
    pub bins: Vec<Spectrum>,
}

impl Spectra {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize) -> Self {
        let (sps, aliases) = (waveform.sps(), waveform.main_lobe());
        Self {
            backend,
            sps,
            nr,
            aliases,
            fft: Fft::default(),
            combiner: AliasCombiner::new(backend, (sps, nr, aliases)),
            mixer: Box::new(([Complex32::ZERO; BINS], [Factor::default(); HALF])),
            tuned: f64::NAN,
            correction: None,
            floats: Vec::with_capacity(nr * sps * BINS),
            gathered: AlignedBuffer::zeros(BINS * SIGNALS),
            fixed: vec![Default::default(); nr * aliases],
            bins: vec![Default::default(); nr * aliases],
        }
    }

    /// The number of bins per antenna, over all its aliases.
    pub fn size(&self) -> usize {
        self.aliases * BINS
    }

    /// Sets `tuning.dc` from the mean of the samples in these slots, and `tuning.scale` from their peak.
    pub fn level(
        &mut self,
        window: &Window,
        tuning: &mut Tuning,
        slots: Range<usize>,
    ) -> Result<(), Starved> {
        let (first, count) =
            (tuning.start.sample() + (slots.start * self.sps) as i64, slots.len() * self.sps);
        let values = window.get(first, count)?.floats(self.backend, &mut self.floats);
        let (means, peak) = vectorized!(self.backend, _ => means_and_peak(values));
        tuning.dc = Default::default();
        for means in means.chunks_exact(self.nr) {
            tuning
                .dc
                .iter_mut()
                .zip(means)
                .for_each(|(dc, mean)| *dc += mean * (self.nr as f32 / RUN as f32));
        }
        tuning.scale = peak.max(1e-35).recip();
        Ok(())
    }

    /// The correlation coefficient of the samples in these slots with those `lag` slots later.
    pub fn repetition(
        &mut self,
        window: &Window,
        start: Instant,
        slots: Range<usize>,
        lag: usize,
    ) -> Result<f32, Starved> {
        let samples =
            window.get(start.sample() + (slots.start * self.sps) as i64, (slots.len() + lag) * self.sps)?;
        let values = samples.floats(self.backend, &mut self.floats);
        let (earlier, later) =
            (&values[..slots.len() * self.sps * self.nr], &values[lag * self.sps * self.nr..]);
        Ok(
            vectorized!(self.backend, simd => inner_product(simd, earlier, later).norm() / inner_product(simd, later, later).re),
        )
    }

    /// Transforms the segment that starts at the frame's slot `first`. Slots outside `live` count as silent.
    pub fn load(
        &mut self,
        window: &Window,
        tuning: &Tuning,
        first: i64,
        live: Range<i64>,
    ) -> Result<(), Starved> {
        let (sps, nr) = (self.sps, self.nr);
        // The live slots start and end on an even slot of the segment.
        let within = |slot: i64| (slot - first).clamp(0, BINS as i64) as usize;
        let (start, end) = (tuning.time(sps, first as f64, middle(first)), within(live.end) / 2 * 2);
        let live = within(live.start).next_multiple_of(2).min(end)..end;
        // The FFT reads a whole segment without a copy, and ignores the slots that are not live. The window may lack those.
        let is_in_place = sps * nr == SIGNALS && !window.is_released(start.sample());
        let (samples, held) = match is_in_place.then(|| window.get(start.sample(), BINS * sps)) {
            Some(Ok(samples)) => (samples, 0..BINS),
            _ => (window.get(start.sample() + (live.start * sps) as i64, live.len() * sps)?, live.clone()),
        };
        // The segment after the next is prefetched. At the end of a frame, that covers the next frame's training.
        let upcoming = window.upcoming(start.sample() + (2 * BINS * sps) as i64);
        let segment = Segment { stride: sps * nr, held, live, start, upcoming };
        match samples {
            Samples::Floats(values) => self.transform::<Complex32>(values, segment, tuning),
            Samples::Shorts(values) => self.transform::<Cs16>(values, segment, tuning),
        }
        Ok(())
    }

    /// Transforms one period of the first training.
    pub fn load_training(&mut self, window: &Window, tuning: &Tuning) -> Result<(), Starved> {
        let first = Training::FIRST.start as i64;
        self.load(window, tuning, first, first..first + BINS as i64)
    }

    /// Copies the latest segment's spectra to `bins`.
    pub fn widen(&mut self) {
        vectorized!(self.backend, simd => for (fixed, floats) in self.fixed.iter().zip(&mut self.bins) {
            fixed.write_floats(simd, floats);
        });
    }

    /// Transforms a constant input of 1, mixed at this CFO, with the carrier's phase at 0 at the segment's start.
    pub fn load_dc(&mut self, frequency: f64) {
        let tuning = Tuning { frequency, scale: 1.0, dc: [-Complex32::ONE; MAX_NR], ..Tuning::default() };
        let zeros = [Complex32::ZERO; 256 * MAX_NR];
        let segment =
            Segment { stride: 0, held: 0..BINS, live: 0..BINS, start: Instant::default(), upcoming: 0 };
        self.transform(&zeros, segment, &tuning);
    }

    /// Transforms one segment into `fixed`.
    fn transform<V: Value>(&mut self, values: &[V], segment: Segment, tuning: &Tuning) {
        let Segment { stride, held, live, start, upcoming } = segment;
        let (backend, sps, nr, (mixer, phasors)) = (self.backend, self.sps, self.nr, &mut *self.mixer);
        if std::mem::replace(&mut self.tuned, tuning.frequency) != tuning.frequency {
            ramp(-tuning.frequency, mixer);
            to_factors(backend, mixer, phasors);
            self.combiner.tune(tuning.frequency);
        }
        let (mut changed, mut phasors, live) = (None, &*phasors, live.start / 2..live.end / 2);
        if live.len() < HALF || self.correction.is_some() {
            let changed = changed.insert(*phasors);
            if let Some(corrections) = self.correction.take() {
                to_factors(backend, &std::array::from_fn(|slot| mixer[slot] * corrections[slot]), changed);
            }
            changed[..live.start].fill(Factor::default());
            changed[live.end..].fill(Factor::default());
            phasors = changed;
        }

        // The segment was cut at a whole sample. Apply the remaining fractional delay, and the carrier's phase
        // at the cut.
        let whole = start.offset.round();
        let alignment = Alignment {
            advance: ((start.offset - whole) / sps as f64) as f32,
            carrier: phasor(tuning.phase - tuning.frequency / sps as f64 * whole),
        };

        let is_usual = (sps, nr, self.aliases) == USUAL;
        if !is_usual {
            self.bins.fill(Default::default());
        }
        for first in (0..sps * nr).step_by(SIGNALS) {
            let mut antenna = first % nr;
            let dc = std::array::from_fn(|_| {
                let dc = tuning.dc[antenna];
                antenna = if antenna + 1 == nr { 0 } else { antenna + 1 };
                dc
            });
            let signals = SIGNALS.min(sps * nr - first);
            let pairs = match bytemuck::try_cast_slice(values).map(TryInto::try_into) {
                Ok(Ok(pairs)) if stride == SIGNALS => pairs,
                _ => gather(&values[first..], stride, signals, held.clone(), &mut self.gathered),
            };
            let input = Input {
                pairs,
                live: live.clone(),
                level: Level { dc, scale: tuning.scale },
                shares_gains: is_usual,
                phasors,
                upcoming: upcoming.wrapping_add(first / SIGNALS * size_of_val(pairs)),
            };
            let units = forward(backend, &mut self.fft, &input);
            if is_usual {
                return self.combiner.combine(&mut self.fft, &units, alignment, &mut self.fixed);
            }
            self.combiner.add(&mut self.fft, first, &units[..signals], alignment, &mut self.bins);
        }
        vectorized!(backend, simd => for (fixed, floats) in self.fixed.iter_mut().zip(&self.bins) {
            fixed.read_floats(simd, floats, FULL_RMS);
        });
    }
}

/// Converts the mixer's `phasors` for the FFT.
fn to_factors(backend: Backend, phasors: &[Complex32; BINS], factors: &mut [Factor; HALF]) {
    vectorized!(backend, _ => for (factor, [even, odd]) in factors.iter_mut().zip(phasors.as_chunks().0) {
        *factor = Factor::alternating(even * MIXER_GAIN, odd * MIXER_GAIN);
    });
}

/// Returns the mean of the values at each position modulo [`RUN`], and the largest magnitude of any real or
/// imaginary part.
#[inline(always)]
fn means_and_peak(values: &[Complex32]) -> ([Complex32; RUN], f32) {
    let parts: &[f32] = bytemuck::cast_slice(values);
    let (runs, mut sums) = (parts.as_chunks::<{ 2 * RUN }>().0, [0.0; 2 * RUN]);
    let share = (runs.len() as f32).recip();
    for run in runs {
        sums.iter_mut().zip(run).for_each(|(sum, part)| *sum += share * part);
    }
    (bytemuck::cast(sums), peak(parts))
}

/// Copies the first `signals` values of each slot into the slots `held` of `buffer`.
fn gather<'a, V: Value>(
    values: &[V],
    stride: usize,
    signals: usize,
    held: Range<usize>,
    buffer: &'a mut [Complex32],
) -> &'a [Pair<V>; HALF] {
    let pairs: &mut [Pair<V>; HALF] =
        bytemuck::cast_slice_mut(buffer).first_chunk_mut().expect("no value is larger than a complex float");
    let slots = &mut pairs.as_flattened_mut()[held];
    if stride == SIGNALS {
        slots.as_flattened_mut().copy_from_slice(values);
        return pairs;
    }
    for (index, slot) in slots.iter_mut().enumerate() {
        // A copy of a fixed length is far faster, and the values past `signals` are never used.
        match values[index * stride..].first_chunk() {
            Some(values) => *slot = *values,
            None => slot[..signals].copy_from_slice(&values[index * stride..][..signals]),
        }
    }
    pairs
}

/// Runs the forward FFT. It is not inlined, so that it is compiled only once per sample type.
#[inline(never)]
fn forward<V: Value>(backend: Backend, fft: &mut Fft, input: &Input<V>) -> [f32; SIGNALS] {
    vectorized!(backend, simd => fft.forward(simd, input))
}

#[cfg(test)]
mod tests;
