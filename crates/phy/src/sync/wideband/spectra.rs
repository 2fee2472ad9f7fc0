//! From samples to the spectrum of a segment, without DC, CFO or clock offset.
//!
//! Each sample phase of each antenna is a signal at the slot rate, and [`Fft`] transforms eight of those at once.
//! A sum over the phases then gives each alias.

use std::f64::consts::TAU;
use std::ops::Range;

use num_complex::{Complex32, Complex64};

use super::fft::{BINS, Fft, Input, OCTETS, Spectrum, Value, dft4};
use super::octet::{Octet, Row, WIDTH};
use crate::frame::wideband::Training;
use crate::modem::MAX_NR;
use crate::samples::{Cs16, Samples};
use crate::simd::{Backend, prefetch, vectorized};
use crate::sync::{Instant, Starved, Window};
use crate::waveform::Waveform;
use padsm_common::math::{narrow, phasor, ramp};

/// The slot in the middle of the first training. The responses hold the timing and the phase of that moment.
pub const ANCHOR: f64 = (Training::FIRST.start + BINS / 2) as f64;
/// The most aliases: those of a Hann pulse with the longest guard.
pub const MOST_ALIASES: usize = 8;

/// What brings a frame's samples to baseband.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    /// The frame's start on a path with the lag 0. The carrier's phase counts from its origin.
    pub start: Instant,
    /// The CFO, in cycles per slot.
    pub frequency: f64,
    /// The clock offset: the slots of delay that each slot adds.
    pub drift: f64,
    /// The factor that brings the samples near 1.
    pub scale: f32,
    pub dc: [Complex32; MAX_NR],
}

impl Tuning {
    /// The time of a slot of the frame, with the delay that the clock offset has built up by the slot `at`.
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
    /// The mixer's phasor for each slot, and the CFO and the scale that it was made for.
    mixer: Box<[Complex32; BINS]>,
    tuned: (f64, f32),
    /// Further factors on each slot of the next segment, which take out its phase noise.
    pub correction: Option<[Complex32; BINS]>,
    /// For each sample phase, what its delay after the first one does to the spectrum.
    phases: Vec<Shift>,
    floats: Vec<Complex32>,
    /// By antenna, and then by alias in an FFT's order.
    pub bins: Vec<Spectrum>,
}

/// A phase that is linear in frequency: the factors on the first eight bins, and the steps to the next eight bins and to
/// the next alias.
#[derive(Clone, Copy, Default)]
struct Shift {
    first: Row,
    per_octet: Complex32,
    per_alias: Complex32,
}

impl Shift {
    /// What moves a signal earlier by less than a slot.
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

    /// Both shifts, and a constant factor.
    fn times(&self, other: &Self, factor: Complex32) -> Self {
        let lane = |row: &Row, lane: usize| Complex32::new(row.re[lane], row.im[lane]);
        Self {
            first: Row::from_fn(|n| lane(&self.first, n) * lane(&other.first, n) * factor),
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
            phases: (0..sps).map(|phase| Shift::advance(-(phase as f32) / sps as f32)).collect(),
            floats: Vec::with_capacity(nr * sps * BINS),
            bins: vec![Default::default(); nr * aliases],
        }
    }

    /// The bins of one antenna.
    pub fn size(&self) -> usize {
        self.aliases * BINS
    }

    /// Sets the DC and the scale from the mean and the peak of these slots.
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
                // Magnitudes have the order of their bits, and an integer maximum vectorises.
                peaks[lane] = peaks[lane].max(run[lane].abs().to_bits());
            }
        });
        tuning.dc = Default::default();
        for sums in bytemuck::cast_slice::<_, Complex32>(&sums).chunks_exact(self.nr) {
            tuning.dc.iter_mut().zip(sums).for_each(|(dc, sum)| *dc += sum);
        }
        tuning.scale = f32::from_bits(peaks.into_iter().max().unwrap_or(0)).max(1e-35).recip();
        Ok(())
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
        // The FFT reads whole octets, which may reach past the last slot.
        let overhang = ((sps * nr).next_multiple_of(WIDTH) - sps * nr).div_ceil(nr);
        let samples = window.get(start.sample() + (live.start * sps) as i64, live.len() * sps + overhang)?;
        let upcoming = window.upcoming(start.sample() + (live.end * sps) as i64);
        let upcoming = upcoming..upcoming.wrapping_add(samples.bytes().len());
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

    /// Transforms a DC of 1 at this CFO, in a segment at whose start the carrier's phase is 0.
    pub fn load_dc(&mut self, frequency: f64) {
        let tuning = Tuning { frequency, scale: 1.0, dc: [-Complex32::ONE; MAX_NR], ..Tuning::default() };
        let zeros = [Complex32::ZERO; 256 * MAX_NR];
        self.transform(&zeros, 0, 0..BINS, &tuning, Instant::default(), 0..0);
    }

    /// `values` starts at the slot `live.start`, and has `stride` values for each slot. The addresses `upcoming` are prefetched.
    fn transform<V: Value>(
        &mut self,
        values: &[V],
        stride: usize,
        live: Range<usize>,
        tuning: &Tuning,
        start: Instant,
        upcoming: Range<usize>,
    ) {
        let (backend, sps, nr) = (self.backend, self.sps, self.nr);
        if std::mem::replace(&mut self.tuned, (tuning.frequency, tuning.scale)) != self.tuned {
            ramp(-tuning.frequency, &mut self.mixer[..]);
            self.mixer.iter_mut().for_each(|phasor| *phasor *= tuning.scale);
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

        // Every sample phase is moved by the fraction of a sample, and gets the carrier's phase at its own time.
        let (whole, turns) = (start.offset.round(), -tuning.frequency / sps as f64);
        let (fraction, step) =
            (Shift::advance(((start.offset - whole) / sps as f64) as f32), Complex64::cis(TAU * turns));
        let mut carrier =
            Complex64::from_polar(f64::from(V::UNIT) / sps as f64, TAU * (turns * whole).fract());
        let mut shifts = self.phases.iter().map(|phase| {
            let shift = phase.times(&fraction, narrow(carrier));
            carrier *= step;
            shift
        });
        let mut shift = Shift::default();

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
            let (fft, bins) = (&mut self.fft, &mut self.bins[..]);
            forward(
                backend,
                fft,
                &Input { values: &values[first..], stride, live: live.clone(), offsets, factors },
            );
            if is_usual {
                return combine_usual(
                    backend,
                    fft,
                    std::array::from_fn(|_| shifts.next().unwrap_or(shift)),
                    bins,
                    upcoming,
                );
            }
            let mut lanes = [(0, shift); WIDTH];
            let lanes = &mut lanes[..WIDTH.min(sps * nr - first)];
            for (lane, antenna) in lanes.iter_mut().zip((0..nr).cycle().skip(first % nr)) {
                if antenna == 0 {
                    shift = shifts.next().unwrap_or(shift);
                }
                *lane = (antenna, shift);
            }
            add_to_aliases(backend, fft, lanes, self.aliases, bins);
        }
    }
}

/// Runs the forward FFT. It is compiled once for each kind of value.
#[inline(never)]
pub fn forward<V: Value>(backend: Backend, fft: &mut Fft, input: &Input<V>) {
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
            let ramp = Octet::load(simd, &ramps[lane].0);
            ramp.times_scalar(ramps[lane].1).store(&mut ramps[lane].0);
            let (value, factors) = (values[lane].times(ramp), &factors[lane][group / (OCTETS / 2)]);
            for alias in 0..aliases {
                let bins = &mut bins[lanes[lane].0 * aliases + alias];
                Octet::load_planes(simd, bins, group).plus(value.times_scalar(factors[alias])).store_planes(bins, group);
            }
        }
    });
}

/// Like [`add_to_aliases`] for four samples per slot, two antennas and three aliases, where the sums over the phases
/// are a radix-4 butterfly.
fn combine_usual(
    backend: Backend,
    fft: &Fft,
    shifts: [Shift; 4],
    bins: &mut [Spectrum],
    mut upcoming: Range<usize>,
) {
    let up = shifts[0].per_alias;
    let (down, twice_down) = (up.conj(), (up * up).conj());
    let mut ramps = shifts.map(|shift| (shift.first, shift.per_octet));
    let bins = &mut bins[..6];
    vectorized!(backend, simd => for group in 0..OCTETS {
        if !upcoming.is_empty() {
            prefetch(&mut upcoming.start);
        }
        let values = fft.bins(simd, group);
        macro_rules! antenna {
            ($antenna:literal) => {{
                let [direct, plus_one, minus_two, minus_one] = dft4([
                    values[$antenna].times(Octet::load(simd, &ramps[0].0)),
                    values[$antenna + 2].times(Octet::load(simd, &ramps[1].0)),
                    values[$antenna + 4].times(Octet::load(simd, &ramps[2].0)),
                    values[$antenna + 6].times(Octet::load(simd, &ramps[3].0)),
                ]);
                let outer = if group < OCTETS / 2 { plus_one.times_scalar(up) } else { minus_two.times_scalar(twice_down) };
                direct.store_planes(&mut bins[3 * $antenna], group);
                outer.store_planes(&mut bins[3 * $antenna + 1], group);
                minus_one.times_scalar(down).store_planes(&mut bins[3 * $antenna + 2], group);
            }};
        }
        antenna!(0);
        antenna!(1);
        for (ramp, step) in &mut ramps {
            Octet::load(simd, ramp).times_scalar(*step).store(ramp);
        }
    });
}
