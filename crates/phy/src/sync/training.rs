//! Estimates from the known symbols at the start of a frame: gain, DC, noise, frequency, timing.
//!
//! The gain is fitted afresh in each short run of slots, so phase noise shows up as a change of
//! gain and not as noise or DC.

use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::combining::{AntennaFit, Combining};
use crate::frame::{HEADER_SLOTS, Header, PREAMBLE, PREAMBLE_SLOTS, TRAINING_SLOTS};
use crate::modem::{Batch, MAX_NR};
use crate::simd::{Backend, Lanes, groups, load, vectorized};
use padsm_common::math::{ramp, wrap};

/// Number of slots at the start of a frame that are left out of the fit, because the preceding signal may
/// ring into them.
pub const SKIPPED: usize = 5;
/// Length in slots of a *run*: a group of slots for which the fit assumes one constant complex gain.
pub const RUN: usize = 15;
/// Number of slots that are filtered: the preamble and header after `SKIPPED`, rounded up to whole runs.
pub const FILTERED: usize = (TRAINING_SLOTS - SKIPPED).next_multiple_of(RUN);
/// Number of known slots in the fit once the header is decoded. Even the shortest header, of air format 1,
/// provides this many.
pub const ALL: usize = 11 * RUN;
/// The slots in a fit of the preamble alone.
pub const PREAMBLE_PART: usize = PREAMBLE_SLOTS - SKIPPED;
const RUNS: usize = FILTERED / RUN;
const PREAMBLE_RUNS: usize = PREAMBLE_PART / RUN;
const _: () = assert!(PREAMBLE_PART.is_multiple_of(RUN));

/// Storage width of a run of slots, padded with one zero to fill whole SIMD vectors.
const WIDTH: usize = RUN + 1;
/// A mask that is 1 for each slot of a run and 0 for its padding.
const USED: [f32; WIDTH] = {
    let mut used = [1.0; WIDTH];
    used[RUN] = 0.0;
    used
};
/// The real and the imaginary parts of a run.
type Run = [[f32; WIDTH]; 2];
const SILENT: Run = [[0.0; WIDTH]; 2];

/// The matched filter's outputs for the preamble and header, before the CFO is removed.
#[repr(C, align(64))]
pub struct Training {
    values: [[Run; RUNS]; MAX_NR],
    slopes: [[Run; RUNS]; MAX_NR],
    symbols: [[f32; WIDTH]; RUNS],
    /// The CFO phasor of each slot, computed for `frequency`.
    carrier: [Run; RUNS],
    frequency: f64,
    /// Number of filtered slots up to the end of the header, whose symbols are known.
    known: usize,
    /// The timing error detector's gain. See [`MatchedFilter::curvature`](super::MatchedFilter::curvature).
    pub curvature: f32,
    backend: Backend,
    nr: usize,
}

/// A least-squares fit of `value = gain[run]·symbol·carrier + dc` on each antenna.
pub struct Fit {
    /// The refined CFO estimate, in cycles per slot.
    pub frequency: f64,
    pub dc: [Complex32; MAX_NR],
    pub combining: Combining,
    /// The signal power and the noise power of one slot, as weighted sums over the antennas.
    pub signal: f32,
    pub noise: f32,
    /// The best antenna's SNR.
    pub best_snr: f32,
    /// The timing error in slots, positive if the signal is later than assumed.
    pub delay: f32,
    /// A rough estimate of the CFO error in whole symbol rates. Such an alias passes the filter with a phase
    /// that depends on the timing, so it shows as the quadrature part of the output's time derivative.
    pub alias: f32,
    gains: [[Complex32; RUNS]; MAX_NR],
}

/// The last slots of a preamble and header, with their symbols. DC and the CFO are removed, and the antennas are weighted.
pub struct KnownSlots {
    /// Each slot's value at each antenna. Entries beyond the number of antennas are zero.
    pub values: [[Complex32; MAX_NR]; ALL],
    pub symbols: [f32; ALL],
    /// The carrier offset that was taken out, in cycles per slot.
    pub frequency: f64,
}

impl Training {
    pub fn new(backend: Backend, nr: usize) -> Self {
        let (zeros, carrier) = ([[SILENT; RUNS]; MAX_NR], [SILENT; RUNS]);
        let mut symbols = [[0.0; WIDTH]; RUNS];
        spread(&PREAMBLE[SKIPPED..], &mut symbols);
        Self {
            values: zeros,
            slopes: zeros,
            symbols,
            carrier,
            frequency: 0.0,
            known: ALL,
            curvature: 1.0,
            backend,
            nr,
        }
    }

    /// Stores `count` filter outputs and their time derivatives from `batch`, starting at slot `first`. They
    /// must be whole runs.
    pub fn put(&mut self, first: usize, count: usize, batch: &Batch) {
        vectorized!(self.backend, simd => {
            for (output, series) in [(0, &mut self.values), (1, &mut self.slopes)] {
                for (runs, planes) in series.iter_mut().zip(batch.slot(output)) {
                    for (index, run) in runs[first / RUN..][..count / RUN].iter_mut().enumerate() {
                        for at in groups(simd, WIDTH) {
                            let values = Lanes::load(simd, planes, index * RUN + at);
                            values.scaled(load(simd, &USED, at)).store(run, at);
                        }
                    }
                }
            }
        });
    }

    /// Adds the decoded header's symbols to the known symbols that fits can use.
    pub fn learn(&mut self, header: &Header) {
        spread(&header.symbols(), &mut self.symbols[PREAMBLE_RUNS..]);
        self.known = PREAMBLE_PART + header.slots();
    }

    /// Scales the preamble to a mean magnitude near 1, and returns the factor.
    pub fn normalise_preamble(&mut self) -> f32 {
        vectorized!(self.backend, simd => {
            let mut largest = f32::MIN_POSITIVE;
            for runs in &self.values[..self.nr] {
                let mut mean = Lanes::splat(simd, Complex32::ZERO).re;
                for part in runs[..PREAMBLE_RUNS].as_flattened() {
                    for at in groups(simd, WIDTH) {
                        mean = load(simd, part, at).abs().mul_add(1.0 / PREAMBLE_PART as f32, mean);
                    }
                }
                largest = largest.max(mean.reduce_sum());
            }
            let scale = largest.recip();
            for series in [&mut self.values, &mut self.slopes] {
                for runs in &mut series[..self.nr] {
                    for value in runs[..PREAMBLE_RUNS].as_flattened_mut().as_flattened_mut() {
                        *value *= scale;
                    }
                }
            }
            scale
        })
    }

    /// Refines a CFO estimate that may be wrong by up to 1/8 cycle per slot, to within the pull-in range of
    /// [`Training::fit`].
    pub fn coarse_frequency(&self, frequency: f64) -> f64 {
        const LAG: usize = 4;
        const ROOM: usize = PREAMBLE_PART.next_multiple_of(WIDTH);
        let sum = vectorized!(self.backend, simd => {
            let mut sum = Complex32::ZERO;
            for runs in &self.values[..self.nr] {
                let mean = total(simd, &runs[..PREAMBLE_RUNS]) / PREAMBLE_PART as f32;
                let mut tone = [[0.0; ROOM + LAG]; 2];
                for (index, run) in runs[..PREAMBLE_RUNS].iter().enumerate() {
                    for at in groups(simd, WIDTH) {
                        let values = Lanes::load(simd, run, at).plus(-mean);
                        values.scaled(load(simd, &self.symbols[index], at)).store(&mut tone, index * RUN + at);
                    }
                }
                let [mut lagged, mut energy] = [Lanes::splat(simd, Complex32::ZERO); 2];
                for at in groups(simd, ROOM) {
                    let values = Lanes::load(simd, &tone, at);
                    lagged = lagged.add_inner(values, Lanes::load(simd, &tone, at + LAG));
                    energy = energy.add_inner(values, values);
                }
                // Weight each antenna by its coherence, so that its absolute level does not matter.
                let coherence = lagged.total() / energy.re.reduce_sum().max(f32::MIN_POSITIVE);
                sum += coherence * coherence.norm_sqr().sqrt();
            }
            sum
        });
        let error = f64::from(sum.arg()) / TAU - frequency * LAG as f64;
        frequency + wrap(error) / LAG as f64
    }

    /// Sets the CFO, in cycles per slot, that later fits and the header's demodulation remove.
    pub fn assume(&mut self, frequency: f64) {
        let mut rotations = [Complex32::ZERO; WIDTH];
        ramp(frequency, &mut rotations);
        let first: Run = [rotations.map(|rotation| rotation.re), rotations.map(|rotation| rotation.im)];
        self.frequency = frequency;
        vectorized!(self.backend, simd => {
            let mut rotation = Complex32::ONE;
            for run in &mut self.carrier {
                for at in groups(simd, WIDTH) {
                    Lanes::load(simd, &first, at).times(Lanes::splat(simd, rotation)).store(run, at);
                }
                rotation *= rotations[RUN];
            }
        });
    }

    pub fn fit_preamble(&self) -> Fit {
        vectorized!(self.backend, simd => self.fit::<_, PREAMBLE_RUNS>(simd))
    }

    pub fn fit_all(&self) -> Fit {
        vectorized!(self.backend, simd => self.fit::<_, { ALL / RUN }>(simd))
    }

    /// Returns the last known slots before the body, with their symbols. Call it after
    /// [`learn`](Self::learn).
    pub fn known_slots(&self) -> KnownSlots {
        let (Fit { dc, combining, .. }, first) = (self.fit_all(), self.known - ALL);
        let amplitudes = combining.amplitudes();
        let at = |runs: &[Run; RUNS], k: usize| {
            Complex32::new(runs[k / RUN][0][k % RUN], runs[k / RUN][1][k % RUN])
        };
        let value = |k, antenna: usize| {
            (at(&self.values[antenna], k) - dc[antenna]) * at(&self.carrier, k).conj() * amplitudes[antenna]
        };
        KnownSlots {
            values: std::array::from_fn(|k| std::array::from_fn(|antenna| value(first + k, antenna))),
            symbols: std::array::from_fn(|k| self.symbols[(first + k) / RUN][(first + k) % RUN]),
            frequency: self.frequency,
        }
    }

    /// Fits gain, DC, CFO and timing by least squares to the first `N` runs of known slots.
    #[inline(always)]
    fn fit<S: Simd, const N: usize>(&self, simd: S) -> Fit {
        let model = Model::<N>::new(simd, self);
        let (mut gains, mut dc) = ([[Complex32::ZERO; RUNS]; MAX_NR], [Complex32::ZERO; MAX_NR]);
        let (mut fits, mut sums) = ([AntennaFit::default(); MAX_NR], [[Complex32::ZERO; 3]; MAX_NR]);
        let freedom = N * RUN - N - 1;
        for antenna in 0..self.nr {
            let (own, own_dc) = model.solve(simd, &self.values[antenna]);
            let noise = model.residual(simd, &self.values[antenna], &own, own_dc) / freedom as f32;
            let (power, slope) =
                (inner(&own, &own), inner(&own, &model.solve(simd, &self.slopes[antenna]).0));
            sums[antenna] = [power, slope, inner(&own, &own[1..])];
            fits[antenna] = AntennaFit {
                signal: power.re / N as f32 - noise / RUN as f32,
                noise,
                body_power: if N == PREAMBLE_RUNS { 0.0 } else { self.body_power(antenna, own_dc) },
                delay: self.delay(slope.re / power.re),
                delay_error: (noise / (2.0 * self.curvature * RUN as f32 * power.re)).sqrt(),
            };
            gains[antenna][..N].copy_from_slice(&own);
            dc[antenna] = own_dc;
        }
        let combining = Combining::new(&fits[..self.nr], freedom);
        let (mut signal, mut noise, [mut power, mut slope, mut rotation]) = (0.0, 0.0, [Complex32::ZERO; 3]);
        for antenna in 0..self.nr {
            let weight = combining.weights[antenna];
            (signal, noise) = (signal + weight * fits[antenna].signal, noise + weight * fits[antenna].noise);
            rotation += weight * sums[antenna][2];
            if combining.times(antenna) {
                (power, slope) = (power + weight * sums[antenna][0], slope + weight * sums[antenna][1]);
            }
        }
        let best = &fits[combining.best];
        Fit {
            frequency: self.frequency + f64::from(rotation.arg()) / TAU / RUN as f64,
            dc,
            combining,
            signal,
            noise,
            best_snr: best.signal / best.noise,
            delay: self.delay(slope.re / power.re),
            alias: slope.im / power.re / std::f32::consts::PI,
            gains,
        }
    }

    /// Converts the ratio of the filter output's derivative to its value into a timing error in slots. Near
    /// its peak the filter's response is a cosine, so that ratio is a tangent.
    fn delay(&self, slope_over_value: f32) -> f32 {
        let rate = self.curvature.sqrt();
        (slope_over_value / rate).atan() / rate
    }

    /// The mean power of the first slots after the header.
    fn body_power(&self, antenna: usize, dc: Complex32) -> f32 {
        const SLOTS: usize = SKIPPED + FILTERED - TRAINING_SLOTS;
        let power = |k: usize| {
            let [re, im] = &self.values[antenna][k / RUN];
            (Complex32::new(re[k % RUN], im[k % RUN]) - dc).norm_sqr()
        };
        (self.known..self.known + SLOTS).map(power).sum::<f32>() / SLOTS as f32
    }

    /// Returns the header's soft BPSK symbols, demodulated coherently with the gains from the preamble's fit.
    pub fn header(&self, preamble: &Fit) -> [f32; HEADER_SLOTS] {
        const LAST_RUN: usize = PREAMBLE_RUNS - 1;
        /// The loop gain of the decision-directed phase tracker.
        const FOLLOW: f32 = 0.125;
        // Normalise by the signal power. With a DC far above the signal the gains are tiny, and the soft
        // values, which scale with their square, could underflow.
        let scale = preamble.signal.recip();
        let weights: [_; MAX_NR] = std::array::from_fn(|antenna| {
            let gains = &preamble.gains[antenna];
            (gains[LAST_RUN - 1] + gains[LAST_RUN]) * (scale * preamble.combining.weights[antenna])
        });
        let mut reference = inner(&weights, &preamble.gains.map(|gains| gains[LAST_RUN]));

        let mut combined = [[0.0; FILTERED - PREAMBLE_PART + 1]; 2];
        vectorized!(self.backend, simd => for run in PREAMBLE_RUNS..RUNS {
            for at in groups(simd, WIDTH) {
                let mut sum = Lanes::splat(simd, Complex32::ZERO);
                for (antenna, &weight) in weights[..self.nr].iter().enumerate() {
                    let values = Lanes::load(simd, &self.values[antenna][run], at).plus(-preamble.dc[antenna]);
                    sum = sum.add_inner(Lanes::splat(simd, weight), values);
                }
                let derotated = Lanes::load(simd, &self.carrier[run], at).inner(sum);
                derotated.store(&mut combined, (run - PREAMBLE_RUNS) * RUN + at);
            }
        });
        std::array::from_fn(|k| {
            let value = Complex32::new(combined[0][k], combined[1][k]);
            let soft = (value * reference.conj()).re;
            reference = reference * (1.0 - FOLLOW) + value * FOLLOW.copysign(soft);
            soft
        })
    }
}

/// The noise-free signal model for the first `N` runs: the known symbols times the CFO rotation, at unit gain
/// and without DC.
struct Model<const N: usize> {
    runs: [Run; N],
    means: [Complex32; N],
}

impl<const N: usize> Model<N> {
    #[inline(always)]
    fn new<S: Simd>(simd: S, training: &Training) -> Self {
        let (mut runs, mut means) = ([SILENT; N], [Complex32::ZERO; N]);
        for run in 0..N {
            for at in groups(simd, WIDTH) {
                let symbols = load(simd, &training.symbols[run], at);
                Lanes::load(simd, &training.carrier[run], at).scaled(symbols).store(&mut runs[run], at);
            }
            means[run] = total(simd, &runs[run..=run]) * (1.0 / RUN as f32);
        }
        Self { runs, means }
    }

    /// Solves the least-squares fit for one antenna. Returns the complex gain of each run, and the DC.
    #[inline(always)]
    fn solve<S: Simd>(&self, simd: S, values: &[Run; RUNS]) -> ([Complex32; N], Complex32) {
        let mut gains = [Complex32::ZERO; N];
        let mut unexplained = total(simd, &values[..N]) * (1.0 / RUN as f32);
        for run in 0..N {
            let mut sum = Lanes::splat(simd, Complex32::ZERO);
            for at in groups(simd, WIDTH) {
                sum = sum
                    .add_inner(Lanes::load(simd, &self.runs[run], at), Lanes::load(simd, &values[run], at));
            }
            gains[run] = sum.total() * (1.0 / RUN as f32);
            unexplained -= gains[run] * self.means[run];
        }
        let dc = unexplained / (N as f32 - inner(&self.means, &self.means).re);
        for (gain, mean) in gains.iter_mut().zip(&self.means) {
            *gain -= dc * mean.conj();
        }
        (gains, dc)
    }

    /// Returns the residual energy of `values` after the fitted gains and DC are subtracted.
    #[inline(always)]
    fn residual<S: Simd>(&self, simd: S, values: &[Run; RUNS], gains: &[Complex32; N], dc: Complex32) -> f32 {
        let mut energy = S::f32s::splat(simd, 0.0);
        for run in 0..N {
            for at in groups(simd, WIDTH) {
                let Lanes { re, im } = Lanes::load(simd, &values[run], at)
                    .plus(-dc)
                    .add_product(Lanes::splat(simd, -gains[run]), Lanes::load(simd, &self.runs[run], at));
                energy = re.mul_add(re, im * im).mul_add(load(simd, &USED, at), energy);
            }
        }
        energy.reduce_sum()
    }
}

/// Copies `symbols` into the padded layout of `RUN` slots per row.
fn spread(symbols: &[f32], runs: &mut [[f32; WIDTH]]) {
    for (run, symbols) in runs.iter_mut().zip(symbols.chunks(RUN)) {
        run[..symbols.len()].copy_from_slice(symbols);
    }
}

#[inline(always)]
fn total<S: Simd>(simd: S, runs: &[Run]) -> Complex32 {
    let mut sum = Lanes::splat(simd, Complex32::ZERO);
    for run in runs {
        for at in groups(simd, WIDTH) {
            let values = Lanes::load(simd, run, at);
            sum = sum.add(values);
        }
    }
    sum.total()
}

/// Returns `Σ conj(a)·b`, over the length of the shorter slice.
#[inline(always)]
fn inner(a: &[Complex32], b: &[Complex32]) -> Complex32 {
    let mut sum = Complex32::ZERO;
    for (a, b) in a.iter().zip(b) {
        sum += a.conj() * b;
    }
    sum
}
