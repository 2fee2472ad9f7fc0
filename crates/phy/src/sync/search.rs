//! The search for preambles, at any carrier offset up to half the symbol rate.
//!
//! At a few timings in each slot it takes the product of each filtered slot with the one before,
//! keeps only that product's angle, and correlates the angles with the preamble's transitions.
//! With the magnitudes gone, the threshold is the same at every level and next to any burst.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use fearless_simd::prelude::*;
use num_complex::Complex32;

use super::filter::{Filter, Output, Rows};
use super::matched::Tuned;
use super::repetition::{Repeat, Repetition};
use super::{Instant, MatchedFilter, Starved, Window};
use crate::frame::wideband::PREAMBLE_PERIOD;
use crate::frame::{PREAMBLE_SLOTS, lead_in, transition};
use crate::modem::{Batch, Delayed};
use crate::simd::{Backend, Lanes, PLANE, Plane, groups, load, vectorized};

const TRANSITIONS: usize = PREAMBLE_SLOTS - 1;
/// Number of slots that the preamble search covers in one call (a *step*), enough to hold a preamble that
/// directly follows a frame.
pub const STEP: usize = 3 * PLANE;
/// DC is estimated as the mean over this many slots, so a burst of interference disturbs the search for no
/// longer than that.
const DC_SLOTS: usize = 16;
/// Detection threshold on the preamble correlation, whose maximum is 64. Noise exceeds it at one position in
/// 10 000, and acquisition rejects those false alarms.
const THRESHOLD: f32 = 24.0;
/// Detection threshold on the correlation with the lead-in's sync word, whose maximum is 192. Noise exceeds
/// it at two positions in a million.
const LEAD_IN_THRESHOLD: f32 = 50.0;
/// The threshold for detecting a tone, on the magnitude of the sum of the differential unit phasors over
/// [`STEP`] slots. Noise alone exceeds it once in 10 000 such sums.
const TONE: f32 = 32.0;
/// The largest number of timing phases searched per slot.
const MAX_PHASES: usize = 6;

/// A place where a preamble may start.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub start: Instant,
    /// A rough carrier offset, in cycles per slot.
    pub frequency: f64,
    /// The integer number of symbol rates that the spectral search says must be added to `frequency` to get
    /// the true CFO.
    pub shift: f64,
    /// The magnitude of the correlation, out of 64.
    pub correlation: f32,
    pub preamble: Preamble,
}

/// The kind of preamble that a candidate matched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preamble {
    Plain,
    /// The lead-in of a long frame.
    LeadIn,
    /// A wideband frame. The candidate's start and frequency are then much rougher.
    Wideband,
}

/// Real and imaginary arrays for one search step, padded so that a SIMD load can run past the end.
type Track = [[f32; TRANSITIONS + STEP + 16]; 2];
const SILENT: Track = [[0.0; TRANSITIONS + STEP + 16]; 2];

/// The correlator's state for one timing phase within the slot.
struct Phase {
    /// The timing phase, in samples after the start of the slot.
    delay: f64,
    offset: usize,
    tuned: Tuned,
    /// The slot-to-slot products as unit phasors: the last [`TRANSITIONS`] of the previous step, followed by
    /// those of this step.
    angles: Track,
    /// The correlations with a plain preamble and with a lead-in's sync word.
    correlations: [Track; 2],
    /// The partial correlation with one third of the lead-in's sync word, for this step and for the
    /// `2 * TRANSITIONS` slots before it.
    thirds: [[f32; 2 * TRANSITIONS + STEP]; 2],
}

pub struct Search {
    backend: Backend,
    sps: usize,
    /// The offset in samples from the start of a slot to the first sample that the filter reads.
    filter_start: i64,
    /// The first sample that has not been searched yet.
    position: i64,
    /// The carrier offset that the filters are tuned to, in cycles per slot.
    centre: f64,
    phases: Vec<Phase>,
    filter: Filter,
    /// The matched filter's outputs for the current step, and a copy delayed by one slot.
    current: [Batch; STEP / PLANE],
    previous: Delayed,
    repetition: Repetition,
    candidates: VecDeque<Candidate>,
    /// The sum of the differential unit phasors of the latest [`STEP`] slots, at the first timing phase. It
    /// is large if a tone is present.
    coherence: Complex32,
}

impl Search {
    pub fn new(backend: Backend, matched: &MatchedFilter, nr: usize) -> Self {
        let (count, filter_start) = (matched.search_phases, matched.at(Instant::default()).0);
        let phase = |index: usize| {
            let delay = (index * matched.sps()) as f64 / count as f64;
            let offset = (matched.at(Instant::default().plus(delay)).0 - filter_start) as usize;
            Phase {
                delay,
                offset,
                tuned: Tuned::default(),
                angles: SILENT,
                correlations: [SILENT; 2],
                thirds: [[0.0; _]; 2],
            }
        };
        let mut search = Self {
            backend,
            sps: matched.sps(),
            filter_start,
            position: 0,
            centre: 0.0,
            phases: (0..count).map(phase).collect(),
            filter: Filter::new(backend),
            current: std::array::from_fn(|_| Batch::new(count, nr)),
            previous: Delayed::new(count, nr),
            repetition: Repetition::new(count * nr),
            coherence: Complex32::ZERO,
            candidates: VecDeque::with_capacity(STEP * (2 * count + 1)),
        };
        search.tune(matched, 0.0);
        search
    }

    pub fn centre(&self) -> f64 {
        self.centre
    }

    /// Retunes the search to the CFO `centre` from the next step on. Only the filter coefficients are
    /// rotated, not the samples, so DC stays at DC and the stored phasors remain valid.
    pub fn tune(&mut self, matched: &MatchedFilter, centre: f64) {
        self.centre = centre;
        for phase in &mut self.phases {
            phase.tuned.tune(matched, centre);
            phase.tuned.load(matched, matched.at(Instant::default().plus(phase.delay)).1, 1.0);
        }
    }

    /// Clears the search's history and candidates, and resumes at sample `position`.
    pub fn restart(&mut self, position: i64) {
        (self.position, self.coherence) = (position, Complex32::ZERO);
        self.candidates.clear();
        self.repetition.restart();
        self.previous.reset(self.phases.len());
        for phase in &mut self.phases {
            phase.angles.iter_mut().for_each(|part| part[..TRANSITIONS].fill(0.0));
            phase.thirds.iter_mut().for_each(|part| part[..2 * TRANSITIONS].fill(0.0));
        }
    }

    /// The first sample that has not been searched.
    pub fn position(&self) -> i64 {
        self.position
    }

    /// Returns how many samples before [`Search::position`] may be needed to acquire a candidate.
    pub fn memory(&self) -> usize {
        (STEP + lead_in::SYNC_SLOTS + 2) * self.sps + self.filter_start.unsigned_abs() as usize
    }

    /// Returns the earliest preamble candidate that has not been rejected.
    pub fn candidate(&self) -> Option<Candidate> {
        self.candidates.front().copied()
    }

    /// Whether the latest [`STEP`] slots contained a tone, which shows as a constant phase rotation from slot
    /// to slot.
    pub fn sees_tone(&self) -> bool {
        self.coherence.norm_sqr() > TONE * TONE
    }

    pub fn dismiss(&mut self) {
        self.candidates.pop_front();
    }

    /// Searches the next [`STEP`] slots.
    pub fn step(&mut self, window: &Window) -> Result<(), Starved> {
        let outputs: [_; MAX_PHASES] = std::array::from_fn(|index| {
            let phase = self.phases.get(index).unwrap_or(&self.phases[0]);
            Output { offset: phase.offset, weights: &phase.tuned.value }
        });
        // Filter the last batch first, so that missing samples are noticed before any work is done.
        for (part, batch) in self.current.iter_mut().enumerate().rev() {
            let first = self.position + self.filter_start + (part * PLANE * self.sps) as i64;
            let rows = Rows { first, stride: self.sps, count: PLANE };
            self.filter.run(window, rows, &outputs[..self.phases.len()], batch)?;
        }
        let passed = vectorized!(self.backend, simd => self.correlate(simd));
        self.pick_peaks(Preamble::Plain, passed[0]);
        self.pick_peaks(Preamble::LeadIn, passed[1]);
        vectorized!(self.backend, simd => for part in 0..self.current.len() {
            if let Some(repeat) = self.repetition.take(simd, &self.current[part], self.phases.len()) {
                self.queue_wideband(part, repeat);
            }
        });
        self.position += (STEP * self.sps) as i64;
        Ok(())
    }

    /// Computes the correlations with the plain preamble and with the lead-in's sync word at every timing
    /// phase. Returns a bit mask for each of the two, which marks the slots where some phase exceeded the
    /// threshold.
    #[inline(always)]
    fn correlate<S: Simd>(&mut self, simd: S) -> [u128; 2] {
        for (part, current) in self.current.iter_mut().enumerate() {
            for phase in 0..self.phases.len() {
                level(simd, current, phase);
            }
            self.previous.follow(simd, current);
            for (index, phase) in self.phases.iter_mut().enumerate() {
                take_angles(
                    simd,
                    &self.previous.batch,
                    current,
                    index,
                    &mut phase.angles,
                    TRANSITIONS + part * PLANE,
                );
            }
        }
        let mut sum = Lanes::splat(simd, Complex32::ZERO);
        for at in groups(simd, STEP) {
            let angles = Lanes::load(simd, &self.phases[0].angles, TRANSITIONS + at);
            sum = sum.add(angles);
        }
        self.coherence = sum.total();
        let mut passed = [0; 2];
        for phase in &mut self.phases {
            for part in 0..2 {
                let ([plain, long], thirds) = (&mut phase.correlations, &mut phase.thirds[part]);
                golay(simd, &phase.angles[part], &mut plain[part], &mut thirds[2 * TRANSITIONS..]);
                for at in groups(simd, STEP) {
                    let sum = load(simd, thirds, at) + load(simd, thirds, at + TRANSITIONS)
                        - load(simd, thirds, at + 2 * TRANSITIONS);
                    sum.store_slice(&mut long[part][at..][..S::f32s::LEN]);
                }
                phase.angles[part].copy_within(STEP..STEP + TRANSITIONS, 0);
                thirds.copy_within(STEP.., 0);
            }
            for (index, threshold) in [THRESHOLD, LEAD_IN_THRESHOLD].into_iter().enumerate() {
                for at in groups(simd, STEP) {
                    let Lanes { re, im } = Lanes::load(simd, &phase.correlations[index], at);
                    let above = re.mul_add(re, im * im).simd_gt(threshold * threshold);
                    passed[index] |= u128::from(above.to_bitmask()) << at;
                }
            }
        }
        passed
    }

    /// Queues a candidate for a wideband preamble that ended in batch `part` of the current step.
    fn queue_wideband(&mut self, part: usize, Repeat { age, frequency }: Repeat) {
        let (slots, period) = (((part * PLANE) as f64 - age).round(), PREAMBLE_PERIOD as f64);
        self.candidates.push_back(Candidate {
            start: Instant { origin: self.position + slots as i64 * self.sps as i64, offset: 0.0 },
            frequency: frequency + ((self.centre - frequency) * period).round() / period,
            shift: 0.0,
            correlation: 0.0,
            preamble: Preamble::Wideband,
        });
    }

    /// Queues the local maxima above the threshold, in order of time.
    fn pick_peaks(&mut self, preamble: Preamble, mut passed: u128) {
        let count = self.phases.len();
        let (index, threshold, slots) = match preamble {
            Preamble::LeadIn => (1, LEAD_IN_THRESHOLD, lead_in::SYNC_SLOTS),
            _ => (0, THRESHOLD, PREAMBLE_SLOTS),
        };
        let value = |slot: usize, phase: usize| {
            let [re, im] = &self.phases[phase].correlations[index];
            Complex32::new(re[slot], im[slot])
        };
        while passed != 0 {
            let slot = passed.trailing_zeros() as usize;
            passed &= passed - 1;
            for phase in 0..count {
                let power = value(slot, phase).norm_sqr();
                if power <= threshold * threshold {
                    continue;
                }
                let index = slot * count + phase;
                let mut around = index.saturating_sub(1)..(index + 2).min(STEP * count);
                if around.all(|other| value(other / count, other % count).norm_sqr() <= power) {
                    let origin = self.position + (slot as i64 - slots as i64) * self.sps as i64;
                    let cycles = f64::from(value(slot, phase).arg()) / TAU;
                    self.candidates.push_back(Candidate {
                        start: Instant { origin, offset: self.phases[phase].delay },
                        frequency: cycles + (self.centre - cycles).round(),
                        shift: 0.0,
                        correlation: power.sqrt() * TRANSITIONS as f32 / (slots - 1) as f32,
                        preamble,
                    });
                }
            }
        }
    }
}

/// `1 / magnitude`, or 0 where that is not a usable number.
#[inline(always)]
fn inverse<S: Simd>(simd: S, magnitude: S::f32s) -> S::f32s {
    let usable = magnitude.simd_gt(f32::MIN_POSITIVE);
    usable.select(magnitude.recip(), S::f32s::splat(simd, 0.0))
}

/// Removes DC from the slots of one timing phase and normalises each slot to a peak of 1, so that their
/// products neither overflow nor underflow.
#[inline(always)]
fn level<S: Simd>(simd: S, batch: &mut Batch, phase: usize) {
    let lanes = S::f32s::LEN;
    let antennas = batch.slot_mut(phase);
    for plane in antennas.as_flattened_mut() {
        for run in plane.0.as_chunks_mut::<DC_SLOTS>().0 {
            let mut sum = load(simd, run, 0);
            for group in 1..DC_SLOTS / lanes {
                sum += load(simd, run, group * lanes);
            }
            let mean = sum.reduce_sum() / DC_SLOTS as f32;
            for values in run.chunks_exact_mut(lanes) {
                (load(simd, values, 0) - mean).store_slice(values);
            }
        }
    }
    if antennas.len() > 1 {
        for planes in antennas.iter_mut() {
            balance(simd, planes);
        }
    }
    for group in 0..PLANE / lanes {
        let at = group * lanes;
        let mut peak = S::f32s::splat(simd, 0.0);
        for plane in antennas.as_flattened() {
            peak = peak.max(load(simd, &plane.0, at).abs());
        }
        let scale = inverse(simd, peak);
        for planes in antennas.iter_mut() {
            Lanes::load(simd, planes, at).scaled(scale).store(planes, at);
        }
    }
}

/// Scales one antenna's slots so that no antenna dominates, whatever its gain and noise. An antenna with a
/// steadier envelope gets more weight: the kurtosis is 1 for PSK, and 2 for noise.
#[inline(always)]
fn balance<S: Simd>(simd: S, planes: &mut [Plane; 2]) {
    let mut magnitudes = S::f32s::splat(simd, 0.0);
    for at in groups(simd, PLANE) {
        let Lanes { re, im } = Lanes::load(simd, planes, at);
        magnitudes = (re.abs() + im.abs()).mul_add(1.0 / PLANE as f32, magnitudes);
    }
    // Normalise roughly first, so that the fourth powers stay within the range of `f32`.
    let rough = inverse(simd, S::f32s::splat(simd, magnitudes.reduce_sum()));
    let [mut squares, mut fourths] = [S::f32s::splat(simd, 0.0); 2];
    for at in groups(simd, PLANE) {
        let Lanes { re, im } = Lanes::load(simd, planes, at).scaled(rough);
        let power = re.mul_add(re, im * im);
        (squares, fourths) = (squares + power, power.mul_add(power, fourths));
    }
    let (energy, fourths) = (squares.reduce_sum().max(1.0), fourths.reduce_sum());
    let steadiness = (2.0 - PLANE as f32 * fourths / (energy * energy)).max(0.2);
    let scale = rough * (steadiness.sqrt() / energy).sqrt();
    for at in groups(simd, PLANE) {
        Lanes::load(simd, planes, at).scaled(scale).store(planes, at);
    }
}

/// Writes the unit phasors of one phase's slot-to-slot products into `angles`, from index `first`.
#[inline(always)]
fn take_angles<S: Simd>(
    simd: S,
    previous: &Batch,
    current: &Batch,
    phase: usize,
    angles: &mut Track,
    first: usize,
) {
    let lanes = S::f32s::LEN;
    for group in 0..PLANE / lanes {
        let at = group * lanes;
        let mut z = Lanes::splat(simd, Complex32::ZERO);
        for (before, now) in previous.slot(phase).iter().zip(current.slot(phase)) {
            z = z.add_inner(Lanes::load(simd, before, at), Lanes::load(simd, now, at));
        }
        // Alpha-max-plus-beta-min approximation of the magnitude: within 4%, with no square root.
        let (a, b) = (z.re.abs(), z.im.abs());
        let magnitude = a.max(b).mul_add(0.96, a.min(b) * 0.4);
        // An earlier overflow can leave NaN. This comparison is false for NaN, so such a slot contributes
        // zero.
        let usable = (a + b).simd_gt(1e-20);
        let (unit, zero) = (z.scaled(magnitude.recip()), S::f32s::splat(simd, 0.0));
        usable.select(unit.re, zero).store_slice(&mut angles[0][first + at..][..lanes]);
        usable.select(unit.im, zero).store_slice(&mut angles[1][first + at..][..lanes]);
    }
}

/// `out[i] = Σ transition(k)·input[i + k]` for `i` below [`STEP`]. `complement` gets that sum with
/// the second half of the transitions negated.
///
/// The 64 transitions are eight signed copies of two complementary runs of eight, so the sum takes
/// 16 additions and not 64.
#[inline(always)]
fn golay<S: Simd>(simd: S, input: &[f32; TRANSITIONS + STEP + 16], out: &mut [f32], complement: &mut [f32]) {
    let lanes = S::f32s::LEN;
    let mut runs = [[0.0; TRANSITIONS + STEP]; 2];
    for group in 0..(TRANSITIONS + STEP) / lanes {
        let at = group * lanes;
        let mut halves = [S::f32s::splat(simd, 0.0); 2];
        for k in 0..8 {
            halves[k / 4] = load(simd, input, at + k).mul_add(transition(k), halves[k / 4]);
        }
        (halves[0] + halves[1]).store_slice(&mut runs[0][at..at + lanes]);
        (halves[0] - halves[1]).store_slice(&mut runs[1][at..at + lanes]);
    }
    for group in 0..STEP / lanes {
        let at = group * lanes;
        let mut halves = [S::f32s::splat(simd, 0.0); 2];
        for run in 0..8 {
            halves[run / 4] =
                load(simd, &runs[run % 2], at + 8 * run).mul_add(transition(8 * run), halves[run / 4]);
        }
        (halves[0] + halves[1]).store_slice(&mut out[at..at + lanes]);
        (halves[0] - halves[1]).store_slice(&mut complement[at..at + lanes]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use padsm_common::math::{gaussian, random};

    #[test]
    fn the_fast_correlator_equals_the_plain_sum() {
        let mut random = random(7, &[]);
        let input = std::array::from_fn(|_| gaussian(&mut random) as f32);
        for backend in Backend::available() {
            let [mut out, mut complement] = [[0.0; STEP]; 2];
            vectorized!(backend, simd => golay(simd, &input, &mut out, &mut complement));
            for (i, value) in out.iter().enumerate() {
                let sum: f32 = (0..TRANSITIONS).map(|k| transition(k) * input[i + k]).sum();
                let third: f32 = (0..TRANSITIONS).map(|k| lead_in::sync_transition(k) * input[i + k]).sum();
                assert!((value - sum).abs() + (complement[i] - third).abs() < 1e-4, "{backend}");
            }
        }
    }
}
