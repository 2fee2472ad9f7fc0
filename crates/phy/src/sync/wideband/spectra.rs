//! From samples to the spectrum of a segment of a frame, without DC, carrier offset or clock offset.

use std::ops::Range;

use fearless_simd::Simd;
use num_complex::Complex32;
use rustfft::FftDirection;

use super::mixer::{Mixer, RUN};
use super::transform::{Buffer, Transform};
use crate::frame::wideband::Training;
use crate::modem::MAX_NR;
use crate::samples::Samples;
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, prefetch, vectorized};
use crate::sync::{Instant, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{phasor, ramp};

/// The slots in a segment, and so the bins in one alias of its spectrum.
pub const BINS: usize = Training::FIRST.period();
/// The planes that hold them.
pub const PLANES: usize = BINS / PLANE;
/// The slot in the middle of the first training. The responses hold the timing and the phase of that moment.
pub const ANCHOR: f64 = (Training::FIRST.start + BINS / 2) as f64;

/// What brings a frame's samples to baseband.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    /// The frame's start, at the middle of its delays. The carrier's phase counts from its origin.
    pub start: Instant,
    /// The carrier offset, in cycles per slot.
    pub frequency: f64,
    /// The slots of delay that the clock offset adds in each slot.
    pub drift: f64,
    /// The factor that brings the samples near 1.
    pub scale: f32,
    pub dc: [Complex32; MAX_NR],
}

impl Tuning {
    /// The time of a slot of the frame, with the clock's drift as it is at the slot `at`.
    pub fn time(&self, sps: usize, slot: f64, at: f64) -> Instant {
        self.start.plus((slot + self.drift * (at - ANCHOR)) * sps as f64)
    }
}

pub struct Spectra {
    backend: Backend,
    pub sps: usize,
    pub nr: usize,
    pub aliases: usize,
    transform: Transform,
    mixer: Mixer,
    floats: Vec<Complex32>,
    /// One antenna's samples, with room for the mixer to overhang, and their whole spectrum.
    row: Buffer,
    spectrum: Buffer,
    /// For each antenna, [`BINS`] for each alias, in an FFT's order.
    pub bins: Vec<[Plane; 2]>,
}

impl Spectra {
    pub fn new(backend: Backend, waveform: Waveform, nr: usize) -> Self {
        let (sps, aliases) = (waveform.sps(), waveform.main_lobe());
        Self {
            backend,
            sps,
            nr,
            aliases,
            transform: Transform::new(sps * BINS, FftDirection::Forward),
            mixer: Mixer::new(backend, sps * BINS),
            floats: Vec::with_capacity(nr * sps * BINS),
            row: Buffer::new(sps * BINS + RUN),
            spectrum: Buffer::new(sps * BINS),
            bins: vec![Default::default(); nr * aliases * PLANES],
        }
    }

    /// The bins of one antenna.
    pub fn size(&self) -> usize {
        self.aliases * BINS
    }

    /// Sets the DC and the scale from these slots.
    pub fn level(
        &mut self,
        window: &Window,
        tuning: &mut Tuning,
        slots: Range<usize>,
    ) -> Result<(), Starved> {
        /// A whole number of samples at any number of antennas, in real values.
        const RUN: usize = 48;
        let (first, count) =
            (tuning.start.sample() + (slots.start * self.sps) as i64, slots.len() * self.sps);
        let parts: &[f32] =
            bytemuck::cast_slice(window.get(first, count)?.floats(self.backend, &mut self.floats));
        let (runs, mut sums, mut peaks) = (parts.as_chunks::<RUN>().0, [0.0; RUN], [0; RUN]);
        let share = (2 * self.nr) as f32 / (runs.len() * RUN) as f32;
        vectorized!(self.backend, _ => for run in runs {
            for lane in 0..RUN {
                sums[lane] += run[lane] * share;
                // The order of magnitudes is that of their bits, and an integer maximum vectorises.
                peaks[lane] = peaks[lane].max(run[lane].abs().to_bits());
            }
        });
        tuning.dc = Default::default();
        for (index, &sum) in bytemuck::cast_slice::<_, Complex32>(&sums).iter().enumerate() {
            tuning.dc[index % self.nr] += sum;
        }
        tuning.scale = f32::from_bits(peaks.into_iter().max().unwrap_or(0)).max(1e-35).recip();
        Ok(())
    }

    /// Transforms the segment that starts at the frame's slot `first`. Outside the slots `live` it takes silence.
    pub fn load(
        &mut self,
        window: &Window,
        tuning: &Tuning,
        first: i64,
        live: Range<i64>,
    ) -> Result<(), Starved> {
        let (sps, nr) = (self.sps, self.nr);
        let within = |slot: i64| (slot - first).clamp(0, BINS as i64) as usize * sps;
        let (start, live) =
            (tuning.time(sps, first as f64, middle(first)), within(live.start)..within(live.end));
        let samples = window.get(start.sample() + live.start as i64, live.len())?;
        let shift = self.tune(tuning, start, live.start);
        // As many bytes as this segment has are prefetched, a share with each antenna.
        let (upcoming, share) =
            (window.upcoming(start.sample() + live.end as i64), samples.bytes().len() / nr);
        let address = |antenna: usize| upcoming.wrapping_add(antenna * share);
        for (antenna, &dc) in tuning.dc[..nr].iter().enumerate() {
            self.mixer.run(samples, nr, antenna, dc, &mut self.row[live.start..]);
            self.row[..live.start].fill(Complex32::ZERO);
            self.row[live.end..].fill(Complex32::ZERO);
            self.transform(antenna, &shift, address(antenna)..address(antenna + 1));
        }
        Ok(())
    }

    /// Fills the first antenna's bins with what a DC of `1 / scale` gives in the segment from the slot `first`.
    pub fn load_dc(&mut self, tuning: &Tuning, first: i64) {
        let shift = self.tune(tuning, tuning.time(self.sps, first as f64, middle(first)), 0);
        self.spectrum.fill(tuning.scale.recip().into());
        self.mixer.run(Samples::Floats(&self.spectrum), 1, 0, Complex32::ZERO, &mut self.row);
        self.transform(0, &shift, 0..0);
    }

    /// Sets the mixer for a segment that begins at `start` with `silent` samples, and gives what is left to do.
    fn tune(&mut self, tuning: &Tuning, start: Instant, silent: usize) -> Shift {
        let (whole, sps) = (start.offset.round(), self.sps as f64);
        let (turns, step) = (-tuning.frequency / sps, (start.offset - whole) / (sps * BINS as f64));
        self.mixer.tune(turns, tuning.scale);
        let mut within = [Complex32::ZERO; PLANE];
        ramp(step, &mut within);
        let first = phasor(turns * (whole + silent as f64)) / sps as f32;
        Shift {
            first: [first, first * phasor(-step * self.size() as f64)],
            step: phasor(step * PLANE as f64),
            within: [Plane(within.map(|phasor| phasor.re)), Plane(within.map(|phasor| phasor.im))],
        }
    }

    /// Takes the row to an antenna's bins, and prefetches the addresses `upcoming`.
    fn transform(&mut self, antenna: usize, shift: &Shift, upcoming: Range<usize>) {
        self.transform.run(&mut self.row[..self.sps * BINS], &mut self.spectrum);
        let bins = &mut self.bins[antenna * self.aliases * PLANES..][..self.aliases * PLANES];
        vectorized!(self.backend, simd => keep_band(simd, *shift, &self.spectrum, bins, upcoming));
    }
}

/// The slot in the middle of the segment that starts at the slot `first`.
pub fn middle(first: i64) -> f64 {
    first as f64 + (BINS / 2) as f64
}

/// The phasors on a segment's bins that move it by a fraction of a sample, and give it the carrier's phase.
#[derive(Clone, Copy)]
struct Shift {
    /// That of bin 0, as a positive frequency and as a negative one.
    first: [Complex32; 2],
    /// The factors from one plane to the next, and from a plane's first bin to its others.
    step: Complex32,
    within: [Plane; 2],
}

/// Fills `bins` with those of `spectrum` that lie around the carrier, times the shift. A part of
/// `upcoming` is prefetched before each plane.
#[inline(always)]
fn keep_band<S: Simd>(
    simd: S,
    shift: Shift,
    spectrum: &[Complex32],
    bins: &mut [[Plane; 2]],
    mut upcoming: Range<usize>,
) {
    let (planes, mut factors) = (bins.len(), shift.first);
    let sides =
        [spectrum, &spectrum[spectrum.len() - planes * PLANE..]].map(|side| side.as_chunks::<PLANE>().0);
    for (plane, bins) in bins.iter_mut().enumerate() {
        if !upcoming.is_empty() {
            prefetch(&mut upcoming.start);
        }
        // The negative frequencies may begin in the middle of a plane.
        for half in 0..2 {
            let (source, factor) = if 2 * plane + half < planes {
                (&sides[0][plane], factors[0])
            } else {
                (&sides[1][plane], factors[1])
            };
            for at in groups(simd, PLANE / 2).map(|at| half * PLANE / 2 + at) {
                let phasors = Lanes::splat(simd, factor).times(Lanes::load(simd, &shift.within, at));
                Lanes::gather(simd, &source[at..]).times(phasors).store(bins, at);
            }
        }
        factors = [factors[0] * shift.step, factors[1] * shift.step];
    }
}
