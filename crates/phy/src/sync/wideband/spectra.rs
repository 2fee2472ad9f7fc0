//! From samples to the spectrum of a segment, without DC, CFO or clock offset.
//!
//! Each sample phase of each antenna is a signal at the slot rate, and [`Fft`] transforms eight of those at once.
//! A sum over the phases then gives each alias.

use std::f64::consts::TAU;
use std::ops::Range;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::fft::{BINS, Fft, Input, OCTETS, Spectrum, Value, dft4};
use super::octet::{Octet, Row, WIDTH};
use crate::frame::wideband::{PREAMBLE_SLOTS, Training};
use crate::modem::MAX_NR;
use crate::samples::{Cs16, Samples};
use crate::simd::{Backend, inner_product, vectorized};
use crate::sync::{Instant, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp};

/// The slot in the middle of the first training. The responses contain the timing and the carrier phase at this
/// slot, so drift is counted from here.
pub const ANCHOR: f64 = (Training::FIRST.start + BINS / 2) as f64;
/// The largest number of aliases, which a Hann pulse with the longest guard has.
pub const MOST_ALIASES: usize = 8;
/// The smallest number of values that is a multiple of both an octet and every possible number of antennas.
const RUN: usize = 3 * WIDTH;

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

pub struct Spectra {
    backend: Backend,
    pub sps: usize,
    pub nr: usize,
    pub aliases: usize,
    pub fft: Fft,
    /// The mixer's phasor for each slot of a segment. `tuned` has the CFO and the scale that it was computed
    /// for.
    mixer: Box<[Complex32; BINS]>,
    tuned: (f64, f32),
    /// Extra phasors for each slot, which remove phase noise. They apply to the next segment only.
    pub correction: Option<[Complex32; BINS]>,
    /// For each sample phase, the two effects of its delay after the slot's first sample: a linear phase over
    /// frequency, and a rotation of the carrier.
    phases: Vec<(Shift, Complex32)>,
    /// A copy of eight of the segment's signals, for input that the FFT cannot read in place. It is large
    /// enough for any [`Value`].
    gathered: Box<[Row; BINS]>,
    floats: Vec<Complex32>,
    /// The latest segment's spectra, ordered by antenna, and then by alias with the negative frequencies last.
    pub bins: Vec<Spectrum>,
}

/// A time shift, expressed as a linear phase over frequency: the phasors of the first eight bins, the phasor
/// that advances them by eight bins, and the phasor that advances them by one alias.
#[derive(Clone, Copy, Default)]
struct Shift {
    first: Row,
    per_octet: Complex32,
    per_alias: Complex32,
}

impl Shift {
    /// The shift that moves a signal earlier by `slots`, which is less than one slot.
    #[inline(always)]
    fn advance(slots: f32) -> Self {
        // The angles are small enough for a short Taylor series.
        let cis = |bins: usize| {
            let x = slots * (TAU / BINS as f64) as f32 * bins as f32;
            Complex32::new(
                1.0 - x * x * (0.5 - x * x / 24.0),
                x * (1.0 - x * x * (1.0 / 6.0 - x * x / 120.0)),
            )
        };
        Self { first: Row::from_fn(cis), per_octet: cis(WIDTH), per_alias: phasor(slots.into()) }
    }

    /// The product of two shifts and a constant `factor`.
    #[inline(always)]
    fn times<S: Simd>(&self, simd: S, other: &Self, factor: Complex32) -> Self {
        let mut first = Row::default();
        Octet::read(simd, &self.first)
            .times(Octet::read(simd, &other.first))
            .times_scalar(factor)
            .write(&mut first);
        Self {
            first,
            per_octet: self.per_octet * other.per_octet,
            per_alias: self.per_alias * other.per_alias,
        }
    }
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
            mixer: Box::new([Complex32::ZERO; BINS]),
            tuned: (0.0, 0.0),
            correction: None,
            phases: (0..sps)
                .map(|phase| (Shift::advance(-(phase as f32) / sps as f32), Complex32::ONE))
                .collect(),
            floats: Vec::with_capacity(nr * sps * PREAMBLE_SLOTS),
            gathered: Box::new([Row::default(); BINS]),
            bins: vec![Default::default(); nr * aliases],
        }
    }

    /// The number of bins per antenna, over all its aliases.
    pub fn size(&self) -> usize {
        self.aliases * BINS
    }

    /// Sets `tuning.dc` from the mean of the samples in these slots, and `tuning.scale` from their peak.
    pub fn level(&self, window: &Window, tuning: &mut Tuning, slots: Range<usize>) -> Result<(), Starved> {
        let (first, count) =
            (tuning.start.sample() + (slots.start * self.sps) as i64, slots.len() * self.sps);
        let (means, peak) = match window.get(first, count)? {
            Samples::Floats(values) => vectorized!(self.backend, simd => means_and_peak(simd, values)),
            Samples::Shorts(values) => vectorized!(self.backend, simd => means_and_peak(simd, values)),
        };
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
        let within = |slot: i64| (slot - first).clamp(0, BINS as i64) as usize;
        let (start, live) =
            (tuning.time(sps, first as f64, middle(first)), within(live.start)..within(live.end));
        let samples = window.get(start.sample() + (live.start * sps) as i64, live.len() * sps)?;
        // The segment after the next is prefetched. At the end of a frame, that covers the next frame's training.
        let upcoming = window.upcoming(start.sample() + (2 * BINS * sps) as i64);
        match samples {
            Samples::Floats(values) => {
                self.transform::<Complex32>(values, sps * nr, live, tuning, start, upcoming)
            }
            Samples::Shorts(values) => {
                self.transform::<Cs16>(values, sps * nr, live, tuning, start, upcoming)
            }
        }
        Ok(())
    }

    /// Transforms a constant input of 1, mixed at this CFO, with the carrier's phase at 0 at the segment's start.
    pub fn load_dc(&mut self, frequency: f64) {
        let tuning = Tuning { frequency, scale: 1.0, dc: [-Complex32::ONE; MAX_NR], ..Tuning::default() };
        let zeros = [Complex32::ZERO; 256 * MAX_NR];
        self.transform(&zeros, 0, 0..BINS, &tuning, Instant::default(), 0);
    }

    /// Transforms one segment into `bins`. `values` starts at slot `live.start`, and has `stride` values per
    /// slot. Later input is prefetched from the address `upcoming`.
    fn transform<V: Value>(
        &mut self,
        values: &[V],
        stride: usize,
        live: Range<usize>,
        tuning: &Tuning,
        start: Instant,
        upcoming: usize,
    ) {
        let (backend, sps, nr) = (self.backend, self.sps, self.nr);
        if std::mem::replace(&mut self.tuned, (tuning.frequency, tuning.scale)) != self.tuned {
            ramp(-tuning.frequency, &mut self.mixer[..]);
            self.mixer.iter_mut().for_each(|phasor| *phasor *= tuning.scale);
            for (phase, (_, carrier)) in self.phases.iter_mut().enumerate() {
                *carrier = phasor(-tuning.frequency * phase as f64 / sps as f64);
            }
        }
        let mut masked;
        let mut factors = &*self.mixer;
        if live.len() < BINS || self.correction.is_some() {
            masked = [Complex32::ZERO; BINS];
            masked[live.clone()].copy_from_slice(&self.mixer[live.clone()]);
            for (factor, correction) in masked.iter_mut().zip(self.correction.take().into_iter().flatten()) {
                *factor *= correction;
            }
            factors = &masked;
        }

        // The segment was cut at a whole sample. Apply the remaining fractional delay, and the carrier's phase
        // at the cut.
        let whole = start.offset.round();
        let fraction =
            vectorized!(backend, _ => Shift::advance(((start.offset - whole) / sps as f64) as f32));
        let carrier = phasor(tuning.phase - tuning.frequency / sps as f64 * whole) * (V::UNIT / sps as f32);

        let is_usual = (sps, nr, self.aliases) == (4, 2, 3);
        if !is_usual {
            self.bins.fill(Default::default());
        }
        for first in (0..sps * nr).step_by(WIDTH) {
            let mut antenna = first % nr;
            let offsets = Row::from_fn(|_| {
                let dc = tuning.dc[antenna] / V::UNIT;
                antenna = if antenna + 1 == nr { 0 } else { antenna + 1 };
                dc
            });
            let lanes = WIDTH.min(sps * nr - first);
            let slots = match values.as_chunks().0.try_into() {
                Ok(slots) if stride == WIDTH => slots,
                _ => gather(&values[first..], stride, lanes, live.clone(), &mut self.gathered),
            };
            let upcoming = upcoming.wrapping_add(first / WIDTH * size_of_val(slots));
            forward(backend, &mut self.fft, &Input { slots, offsets, factors, upcoming });
            let (fft, bins, phases) = (&self.fft, &mut self.bins[..], &self.phases[..]);
            if is_usual {
                return vectorized!(backend, simd => {
                    let mut shifts = [fraction; 4];
                    for (shift, (delay, turn)) in shifts.iter_mut().zip(phases) {
                        *shift = delay.times(simd, &fraction, carrier * turn);
                    }
                    combine_usual(simd, fft, &shifts, bins)
                });
            }
            let mut shifts = [(0, fraction); WIDTH];
            vectorized!(backend, simd => for (signal, shift) in (first..).zip(&mut shifts[..lanes]) {
                let (delay, turn) = &phases[signal / nr];
                *shift = (signal % nr, delay.times(simd, &fraction, carrier * turn));
            });
            add_to_aliases(backend, fft, &shifts[..lanes], self.aliases, bins);
        }
    }
}

/// Returns the mean of the values at each position modulo [`RUN`], and the largest magnitude of any real or
/// imaginary part.
#[inline(always)]
fn means_and_peak<S: Simd, V: Value>(simd: S, values: &[V]) -> ([Complex32; RUN], f32) {
    let (runs, zero) =
        (values.as_chunks::<WIDTH>().0.as_chunks::<{ RUN / WIDTH }>().0, Octet::splat(simd, Complex32::ZERO));
    let (share, mut sums, mut peaks) = (V::UNIT / runs.len() as f32, [zero; RUN / WIDTH], zero.re);
    for run in runs {
        for (sum, values) in sums.iter_mut().zip(run) {
            let octet = V::octet(simd, values);
            (*sum, peaks) = (sum.add_scaled(share, octet), peaks.max(octet.re.abs().max(octet.im.abs())));
        }
    }
    let mean = |n: usize| Complex32::new(sums[n / WIDTH].re[n % WIDTH], sums[n / WIDTH].im[n % WIDTH]);
    (std::array::from_fn(mean), peaks.reduce_max() * V::UNIT)
}

/// Copies the first `lanes` values of each slot into the slots `live` of `buffer`, and zeroes the other slots.
fn gather<'a, V: Value>(
    values: &[V],
    stride: usize,
    lanes: usize,
    live: Range<usize>,
    buffer: &'a mut [Row; BINS],
) -> &'a [[V; WIDTH]; BINS] {
    let slots: &mut [[V; WIDTH]; BINS] =
        bytemuck::cast_slice_mut(buffer).first_chunk_mut().expect("no value is larger than a complex float");
    slots.fill([V::zeroed(); WIDTH]);
    if stride == WIDTH {
        slots[live].as_flattened_mut().copy_from_slice(values);
        return slots;
    }
    for (index, slot) in slots[live].iter_mut().enumerate() {
        // A copy of a fixed length is far faster, and the lanes past `lanes` are never used.
        match values[index * stride..].first_chunk() {
            Some(octet) => *slot = *octet,
            None => slot[..lanes].copy_from_slice(&values[index * stride..][..lanes]),
        }
    }
    slots
}

/// Runs the forward FFT. It is not inlined, so that it is compiled only once per sample type.
#[inline(never)]
fn forward<V: Value>(backend: Backend, fft: &mut Fft, input: &Input<V>) {
    vectorized!(backend, simd => fft.forward(simd, input));
}

/// Adds each lane of the FFT's result to every alias of that lane's antenna.
fn add_to_aliases(
    backend: Backend,
    fft: &Fft,
    lanes: &[(usize, Shift)],
    aliases: usize,
    bins: &mut [Spectrum],
) {
    let mut ramps = [(Row::default(), Complex32::ZERO); WIDTH];
    // For each lane, and for the lower and the upper half of the bins: the factor for each alias.
    let mut factors = [[[Complex32::ZERO; MOST_ALIASES]; 2]; WIDTH];
    for (((_, shift), ramp), factors) in lanes.iter().zip(&mut ramps).zip(&mut factors) {
        *ramp = (shift.first, shift.per_octet);
        let (mut positive, wrap) = (Complex32::ONE, shift.per_alias.conj().powu(aliases as u32));
        for alias in 0..aliases {
            for (half, factors) in factors.iter_mut().enumerate() {
                factors[alias] = if 2 * alias + half < aliases { positive } else { positive * wrap };
            }
            positive *= shift.per_alias;
        }
    }
    vectorized!(backend, simd => for group in 0..OCTETS {
        let values = fft.bins(simd, group);
        for lane in 0..lanes.len() {
            let ramp = Octet::read(simd, &ramps[lane].0);
            ramp.times_scalar(ramps[lane].1).write(&mut ramps[lane].0);
            let (value, factors) = (values[lane].times(ramp), &factors[lane][group / (OCTETS / 2)]);
            for alias in 0..aliases {
                let bins = &mut bins[lanes[lane].0 * aliases + alias];
                Octet::load_planes(simd, bins, group).add(value.times_scalar(factors[alias])).store_planes(bins, group);
            }
        }
    });
}

/// Like [`add_to_aliases`] for four samples per slot, two antennas and three aliases, where the sums over the phases
/// are a radix-4 butterfly.
#[inline(always)]
fn combine_usual<S: Simd>(simd: S, fft: &Fft, shifts: &[Shift; 4], bins: &mut [Spectrum]) {
    let up = shifts[0].per_alias;
    let (down, twice_down) = (up.conj(), (up * up).conj());
    let (mut ramps, mut steps) = ([Row::default(); 4], [Complex32::ZERO; 4]);
    for phase in 0..4 {
        (ramps[phase], steps[phase]) = (shifts[phase].first, shifts[phase].per_octet);
    }
    let bins = &mut bins[..6];
    // Alias 0 and alias −1 are always stored. The third is alias +1 in the lower half of the bins, and alias −2
    // in the upper half.
    macro_rules! half {
        ($groups:expr, $outer:literal, $factor:expr) => {
            for group in $groups {
                let values = fft.bins(simd, group);
                half!(values, group, 0, $outer, $factor);
                half!(values, group, 1, $outer, $factor);
                for (ramp, step) in ramps.iter_mut().zip(&steps) {
                    Octet::read(simd, ramp).times_scalar(*step).write(ramp);
                }
                // The ramps stay in memory, because there are no registers left for them.
                std::hint::black_box((&mut ramps, &mut steps));
            }
        };
        ($values:ident, $group:ident, $antenna:literal, $outer:literal, $factor:expr) => {{
            let aliases = dft4([
                $values[$antenna].times(Octet::read(simd, &ramps[0])),
                $values[$antenna + 2].times(Octet::read(simd, &ramps[1])),
                $values[$antenna + 4].times(Octet::read(simd, &ramps[2])),
                $values[$antenna + 6].times(Octet::read(simd, &ramps[3])),
            ]);
            aliases[0].store_planes(&mut bins[3 * $antenna], $group);
            aliases[$outer].times_scalar($factor).store_planes(&mut bins[3 * $antenna + 1], $group);
            aliases[3].times_scalar(down).store_planes(&mut bins[3 * $antenna + 2], $group);
        }};
    }
    half!(0..OCTETS / 2, 1, up);
    half!(OCTETS / 2..OCTETS, 2, twice_down);
}
