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

/// The slots at the start of a frame that are left out: whatever came before it may ring into them.
pub const SKIPPED: usize = 5;
/// The slots that share one gain in a fit.
pub const RUN: usize = 15;
/// The slots that are filtered: whole runs, up to the end of the header and a little beyond.
pub const FILTERED: usize = (TRAINING_SLOTS - SKIPPED).next_multiple_of(RUN);
/// The slots in a fit once the header is known. The header of every air format covers them.
pub const ALL: usize = 11 * RUN;
/// The slots in a fit of the preamble alone.
pub const PREAMBLE_PART: usize = PREAMBLE_SLOTS - SKIPPED;
const RUNS: usize = FILTERED / RUN;
const PREAMBLE_RUNS: usize = PREAMBLE_PART / RUN;
const _: () = assert!(PREAMBLE_PART.is_multiple_of(RUN));

/// A run is held in whole vectors, with a zero after its slots.
const WIDTH: usize = RUN + 1;
/// 1 for each slot of a run.
const USED: [f32; WIDTH] = {
    let mut used = [1.0; WIDTH];
    used[RUN] = 0.0;
    used
};
/// The real and the imaginary parts of a run.
type Run = [[f32; WIDTH]; 2];
const SILENT: Run = [[0.0; WIDTH]; 2];

/// The filtered slots of the preamble and header, with the carrier offset still on them.
#[repr(C, align(64))]
pub struct Training {
    values: [[Run; RUNS]; MAX_NR],
    slopes: [[Run; RUNS]; MAX_NR],
    symbols: [[f32; WIDTH]; RUNS],
    /// The carrier's rotation at each slot, for `frequency`.
    carrier: [Run; RUNS],
    frequency: f64,
    /// The filtered slots up to the end of the header.
    known: usize,
    /// See [`MatchedFilter::curvature`](super::MatchedFilter::curvature).
    pub curvature: f32,
    backend: Backend,
    nr: usize,
}

/// A least-squares fit of `value = gain[run]·symbol·carrier + dc` on each antenna.
pub struct Fit {
    /// A better estimate of the carrier offset than the one assumed, in cycles per slot.
    pub frequency: f64,
    pub dc: [Complex32; MAX_NR],
    pub combining: Combining,
    /// The power of one slot and of its noise, as weighted sums over the antennas.
    pub signal: f32,
    pub noise: f32,
    /// The best antenna's SNR.
    pub best_snr: f32,
    /// The slots by which the signal is later than it was taken to be.
    pub delay: f32,
    /// The whole symbol rates by which the carrier lies beside the assumed one, roughly. The filter passes such
    /// an alias with a phase that grows with the timing, which shows as the slope's part in quadrature.
    pub alias: f32,
    gains: [[Complex32; RUNS]; MAX_NR],
}

/// The last slots of a preamble and header, with their symbols. DC and the CFO are removed, and the antennas are weighted.
pub struct KnownSlots {
    /// With zeros for antennas that are not there.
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

    /// Takes whole runs from the slot `first` on: `count` lanes of a batch of values and slopes.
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

    /// Makes the header's symbols known too.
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

    /// Improves a carrier offset that may be an eighth of a cycle per slot out, until
    /// [`Training::fit`] can take over.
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
                // Each antenna counts by how coherent it is, whatever its level.
                let coherence = lagged.total() / energy.re.reduce_sum().max(f32::MIN_POSITIVE);
                sum += coherence * coherence.norm_sqr().sqrt();
            }
            sum
        });
        let error = f64::from(sum.arg()) / TAU - frequency * LAG as f64;
        frequency + wrap(error) / LAG as f64
    }

    /// Sets the carrier offset that the fits and the header assume.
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

    /// The last slots before the body, once the header has been learnt.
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

    /// Fits the first `N` runs.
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

    /// The delay in slots that a ratio of slope to value shows. Near its peak the filter's response is a cosine, whose
    /// slope over its value is a tangent.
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

    /// Soft header symbols, from the fit of the preamble.
    pub fn header(&self, preamble: &Fit) -> [f32; HEADER_SLOTS] {
        const LAST_RUN: usize = PREAMBLE_RUNS - 1;
        /// The gain of the loop that follows the phase along the decisions.
        const FOLLOW: f32 = 0.125;
        // A DC far above the signal leaves these small, and the soft values are their squares.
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

/// What the first `N` runs would hold at a gain of 1, without DC.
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

    /// The gain in each run, and the DC.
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

    /// The energy that the gains and the DC leave unexplained.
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

/// Lays symbols out in runs.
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

/// `Σ conj(a)·b` over the shorter of the two.
#[inline(always)]
fn inner(a: &[Complex32], b: &[Complex32]) -> Complex32 {
    let mut sum = Complex32::ZERO;
    for (a, b) in a.iter().zip(b) {
        sum += a.conj() * b;
    }
    sum
}
