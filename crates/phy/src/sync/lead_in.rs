//! Reads the lead-in of a long frame, by differential detection of each slot against the one before.

use std::f64::consts::TAU;

use num_complex::{Complex32, Complex64};
use padsm_common::math::{narrow, widen, wrap};

use super::filter::{Filter, Output, Rows};
use super::matched::Tuned;
use super::search::Candidate;
use super::{MatchedFilter, Starved, Window};
use crate::frame::lead_in::{self, SLOTS, SYNC_SLOTS};
use crate::frame::{HEADER_SLOTS, Header};
use crate::modem::{Batch, MAX_NR};
use crate::simd::{Backend, PLANE};

pub struct LeadInReader {
    filter: Filter,
    tuned: Tuned,
    batch: Batch,
    /// The matched filter's output and its time derivative for each slot and antenna, with DC removed and
    /// scaled to unit power.
    slots: Vec<[[Complex32; MAX_NR]; 2]>,
    /// The product of each slot with the one before, as a weighted sum over the antennas.
    products: Vec<Complex32>,
    /// The CFO that the filter is tuned to, in cycles per slot.
    frequency: f64,
    /// Cache of the latest candidate that passed `verify`: its start sample and its refined estimate. The
    /// caller retries it until the rest of its samples arrive.
    verified: Option<(i64, Candidate)>,
}

impl LeadInReader {
    pub fn new(backend: Backend, nr: usize) -> Self {
        Self {
            filter: Filter::new(backend),
            tuned: Tuned::default(),
            batch: Batch::new(2, nr),
            slots: Vec::with_capacity(SLOTS),
            products: Vec::with_capacity(SLOTS),
            frequency: 0.0,
            verified: None,
        }
    }

    /// Checks a candidate's sync word, and refines its timing and CFO.
    pub fn verify(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
    ) -> Result<Option<Candidate>, Starved> {
        if let Some((_, better)) =
            self.verified.filter(|&(start, _)| start == at.start.sample() && at.frequency == self.frequency)
        {
            return Ok(Some(better));
        }
        let weights = self.measure(window, matched, at, SYNC_SLOTS)?;
        let [mut sum, mut slope, mut angles, mut doubled] = [Complex32::ZERO; 4];
        for (k, (&product, pair)) in self.products.iter().zip(self.slots.windows(2)).enumerate() {
            let (sign, [[before, slope_before], [now, slope_now]]) =
                (lead_in::sync_transition(k), [pair[0], pair[1]]);
            let term =
                |a: usize| (now[a] * slope_before[a].conj() + slope_now[a] * before[a].conj()) * weights[a];
            let unit = product / product.norm().max(1e-20);
            sum += product * sign;
            slope += (0..MAX_NR).map(term).sum::<Complex32>() * sign;
            (angles, doubled) = (angles + unit * sign, doubled + unit * unit);
        }
        // Strong BPSK data sometimes triggers the search. Doubling the angles strips the modulation and so
        // shows the SNR; reject the candidate if its correlation is far below what a real sync word gives at
        // that SNR.
        let is_sync = angles.norm_sqr() > 0.5 * doubled.norm() * self.products.len() as f32;
        let rate = matched.curvature.sqrt();
        let delay = (f64::from((slope / sum).re) / 2.0 / rate).atan() / rate;
        let better = Candidate {
            start: at.start.plus(delay.clamp(-0.5, 0.5) * matched.sps() as f64),
            frequency: self.frequency_of(sum),
            ..at
        };
        self.verified = (is_sync && delay.is_finite()).then_some((at.start.sample(), better));
        Ok(self.verified.map(|(_, better)| better))
    }

    /// Returns the header's soft symbols, summed over its repetitions in the lead-in.
    pub fn header(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
    ) -> Result<[f32; HEADER_SLOTS], Starved> {
        self.verified = None;
        self.measure(window, matched, at, SLOTS)?;
        let (sync, copies) = self.products.split_at(SYNC_SLOTS - 1);
        let reference: Complex32 =
            sync.iter().enumerate().map(|(k, product)| product * lead_in::sync_transition(k)).sum();
        let mut soft = [0.0; HEADER_SLOTS];
        for (k, product) in copies.iter().enumerate() {
            soft[k % HEADER_SLOTS] += (product * reference.conj()).re * lead_in::mask(k);
        }
        Ok(soft)
    }

    /// Estimates the CFO, in cycles per slot, from the whole lead-in. Call it after [`header`](Self::header),
    /// with the decoded header.
    pub fn frequency(&self, header: &Header) -> f64 {
        self.frequency_of(
            self.products
                .iter()
                .zip(lead_in::transitions(header))
                .map(|(product, sign)| product * sign)
                .sum(),
        )
    }

    fn frequency_of(&self, rotation: Complex32) -> f64 {
        self.frequency + wrap(f64::from(rotation.arg()) / TAU - self.frequency)
    }

    /// Fills `slots` and `products` for the first `count` slots, and gives the antennas' weights in the products.
    fn measure(
        &mut self,
        window: &Window,
        matched: &MatchedFilter,
        at: Candidate,
        count: usize,
    ) -> Result<[f32; MAX_NR], Starved> {
        let ((start, fraction), sps, nr) = (matched.at(at.start), matched.sps(), window.nr());
        self.tuned.tune(matched, at.frequency);
        self.tuned.load(matched, fraction, 1.0);
        self.frequency = at.frequency;
        self.slots.clear();
        let outputs = [&self.tuned.value, &self.tuned.slope].map(|weights| Output { offset: 0, weights });
        for first in (0..count).step_by(PLANE) {
            let rows =
                Rows { first: start + (first * sps) as i64, stride: sps, count: PLANE.min(count - first) };
            self.filter.run(window, rows, &outputs, &mut self.batch)?;
            let value = |lane, output, antenna| {
                if antenna < nr { self.batch.get(lane, output, antenna) } else { Complex32::ZERO }
            };
            self.slots.extend((0..rows.count).map(|lane| {
                [0, 1].map(|output| std::array::from_fn(|antenna| value(lane, output, antenna)))
            }));
        }
        let mut weights = [0.0; MAX_NR];
        for (antenna, weight) in weights[..nr].iter_mut().enumerate() {
            *weight = self.normalise(antenna);
        }
        let product = |pair: &[[[Complex32; MAX_NR]; 2]]| -> Complex32 {
            (0..nr).map(|antenna| pair[1][0][antenna] * pair[0][0][antenna].conj() * weights[antenna]).sum()
        };
        self.products.clear();
        self.products.extend(self.slots.windows(2).map(product));
        Ok(weights)
    }

    /// Removes one antenna's DC and scales its slots to unit power. Returns its combining weight: the mean of
    /// a differential product divided by its variance.
    fn normalise(&mut self, antenna: usize) -> f32 {
        let count = self.slots.len() as f64;
        let means = [0, 1].map(|output| {
            self.slots.iter().map(|slot| widen(slot[output][antenna])).sum::<Complex64>() / count
        });
        let energy: f64 = self.slots.iter().map(|slot| (widen(slot[0][antenna]) - means[0]).norm_sqr()).sum();
        for slot in &mut self.slots {
            for (values, mean) in slot.iter_mut().zip(means) {
                let value = narrow((widen(values[antenna]) - mean) * (count / energy).sqrt());
                values[antenna] = if value.is_finite() { value } else { Complex32::ZERO };
            }
        }
        let pairs = self.slots[..SYNC_SLOTS].windows(2).enumerate();
        let sum: Complex32 = pairs
            .map(|(k, pair)| pair[1][0][antenna] * pair[0][0][antenna].conj() * lead_in::sync_transition(k))
            .sum();
        let signal = (sum.norm() / (SYNC_SLOTS - 1) as f32).min(0.95);
        signal / (1.0 - signal * signal)
    }
}
